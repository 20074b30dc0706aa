//! Which key protects the XML that goes to a peer, and must protect what comes from it.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use bytes::Bytes;

use super::{XmlKey, embedded, is_xml, open, pieces, set_pieces};
use crate::body::Part;
use crate::mcptt::Warning;
use crate::{Entropy, Flow, Headers, Method, Request, Response};

const KEPT_CALL_IDS: usize = 8;

type CallIds = VecDeque<Box<str>>;

/// A radio that protects its XML.
pub struct Holder {
    pub number: u64,
    pub key: XmlKey,
    /// Where it sends from, and where it is sent to. `None` behind a core.
    pub addresses: Option<[SocketAddr; 2]>,
    pub instance: Option<Box<str>>,
}

#[derive(Default)]
pub struct Keyring {
    /// Until it is on, messages pass as they are.
    pub is_on: bool,
    /// A radio's, the newest first.
    pub own: Vec<XmlKey>,
    /// The key that the next request brings along.
    pub arriving: Option<XmlKey>,
    /// The Call-ID of that request, if it was signed under it.
    pub arrived_in: Option<String>,
    /// A request has been refused since this was last cleared.
    pub has_refused: bool,
    /// By the user part of their SIP address, each with its latest Call-IDs.
    holders: HashMap<Box<str>, Vec<(Holder, CallIds)>>,
}

impl Keyring {
    pub fn insert(&mut self, name: &str, holder: Holder) {
        self.holders.entry(name.into()).or_default().push((holder, VecDeque::new()));
    }

    pub fn remove(&mut self, name: &str, number: u64) {
        self.holders.get_mut(name).into_iter().for_each(|all| all.retain(|(holder, _)| holder.number != number));
        if self.holders.get(name).is_some_and(Vec::is_empty) {
            self.holders.remove(name);
        }
    }

    pub(crate) fn protect_request(&self, entropy: &mut Entropy, flow: Flow, request: &mut Request) {
        if let Some(key) = self.key_for(flow, &request.headers, "To", &request.uri).filter(|_| !request.body.is_empty())
        {
            key.protect(entropy, &mut request.headers, &mut request.body);
        }
    }

    /// `None` if it goes as it is.
    pub(crate) fn protect_response(
        &self,
        entropy: &mut Entropy,
        flow: Flow,
        request: &Request,
        response: &Response,
    ) -> Option<Response> {
        let arriving = self.arriving.as_ref().filter(|_| self.arrived_in.as_deref() == Some(request.headers.call_id()));
        let key = arriving
            .or_else(|| self.key_for(flow, &request.headers, "From", ""))
            .filter(|_| !response.body.is_empty())?;
        let mut response = response.clone();
        key.protect(entropy, &mut response.headers, &mut response.body);
        Some(response)
    }

    pub(crate) fn open_request(&mut self, flow: Flow, request: &mut Request) -> Result<(), Warning> {
        if !self.is_on || request.body.is_empty() {
            return Ok(());
        }
        let outcome = match embedded(request).filter(|_| request.method == Method::Register) {
            Some(mut own) => self.open(flow, &mut own.headers, &mut own.body, "From", false).map(|is_signed| {
                let part = Part { content_type: "message/sip", body: own.to_bytes() };
                *request = request.clone().with_parts(is_signed.then_some(part).as_slice());
            }),
            // A radio that has restarted signs in without its old key.
            None => self
                .open(flow, &mut request.headers, &mut request.body, "From", request.method != Method::Register)
                .map(drop),
        };
        self.has_refused |= outcome.is_err();
        outcome
    }

    /// A response cannot be refused, so it loses the XML that does not pass.
    pub(crate) fn open_response(&mut self, flow: Flow, Response { headers, body, .. }: &mut Response) {
        if self.is_on && !body.is_empty() && self.open(flow, headers, body, "To", true).is_err() {
            let kept = Vec::from_iter(pieces(headers, body).into_iter().filter(|piece| !is_xml(piece)));
            set_pieces(headers, body, &kept);
        }
    }

    /// Returns whether it was signed. `peer` is the header that names the other side.
    fn open(
        &mut self,
        flow: Flow,
        headers: &mut Headers,
        body: &mut Bytes,
        peer: &str,
        is_strict: bool,
    ) -> Result<bool, Warning> {
        let name = self.name_in(headers, peer);
        let holders = name.iter().flat_map(|name| &self.holders[&**name]).map(|(holder, _)| holder);
        let keys = Vec::from_iter(holders.clone().map(|holder| &holder.key).chain(&self.arriving).chain(&self.own));
        let Some(place) = open(&keys, headers, body)? else {
            let is_owed = !self.own.is_empty() || { holders }.any(|holder| holder.is_at(flow));
            let has_xml = || {
                [headers.get("Content-Type").unwrap_or_default().as_bytes(), body]
                    .iter()
                    .any(|text| text.windows(4).any(|it| it.eq_ignore_ascii_case(b"+xml")))
            };
            return if is_strict && is_owed && has_xml() { Err(Warning::BAD_SIGNATURE) } else { Ok(false) };
        };
        if self.arriving.as_ref().is_some_and(|key| key.id == keys[place].id) {
            self.arrived_in = Some(headers.call_id().into());
        }
        if let Some((_, calls)) = name.and_then(|name| self.holders.get_mut(&*name)?.get_mut(place)) {
            calls.truncate(KEPT_CALL_IDS - 1);
            calls.push_front(headers.call_id().chars().take(128).collect());
        }
        Ok(true)
    }

    fn key_for(&self, flow: Flow, headers: &Headers, peer: &str, target: &str) -> Option<&XmlKey> {
        let Some(name) = self.name_in(headers, peer) else { return self.own.first() };
        let likeness = |(holder, calls): &&(Holder, CallIds)| {
            (
                calls.iter().any(|id| **id == *headers.call_id()),
                holder.instance.as_deref().is_some_and(|instance| target.contains(instance)),
            )
        };
        self.holders[&*name]
            .iter()
            .filter(|(holder, _)| holder.is_at(flow))
            .max_by_key(likeness)
            .map(|(holder, _)| &holder.key)
    }

    /// One that has holders.
    fn name_in(&self, headers: &Headers, peer: &str) -> Option<String> {
        let names = [peer, "P-Asserted-Identity"].into_iter().take_while(|_| !self.holders.is_empty());
        names
            .filter_map(|name| Some(headers.address(name)?.uri.user()))
            .find(|name| self.holders.contains_key(&**name))
            .map(Into::into)
    }
}

impl Holder {
    fn is_at(&self, flow: Flow) -> bool {
        self.addresses.is_none_or(|addresses| addresses.contains(&flow.remote))
    }
}
