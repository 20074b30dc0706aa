//! A request outside any session, which is sent again if it is challenged.

use sip::body::{Info, Inquiry, Part};
use sip::{Dialog, Headers, Method, Response, mcptt};

use crate::{Group, Note, Shared};

pub(crate) const MAX_CHALLENGES: u8 = 3;

/// Whom its outcome concerns.
#[derive(Clone, Debug)]
pub(crate) enum Purpose {
    /// Only a refusal is news.
    About(Group),
    OpenAlert(Group),
    EndUrgency(Group),
    Inquiry(Inquiry),
    Alias,
    Location,
    /// With the identity of the call, and what was reported.
    Listening(String, bool),
    /// With the number of the REFER.
    Call(u32),
    Nobody,
}

#[derive(Clone, Debug)]
pub(crate) struct Errand {
    pub purpose: Purpose,
    dialog: Dialog,
    method: Method,
    headers: Headers,
    parts: Vec<Part>,
    challenges: u8,
}

impl Errand {
    pub(crate) fn new(purpose: Purpose, dialog: Dialog, method: Method, parts: Vec<Part>) -> Self {
        let errand = Self { purpose, dialog, method, headers: Headers::default(), parts, challenges: 0 };
        errand.with("P-Preferred-Service", mcptt::SERVICE)
    }

    pub(crate) fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.headers.push(name, value);
        self
    }

    pub(crate) fn send(mut self, cx: &mut Shared) {
        let mut request = self.dialog.request(self.method.clone());
        request.headers.append(&self.headers);
        cx.agent.send(cx.now, cx.flow, request.with_parts(&self.parts), Some(Note::Errand(Box::new(self))));
    }

    /// Gives its purpose back if the response is the last word.
    pub(crate) fn conclude(self, cx: &mut Shared, response: &Response) -> Option<Purpose> {
        if !cx.takes_challenge(self.challenges, response) {
            return Some(self.purpose);
        }
        Self { challenges: self.challenges + 1, ..self }.send(cx);
        None
    }
}

impl Shared {
    /// Whether a request that has had this many challenges is to be sent once more.
    pub(crate) fn takes_challenge(&mut self, challenges: u8, response: &Response) -> bool {
        challenges < MAX_CHALLENGES && self.agent.signer.as_mut().is_some_and(|signer| signer.take_challenge(response))
    }

    pub(crate) fn send_message(&mut self, purpose: Purpose, info: Info, more: Option<Part>) {
        let info = Info { client_id: Some(self.client_id.clone()), ..info };
        let parts = [info.to_part()].into_iter().chain(more).collect();
        let mut errand = Errand::new(purpose, self.dialog_with_service(), Method::Message, parts);
        mcptt::add_accept_contact(&mut errand.headers);
        errand.send(self);
    }
}
