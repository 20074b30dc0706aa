//! What the key management of two systems tells each other, by MESSAGE. The driver reads and writes it.

use std::collections::VecDeque;
use std::time::Instant;

use sip::body::Part;
use sip::{Incoming, Method, Response};

use super::super::{Failure, Participating};
use crate::partner::PartnerIndex;
use crate::{Service, Shared};

pub(super) const TYPE: &str = "application/vnd.talkburst.group-key+json";
/// Of all partners.
const MAX_UNREAD: usize = 256;

#[derive(Debug)]
pub enum Mail {
    /// What was sent to this partner before may have been lost.
    Up(usize),
    Letter(usize, Box<[u8]>),
}

pub(super) type Mailbox = VecDeque<Mail>;

impl Service {
    pub fn take_mail(&mut self) -> Vec<Mail> {
        self.participating.partners.mailbox.drain(..).collect()
    }

    /// Nothing tells of its arrival, and it is dropped while the partner is down.
    pub fn post(&mut self, now: Instant, partner: usize, letter: Vec<u8>) {
        let (cx, role) = (&mut self.shared, &mut self.participating);
        cx.advance(now);
        if let Ok(mut dialog) = role.dialog_with_partner(cx, partner) {
            let message =
                dialog.request(Method::Message).with_parts(&[Part { content_type: TYPE, body: letter.into() }]);
            role.agent.send(now, dialog.flow, message, None);
        }
    }
}

impl Participating {
    pub(super) fn on_letter(&mut self, cx: &Shared, partner: PartnerIndex, request: &Incoming) -> Result<(), Failure> {
        if cx.sign_on.is_none() {
            return Err(Failure::new(403, "sign-on is off here, so there are no group keys"));
        } else if !self.file_mail(cx, Mail::Letter(partner, request.part(TYPE).unwrap_or_default().into())) {
            return Err(Failure::new(503, "too many messages about keys are waiting"));
        }
        self.agent.respond(cx.now, request, &Response::new(200));
        Ok(())
    }

    /// Returns whether there was room.
    pub(super) fn file_mail(&mut self, cx: &Shared, mail: Mail) -> bool {
        let has_room = cx.sign_on.is_some() && self.partners.mailbox.len() < MAX_UNREAD;
        self.partners.mailbox.extend(has_room.then_some(mail));
        cx.wake_driver();
        has_room
    }
}
