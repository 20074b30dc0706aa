//! Sign-in at the console and at the identity server. It shares its brake with SIP, so a guesser gains nothing by using both.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sip::SocketId;
use sip::digest::Secret;

use super::brake::Attempt;
use crate::fleet::{Password, Restraint, UserId};
use crate::{Event, Service};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Wrong,
    /// The secret was not looked at, and will not be for this long.
    Braked(Duration),
    /// Only an IMS core can say who a user is.
    NoRegistrar,
    /// Only the right password is told so.
    Restrained(Restraint),
}

impl Service {
    /// An unknown name costs the same work as a known one, and gets the same answer.
    pub fn check_password(
        &mut self,
        now: Instant,
        name: &str,
        password: &str,
        from: SocketAddr,
    ) -> Result<(), Rejection> {
        if !self.shared.settings.registrar {
            return Err(Rejection::NoRegistrar);
        }
        self.check_login(now, name, password, from)
    }

    /// The same for the identity server, which radios behind a core use too.
    pub fn check_login(&mut self, now: Instant, name: &str, password: &str, from: SocketAddr) -> Result<(), Rejection> {
        let cx = &self.shared;
        let secret = |password| Secret::parse(&Secret::derive(name, &cx.settings.domain, password));
        let known = match cx.fleet.users.get(name).map(|user| &user.password) {
            Some(Password::Hashed(secret)) => Some(Secret::clone(secret)),
            Some(Password::Clear(password)) => secret(password),
            Some(Password::None) | None => None,
        };
        let is_right = secret(password).zip(known).is_some_and(|(given, known)| given.matches(&known));
        let restraint = cx.fleet.restraint(&name.into(), None);
        self.count_attempt(now, name, is_right, from)?;
        restraint.map_or(Ok(()), |restraint| Err(Rejection::Restrained(restraint)))
    }

    /// For a secret that the driver has checked.
    pub fn count_attempt(
        &mut self,
        now: Instant,
        name: &str,
        is_right: bool,
        from: SocketAddr,
    ) -> Result<(), Rejection> {
        let gate = &mut self.participating.gate;
        let from_usual_address = gate.history.get(name).is_some_and(|history| history.usual_address == from.ip());
        let attempt = Attempt { name, ip: from.ip(), from_own_radio: false, from_usual_address };
        let rejection = match gate.brake.wait(now, &attempt) {
            Some(wait) => Rejection::Braked(wait),
            None if is_right => return Ok(()),
            None => {
                gate.brake.count_failure(now, &attempt);
                Rejection::Wrong
            }
        };
        let (name, braked) = (name.chars().take(64).collect(), rejection != Rejection::Wrong);
        self.shared.report(Event::AuthenticationFailed { name, from, braked });
        Err(rejection)
    }

    /// Every request on this connection is then the user's. `None` ends that.
    pub fn vouch(&mut self, connection: SocketId, user: Option<UserId>) {
        let vouched = &mut self.participating.gate.vouched;
        vouched.remove(&connection);
        vouched.extend(user.map(|user| (connection, user)));
    }
}
