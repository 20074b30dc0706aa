//! Sign-ins that somebody else ends: on a shared radio, from another radio, or by an administrator
//! (TS 22.179 §4.5.3, §6.13, §6.15.4).

use sip::Headers;
use sip::body::{Info, Restraint};
use sip::mcptt::ATTENDED;

use super::Participating;
use crate::fleet::UserId;
use crate::messages::RadioId;
use crate::{Service, Shared, SignOut};

const REMEMBERED_RADIOS: usize = 32;

/// It is stored, and so never changes.
pub(super) fn stable_digest(hardware: &str) -> u64 {
    let hash = ring::digest::digest(&ring::digest::SHA256, hardware.to_lowercase().as_bytes());
    u64::from_be_bytes(*hash.as_ref().first_chunk().expect("SHA-256 gives 32 bytes"))
}

impl Service {
    /// Who has lately signed in on the radio with this instance.
    pub fn users_of_radio(&self, instance: &str) -> Vec<UserId> {
        let name = stable_digest(instance);
        self.participating
            .personal
            .iter()
            .filter(|(_, it)| it.radios.contains(&name))
            .map(|(user, _)| user.clone())
            .collect()
    }
}

impl Participating {
    /// A radio serves one user at a time.
    pub(super) fn take_radio(&mut self, cx: &mut Shared, radio: RadioId) {
        for previous in self.radios.sharing(radio) {
            self.evict(cx, previous, SignOut::Replaced);
        }
    }

    /// Returns how many there were.
    pub(super) fn sign_out_others(&mut self, cx: &mut Shared, radio: RadioId) -> usize {
        let others = self.radios.of(self.radios[radio].user.as_str()).map(|(id, _)| id).filter(|&id| id != radio);
        let others: Vec<_> = others.collect();
        others.iter().for_each(|&other| self.evict(cx, other, SignOut::Remotely));
        others.len()
    }

    /// Unlike an eviction, it does not bar the radio's next sign-in.
    pub(super) fn restrain(&mut self, cx: &mut Shared, radio: RadioId, restraint: Restraint) {
        self.tell_signed_out(cx, radio, restraint.name());
        self.sign_out(cx, radio, SignOut::Revoked);
    }

    /// So that its loss can be traced to the keys that it had.
    pub(super) fn remember_radio(&mut self, cx: &Shared, radio: RadioId) {
        let radio = &self.radios[radio];
        let Some(name) = radio
            .binding
            .hardware
            .as_deref()
            .filter(|it| cx.sign_on.is_some() && !it.starts_with(ATTENDED))
            .map(stable_digest)
        else {
            return;
        };
        let radios = &mut self.personal.entry(radio.user.clone()).or_default().radios;
        radios.retain(|&other| other != name);
        radios.drain(..radios.len().saturating_sub(REMEMBERED_RADIOS - 1));
        radios.push(name);
    }

    pub(super) fn evict(&mut self, cx: &mut Shared, radio: RadioId, reason: SignOut) {
        self.tell_signed_out(cx, radio, if reason == SignOut::Replaced { "replaced" } else { "remotely" });
        self.radios.note_eviction(radio);
        self.sign_out(cx, radio, reason);
    }

    fn tell_signed_out(&mut self, cx: &Shared, radio: RadioId, cause: &str) {
        let client_id = Some(self.radios[radio].client_id.to_string());
        let info = Info { signed_out: Some(cause.into()), client_id, ..Info::default() };
        if !self.radios[radio].is_phone {
            self.send_message(cx, radio, Headers::default(), info, None);
        }
    }
}
