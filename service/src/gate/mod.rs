//! Finds out which user sent a request.

mod brake;

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Instant;

use sip::digest::{SpentNonces, Verifier};
use sip::mcptt::{self, Warning};
use sip::{Entropy, Incoming, Method, Response};

use crate::fleet::UserId;
use crate::participating::Radios;
use crate::{Event, Settings, Shared};
use brake::{Attempt, Brake};

pub(crate) struct Gate {
    verifier: Verifier,
    brake: Brake,
    /// For each user who has authenticated: at most one entry per user of the fleet.
    history: HashMap<UserId, History>,
}

struct History {
    nonces: SpentNonces,
    usual_address: IpAddr,
}

impl Gate {
    pub(crate) fn new(now: Instant, entropy: &mut Entropy, settings: &Settings) -> Self {
        let verifier = Verifier::new(now, entropy, &settings.domain, &settings.digest, settings.nonce_lifetime);
        Self { verifier, brake: Brake::new(now), history: HashMap::new() }
    }

    /// The user that the request proves it comes from, or the response that it gets.
    pub(crate) fn identify(
        &mut self,
        cx: &mut Shared,
        radios: &Radios,
        request: &Incoming,
    ) -> Result<UserId, Response> {
        let flow = request.flow;
        let from = request.headers.address("From").map(|from| from.uri.user()).unwrap_or_default();
        // A connection speaks for the radio that signed in on it, and never for those behind a proxy.
        if flow.transport.is_reliable()
            && request.method != Method::Register
            && request.is_direct()
            && let Some((_, radio)) =
                radios.of(&from).find(|(_, radio)| radio.binding.is_direct && radio.binding.flow.socket == flow.socket)
        {
            return Ok(radio.user.clone());
        }
        let claim = self.verifier.examine(cx.now, request)?;
        let (name, ip) = (claim.username(), flow.remote.ip());
        let attempt = Attempt {
            name,
            ip,
            from_own_radio: radios.of(name).any(|(_, radio)| radio.binding.source == flow.remote),
            from_usual_address: self.history.get(name).is_some_and(|history| history.usual_address == ip),
        };
        let refuse = |cx: &mut Shared, braked, cause: &str| {
            cx.report(Event::AuthenticationFailed { name: name.chars().take(64).collect(), from: flow.remote, braked });
            Response::new(403).with("Warning", mcptt::warning_header(&cx.settings.domain, cause))
        };
        if let Some(wait) = self.brake.wait(cx.now, &attempt) {
            return Err(refuse(cx, true, "too many wrong passwords").with("Retry-After", wait.as_secs() + 1));
        }
        // An unknown name costs the same work as a known one, and gets the same answer.
        let account = cx.fleet.users.get_key_value(name);
        let proven = claim.proves(account.map_or("", |(_, user)| user.password.expose()));
        let Some(user) = account.filter(|_| proven).map(|(id, _)| id.clone()) else {
            self.brake.count_failure(cx.now, &attempt);
            return Err(refuse(cx, false, &Warning::NOT_AUTHORISED.to_string()));
        };
        let history =
            self.history.entry(user.clone()).or_insert(History { nonces: SpentNonces::default(), usual_address: ip });
        if !history.nonces.spend(&claim) {
            return Err(self.verifier.challenge(cx.now, ip, true));
        }
        history.usual_address = ip;
        if from != user.as_str() {
            return Err(refuse(cx, false, "From names another user than the credentials"));
        }
        Ok(user)
    }
}
