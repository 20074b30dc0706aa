//! Signing in, staying signed in, and signing out (RFC 3261 §10.2).

use std::time::{Duration, Instant};

use sip::body::Restraint;
use sip::mcptt::{self, Warning};
use sip::syntax::{Address, seconds};
use sip::{Dialog, Method, Response};

use crate::errand::MAX_CHALLENGES;
use crate::{Event, Failure, Note, Shared};

/// Below the 30 s after which many NATs forget a UDP binding.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// The wait after a failure. It is random, so that a fleet does not return all at once.
const RETRY_MILLISECONDS: std::ops::Range<u64> = 1000..3000;

/// How often a suspended radio looks whether it has been enabled again.
const SUSPENSION: Duration = Duration::from_secs(10);

pub(crate) enum Progress {
    /// Signed in, and the server may know nothing else about this radio.
    Fresh,
    Lost,
    Restrained(Restraint),
    Unchanged,
}

pub(crate) struct Registration {
    dialog: Dialog,
    latest: u32,
    challenges: u8,
    /// Until when the server is sure to know this radio.
    valid_until: Option<Instant>,
    send_at: Option<Instant>,
    ping_at: Option<Instant>,
    leaving: bool,
    /// It sends nothing more, or never did.
    is_stopped: bool,
}

impl Registration {
    pub(crate) fn start(cx: &mut Shared) -> Self {
        let dialog = cx.dialog(&cx.own_uri(), &format!("sip:{}", cx.profile.domain));
        let mut registration = Self {
            dialog,
            latest: 0,
            challenges: 0,
            valid_until: None,
            send_at: None,
            ping_at: None,
            leaving: false,
            is_stopped: cx.profile.anonymous,
        };
        registration.restart(cx);
        registration
    }

    pub(crate) fn restart(&mut self, cx: &mut Shared) {
        (self.valid_until, self.challenges) = (None, 0);
        if !self.leaving {
            cx.renew_client_key();
        }
        self.send(cx);
    }

    /// Unless a new key is on its way already.
    pub(crate) fn renew_key(&mut self, cx: &mut Shared) {
        if self.valid_until.is_some() {
            self.restart(cx);
        }
    }

    pub(crate) fn pause(&mut self, cx: &Shared) {
        (self.valid_until, self.send_at, self.ping_at) = (None, Some(cx.now + SUSPENSION), None);
    }

    pub(crate) fn sign_out(&mut self, cx: &mut Shared) {
        (self.leaving, self.ping_at) = (true, None);
        cx.events.extend(self.is_stopped.then_some(Event::SignedOut));
        self.restart(cx);
    }

    pub(crate) fn stop(&mut self) {
        (self.is_stopped, self.send_at, self.ping_at) = (true, None, None);
    }

    pub(crate) fn on_response(&mut self, cx: &mut Shared, number: u32, response: &Response) -> Progress {
        if number != self.latest || self.is_stopped {
            return Progress::Unchanged;
        }
        if cx.takes_challenge(self.challenges, response) {
            self.challenges += 1;
            self.send(cx);
            return Progress::Unchanged;
        }
        let code = mcptt::warning_code(&response.headers);
        let is_key_stale = [Warning::BAD_MIKEY, Warning::UNDECRYPTABLE].iter().any(|it| Some(it.code) == code);
        if is_key_stale && self.challenges < MAX_CHALLENGES {
            self.challenges += 1;
            cx.renew_client_key();
            self.send(cx);
            return Progress::Unchanged;
        }
        // A nonce stops working when the server restarts.
        let was_challenged = std::mem::take(&mut self.challenges) > 0;
        if self.leaving {
            cx.events.push_back(Event::SignedOut);
            return Progress::Lost;
        }
        let was_signed_in = self.valid_until.take().is_some_and(|until| cx.now < until);
        if !response.is_success() {
            let failure = Failure::of(response);
            if let Some(restraint) = failure.restraint() {
                return Progress::Restrained(restraint);
            }
            cx.events.extend(failure.blames_token().then_some(Event::TokenRefused));
            let retry_after =
                response.headers.seconds("Retry-After").map(|seconds| Duration::from_secs(seconds.into()));
            let permanent =
                retry_after.is_none() && !failure.blames_token() && matches!(response.status, 400..=407 | 409..=479);
            self.send_at = (!permanent)
                .then(|| cx.now + retry_after.unwrap_or_default() + cx.agent.entropy.delay(RETRY_MILLISECONDS));
            cx.events.push_back(Event::SignInFailed { failure, permanent });
            return Progress::Lost;
        }
        let granted = granted(cx, response);
        (self.valid_until, self.send_at) = (Some(cx.now + granted), Some(cx.now + granted / 2));
        self.ping_at = Some(cx.now + KEEP_ALIVE);
        if !was_signed_in {
            cx.events.push_back(Event::SignedIn);
        }
        if was_signed_in && !was_challenged { Progress::Unchanged } else { Progress::Fresh }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        if self.send_at.is_some_and(|at| at <= cx.now) {
            self.send(cx);
        }
        if self.ping_at.is_some_and(|at| at <= cx.now) {
            self.ping_at = Some(cx.now + KEEP_ALIVE);
            cx.agent.ping(cx.flow);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.send_at.into_iter().chain(self.ping_at).min()
    }

    fn send(&mut self, cx: &mut Shared) {
        if self.is_stopped {
            return;
        }
        (self.latest, self.send_at) = (self.latest.wrapping_add(1), None);
        let expires = if self.leaving { 0 } else { cx.profile.registration.as_secs() };
        let contact = format!("{};+sip.instance=\"<{}>\"", cx.contact(), cx.client_id);
        let register = self
            .dialog
            .request(Method::Register)
            .with("Contact", contact)
            .with("Expires", expires)
            .with("Supported", "path")
            .with_parts(&cx.authorization());
        cx.agent.withdraw(|note| matches!(note, Note::Register(_)));
        cx.agent.send(cx.now, cx.flow, register, Some(Note::Register(self.latest)));
    }
}

fn granted(cx: &Shared, response: &Response) -> Duration {
    let is_ours = |contact: &Address| {
        contact.params.get("+sip.instance").is_some_and(|instance| instance.contains(&cx.client_id))
    };
    let ours = response.headers.list("Contact").filter_map(Address::parse).find(is_ours);
    let granted =
        ours.and_then(|contact| seconds(contact.params.get("expires")?)).or(response.headers.seconds("Expires"));
    granted.map_or(cx.profile.registration, |seconds| Duration::from_secs(seconds.max(1).into()))
}
