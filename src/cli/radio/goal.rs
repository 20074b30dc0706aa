//! When the radio exits by itself, and whether that is a success.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use radio::{Direct, Event};
use sip::body::Restraint;

use super::status::{SignIn, Status};
use super::{Args, PATIENCE, text};
use crate::audio::Samples;

/// After `--play`, the time for a lost release to be repeated.
const LINGER: Duration = Duration::from_millis(400);

pub(super) struct Goal {
    start: Start,
    stop_at: Option<Instant>,
    play: Option<Play>,
    talkbursts_left: Option<u64>,
    needs_group: bool,
}

enum Start {
    SigningIn { until: Instant },
    Affiliating { until: Instant },
    Ready,
}

enum Play {
    Waiting(Vec<Samples>),
    Sending,
    Lingering { until: Instant },
    Done,
}

impl Goal {
    pub(super) fn new(now: Instant, args: &Args, clip: Option<Vec<Samples>>) -> Self {
        Self {
            start: Start::SigningIn { until: now + PATIENCE },
            stop_at: args.seconds.map(|seconds| now + seconds),
            needs_group: args.join || clip.is_some(),
            play: clip.map(Play::Waiting),
            talkbursts_left: args.talkbursts,
        }
    }

    /// Whether the radio has signed in and has had its groups, at least once.
    pub(super) fn is_ready(&self) -> bool {
        matches!(self.start, Start::Ready)
    }

    pub(super) fn has_signed_in(&self) -> bool {
        !matches!(self.start, Start::SigningIn { .. })
    }

    pub(super) fn apply(&mut self, now: Instant, event: &Event) -> anyhow::Result<()> {
        match event {
            Event::SignInFailed { failure, permanent: true } => {
                let is_about_identity = matches!(failure.status, 401 | 403 | 404 | 407);
                let advice = if is_about_identity { "; check the user, the password and the domain" } else { "" };
                bail!("cannot sign in: {}{advice}", text::cause(failure));
            }
            Event::Restrained(restraint) if *restraint != Restraint::Suspended || !self.has_signed_in() => {
                bail!("this radio is {}", restraint.name())
            }
            Event::Evicted { replaced } => bail!("this radio was signed out: {}", text::eviction(*replaced)),
            Event::SignedIn if !self.has_signed_in() => self.start = Start::Affiliating { until: now + 2 * PATIENCE },
            Event::Direct(Direct::Switched { groups, is_server_lost: true }) if !groups.is_empty() => {
                self.start = Start::Ready
            }
            Event::Affiliated { groups, refused } if !self.is_ready() => {
                ensure!(
                    refused.is_empty(),
                    "the server refused the group {}; check its ID, and that the user is a member",
                    refused.join(" and ")
                );
                ensure!(!self.needs_group || !groups.is_empty(), "there is no group to use; name one with --group");
                self.start = Start::Ready;
            }
            _ => {}
        }
        Ok(())
    }

    /// The sound of `--play`, once, when it is time to press.
    pub(super) fn take_clip(&mut self) -> Option<Vec<Samples>> {
        let is_ready = self.is_ready();
        let Play::Waiting(clip) = self.play.as_mut().filter(|_| is_ready)? else { return None };
        let clip = std::mem::take(clip);
        self.play = Some(Play::Sending);
        Some(clip)
    }

    pub(super) fn on_talk_ended(&mut self, now: Instant, is_clip_sent: bool, cause: &str) -> anyhow::Result<()> {
        if let Some(Play::Sending) = self.play {
            ensure!(is_clip_sent, "the file was not sent to its end: {cause}");
            self.play = Some(Play::Lingering { until: now + LINGER });
        }
        Ok(())
    }

    pub(super) fn on_heard(&mut self) {
        self.talkbursts_left = self.talkbursts_left.map(|left| left.saturating_sub(1));
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let start = match self.start {
            Start::SigningIn { until } | Start::Affiliating { until } => Some(until),
            Start::Ready => None,
        };
        let linger = if let Some(Play::Lingering { until }) = self.play { Some(until) } else { None };
        [start, linger, self.stop_at].into_iter().flatten().min()
    }

    pub(super) fn is_reached(&mut self, now: Instant, status: &Status) -> anyhow::Result<bool> {
        let is_time_up = self.stop_at.is_some_and(|at| at <= now);
        match self.start {
            Start::SigningIn { until } if until <= now || is_time_up => {
                return Err(match &status.sign_in {
                    SignIn::Failed(failure) => anyhow!("cannot sign in: {}", failure.cause),
                    SignIn::Pending | SignIn::Done | SignIn::Lost => {
                        anyhow!("cannot sign in: the server does not answer")
                    }
                });
            }
            Start::Affiliating { until } if until <= now => {
                bail!("the server does not answer about groups; check --service-uri")
            }
            _ => {}
        }
        if matches!(self.play, Some(Play::Lingering { until }) if until <= now) {
            self.play = Some(Play::Done);
        }
        let tasks =
            [self.play.as_ref().map(|play| matches!(play, Play::Done)), self.talkbursts_left.map(|left| left == 0)];
        Ok(is_time_up || tasks.contains(&Some(true)) && !tasks.contains(&Some(false)))
    }

    pub(super) fn verdict(&self) -> anyhow::Result<()> {
        ensure!(!matches!(self.play, Some(Play::Waiting(_))), "the file was not sent: the radio quit first");
        Ok(())
    }
}
