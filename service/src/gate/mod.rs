//! Finds out which user sent a request.

mod brake;
mod console;
mod token;

use std::net::IpAddr;
use std::time::Instant;

use foldhash::HashMap;
use sip::Purpose;
use sip::digest::{SpentNonces, Verifier};
use sip::mcptt::{self, Warning};
use sip::syntax::Address;
use sip::{Entropy, Incoming, Method, Response, SocketId};

use crate::fleet::{Password, UserId};
use crate::participating::Radios;
use crate::{Event, Settings, Shared};
pub use brake::host_of;
use brake::{Attempt, Brake};
pub use console::Rejection;

pub(crate) struct Gate {
    verifier: Verifier,
    brake: Brake,
    /// For each user who has authenticated: at most one entry per user of the fleet.
    history: HashMap<UserId, History>,
    /// The connections whose user the driver has identified.
    vouched: HashMap<SocketId, UserId>,
    /// The latest request proved its sender with an access token.
    pub has_token: bool,
}

struct History {
    nonces: SpentNonces,
    usual_address: IpAddr,
}

impl Gate {
    pub(crate) fn new(now: Instant, entropy: &mut Entropy, settings: &Settings) -> Self {
        let verifier = Verifier::new(now, entropy, &settings.domain, &settings.digest, settings.nonce_lifetime);
        Self {
            verifier,
            brake: Brake::new(now),
            history: HashMap::default(),
            vouched: HashMap::default(),
            has_token: false,
        }
    }

    /// For a user who is gone. One who stays keeps the nonces that have been spent.
    pub(crate) fn forget(&mut self, user: &UserId) {
        self.history.remove(user);
    }

    /// The user that the request proves it comes from, or the response that it gets.
    pub(crate) fn identify(
        &mut self,
        cx: &mut Shared,
        entropy: &mut Entropy,
        radios: &Radios,
        request: &Incoming,
    ) -> Result<UserId, Response> {
        let flow = request.flow;
        self.has_token = false;
        if let Some(user) = cx.forwarded_user().or(self.vouched.get(&flow.socket)) {
            return cx.user_id(user.as_str()).ok_or_else(|| forbidden(cx, &Warning::NOT_AUTHORISED.to_string()));
        }
        if let Some(proven) = token::user(cx, request) {
            self.has_token = true;
            return proven;
        }
        if let Some(asserted) = asserted_user(cx, radios, request) {
            return asserted;
        }
        if !cx.settings.registrar {
            return Err(forbidden(cx, "101 service authorisation failed: sign in through the IMS core"));
        }
        if let Some(user) =
            entropy.supplied(Purpose::Sender, request.headers.transaction()).and_then(|id| cx.user_id(&id))
        {
            return Ok(user);
        }
        let from = request.headers.address("From").map(|from| from.uri.user()).unwrap_or_default();
        // A connection speaks for the radio that signed in on it, and never for those behind a proxy.
        if flow.transport.is_reliable()
            && request.method != Method::Register
            && request.is_direct()
            && !crate::cluster::is_edge(flow.socket)
            && let Some((_, radio)) =
                radios.of(&from).find(|(_, radio)| radio.binding.is_direct && radio.binding.flow.socket == flow.socket)
        {
            return Ok(radio.user.clone());
        }
        let claim = self.verifier.examine(cx.now, entropy, request)?;
        let (name, ip) = (claim.username(), flow.remote.ip());
        let attempt = Attempt {
            name,
            ip,
            from_own_radio: radios.of(name).any(|(_, radio)| radio.binding.source == flow.remote),
            from_usual_address: self.history.get(name).is_some_and(|history| history.usual_address == ip),
        };
        let refuse = |cx: &mut Shared, braked, cause: &str| {
            cx.report(Event::AuthenticationFailed { name: name.chars().take(64).collect(), from: flow.remote, braked });
            forbidden(cx, cause)
        };
        if let Some(wait) = self.brake.wait(cx.now, &attempt) {
            return Err(refuse(cx, true, "too many wrong passwords").with("Retry-After", wait.as_secs() + 1));
        }
        // An unknown name costs the same work as a known one, and gets the same answer.
        let account = cx.fleet.users.get_key_value(name);
        let proven = account.map_or(&Password::None, |(_, user)| &user.password).is_proven_by(&claim);
        let Some(user) = account.filter(|_| proven).map(|(id, _)| id.clone()) else {
            self.brake.count_failure(cx.now, &attempt);
            return Err(refuse(cx, false, &Warning::NOT_AUTHORISED.to_string()));
        };
        let history =
            self.history.entry(user.clone()).or_insert(History { nonces: SpentNonces::default(), usual_address: ip });
        if !history.nonces.spend(&claim) {
            return Err(self.verifier.challenge(cx.now, entropy, request, true));
        }
        history.usual_address = ip;
        if from != user.as_str() {
            return Err(refuse(cx, false, "From names another user than the credentials"));
        }
        Ok(user)
    }
}

/// `None` unless a core names the sender (RFC 3325 §5), or in a third-party REGISTER the user.
fn asserted_user(cx: &mut Shared, radios: &Radios, request: &Incoming) -> Option<Result<UserId, Response>> {
    let names =
        if request.method == Method::Register { &["To"][..] } else { &["P-Asserted-Identity", "P-Served-User"] };
    let asserted = names.iter().filter(|_| cx.is_core(request.flow)).flat_map(|name| request.headers.list(name));
    // A served user who is being called is not the sender (RFC 5502).
    let is_callee =
        |address: &Address| address.params.get("sescase").is_some_and(|case| case.eq_ignore_ascii_case("term"));
    let asserted = Vec::from_iter(asserted.filter_map(Address::parse).filter(|address| !is_callee(address)));
    let first = asserted.first()?.uri.text;
    Some(
        asserted
            .iter()
            .find_map(|address| radios.bound_to(address.uri.text).or_else(|| cx.owner_of(address.uri.text)))
            .ok_or_else(|| {
                let (name, from) = (first.chars().take(64).collect(), request.flow.remote);
                cx.report(Event::AuthenticationFailed { name, from, braked: false });
                forbidden(cx, "101 service authorisation failed: no user has this public identity")
            }),
    )
}

fn forbidden(cx: &Shared, cause: &str) -> Response {
    Response::new(403).with("Warning", mcptt::warning_header(&cx.settings.domain, cause))
}
