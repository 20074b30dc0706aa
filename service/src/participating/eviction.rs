//! Sign-ins that somebody else ends: on a shared radio, or from another radio (TS 22.179 §4.5.3, §6.13).

use sip::Headers;
use sip::body::Info;

use super::Participating;
use crate::messages::RadioId;
use crate::{Shared, SignOut};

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

    pub(super) fn evict(&mut self, cx: &mut Shared, radio: RadioId, reason: SignOut) {
        let cause = if reason == SignOut::Replaced { "replaced" } else { "remotely" };
        let client_id = Some(self.radios[radio].client_id.to_string());
        let info = Info { signed_out: Some(cause.into()), client_id, ..Info::default() };
        if !self.radios[radio].is_phone {
            self.send_message(cx, radio, Headers::default(), info, None);
        }
        self.radios.note_eviction(radio);
        self.sign_out(cx, radio, reason);
    }
}
