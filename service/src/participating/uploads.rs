//! The client-server key that a radio brings in its REGISTER or PUBLISH (TS 24.379 §7.3.1A; TS 33.180 §9.2.1.3).
//!
//! Opening one takes a pairing, which no call may wait for. So the request is set aside until the driver has done that.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use keys::{Freshness, Opened};
use media::srtp::ControlKey;
use sip::body::MIKEY;
use sip::mcptt::Warning;
use sip::protection::{Holder, XmlKey, mentions, upload};
use sip::syntax::Uri;
use sip::{Flow, Incoming, Message};
use slotmap::Key;

use super::{Failure, Participating};
use crate::fleet::UserId;
use crate::messages::RadioId;
use crate::{Service, Shared};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

/// Requests that are set aside, and outcomes that are kept for the request that follows a challenge.
const MAX_KEPT: usize = 256;

type Digest = [u8; 32];
type Outcome = Result<Opened, keys::Error>;

#[derive(Debug)]
pub(crate) struct ClientKey {
    pub control: ControlKey,
    digest: Digest,
    opened: Opened,
    /// Its name in the agent's keyring, if the radio protects its XML.
    filed_as: Option<String>,
}

/// For the other nodes of a cluster, as a stored format. The bytes are in Base64.
#[derive(Deserialize, Serialize)]
pub(super) struct KeyRecord {
    digest: String,
    opened: String,
    protects_xml: bool,
}

impl ClientKey {
    pub(super) fn to_record(&self) -> KeyRecord {
        KeyRecord {
            digest: BASE64_STANDARD.encode(self.digest),
            opened: BASE64_STANDARD.encode(self.opened.to_bytes()),
            protects_xml: self.filed_as.is_some(),
        }
    }
}

#[derive(Default)]
pub(super) struct Uploads {
    untaken: VecDeque<Vec<u8>>,
    set_aside: HashMap<Digest, (Flow, Vec<u8>)>,
    recent: VecDeque<(Digest, Outcome)>,
    held: HashMap<Digest, RadioId>,
    freshness: Freshness,
    /// Of the request that is being served.
    arriving: Option<(Digest, Opened)>,
    admitted: Option<ClientKey>,
}

fn digest(message: &[u8]) -> Digest {
    *ring::digest::digest(&ring::digest::SHA256, message).as_ref().first_chunk().expect("SHA-256 gives 32 bytes")
}

fn xml_key(opened: &Opened) -> XmlKey {
    XmlKey { id: opened.key.id, secret: opened.key.of_xml() }
}

fn refusal(cause: keys::Error) -> String {
    format!("{}: {cause}", Warning::BAD_MIKEY)
}

impl Service {
    /// A MIKEY message for the driver to open with the keys of the service's URI.
    pub fn take_upload(&mut self) -> Option<Vec<u8>> {
        self.participating.uploads.untaken.pop_front()
    }

    pub fn handle_upload(&mut self, now: Instant, message: &[u8], outcome: Outcome) {
        let (uploads, digest) = (&mut self.participating.uploads, digest(message));
        uploads.recent.truncate(MAX_KEPT - 1);
        uploads.recent.push_front((digest, outcome));
        if let Some((flow, request)) = uploads.set_aside.remove(&digest) {
            self.handle_sip(now, flow, &request);
        }
    }
}

impl Participating {
    /// Returns whether the message can be served now.
    pub(crate) fn begin_upload(&mut self, cx: &Shared, flow: Flow, bytes: &[u8]) -> bool {
        if cx.sign_on.is_none()
            || !(bytes.starts_with(b"REGISTER") || bytes.starts_with(b"PUBLISH"))
            || !mentions(bytes, MIKEY)
        {
            return true;
        }
        let Ok(Message::Request(request)) = Message::parse(bytes) else { return true };
        let Some(message) = upload(&request) else { return true };
        let (uploads, digest) = (&mut self.uploads, digest(&message));
        let held =
            uploads.held.get(&digest).and_then(|&radio| Some(Ok(self.radios[radio].key.as_ref()?.opened.clone())));
        let response =
            match held.or_else(|| uploads.recent.iter().find(|(it, _)| *it == digest).map(|(_, it)| it.clone())) {
                Some(Ok(opened)) => {
                    (self.agent.keyring.arriving, uploads.arriving) = (Some(xml_key(&opened)), Some((digest, opened)));
                    return true;
                }
                Some(Err(cause)) => self.agent.explain(403, &refusal(cause)),
                None if uploads.set_aside.contains_key(&digest) => return false,
                None if uploads.set_aside.len() == MAX_KEPT => {
                    self.agent.explain(503, "too many keys wait to be opened").with("Retry-After", 2)
                }
                None => {
                    uploads.set_aside.insert(digest, (flow, bytes.into()));
                    uploads.untaken.push_back(message);
                    cx.wake_driver();
                    return false;
                }
            };
        self.agent.reject_unread(flow, request, &response);
        false
    }

    pub(crate) fn end_upload(&mut self) {
        (self.uploads.arriving, self.uploads.admitted) = (None, None);
        (self.agent.keyring.arriving, self.agent.keyring.arrived_in) = (None, None);
    }

    /// The key must be this user's, and be new, unless its own radio repeats it.
    pub(super) fn admit_upload(&mut self, cx: &Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        let Some(((digest, opened), sign_on)) = self.uploads.arriving.take().zip(cx.sign_on.as_ref()) else {
            return Ok(());
        };
        if !sign_on.is_sender(&opened, &cx.uri(user)) {
            return Err(Failure::new(403, refusal(keys::Error::Misplaced)));
        }
        let holder = self.uploads.held.get(&digest).map(|&radio| &self.radios[radio]);
        let holder =
            holder.filter(|radio| radio.binding.served.is_some() || radio.binding.source == request.flow.remote);
        let control = match holder.and_then(|radio| radio.key.as_ref()) {
            Some(key) => key.control.clone(),
            None => {
                let time = cx.clock.milliseconds(cx.now) / 1000;
                self.uploads.freshness.admit(time, &opened).map_err(|cause| Failure::new(403, refusal(cause)))?;
                ControlKey::of_server(&opened.key, self.agent.entropy.ssrc())
            }
        };
        let filed_as = self.agent.keyring.arrived_in.as_ref().map(|_| String::new());
        self.uploads.admitted = Some(ClientKey { control, digest, opened, filed_as });
        Ok(())
    }

    /// Gives a radio the key that has come, and notes where the radio is now. One that has restarted loses its old key.
    pub(super) fn file_key(&mut self, id: RadioId, has_restarted: bool) {
        let old = self.take_key(id).filter(|_| !has_restarted);
        let Some(mut key) = self.uploads.admitted.take().map(Box::new).or(old) else { return };
        let radio = &mut self.radios[id];
        if let Some(name) = &mut key.filed_as {
            let (binding, served) = (&radio.binding, radio.binding.served.as_ref());
            *name =
                served.and_then(|it| Some(Uri::parse(&it.identity)?.user().into())).unwrap_or(radio.user.to_string());
            let addresses = served.is_none().then_some([binding.source, binding.flow.remote]);
            let instance = binding.instance.as_ref().map(|instance| instance.trim_matches(['<', '>']).into());
            self.agent
                .keyring
                .insert(name, Holder { number: id.data().as_ffi(), key: xml_key(&key.opened), addresses, instance });
        }
        self.uploads.held.insert(key.digest, id);
        radio.key = Some(key);
    }

    /// The one that another node has opened.
    pub(super) fn adopt_key(&mut self, cx: &Shared, id: RadioId, record: Option<&KeyRecord>) {
        let decode = |text| BASE64_STANDARD.decode(text).ok();
        let (old, new) = (
            self.take_key(id),
            record.and_then(|it| {
                Some((decode(&it.digest)?.try_into().ok()?, Opened::from_bytes(&decode(&it.opened)?)?, it.protects_xml))
            }),
        );
        let Some((digest, opened, protects_xml)) = new else { return };
        let _ = self.uploads.freshness.admit(cx.clock.milliseconds(cx.now) / 1000, &opened);
        let control = old.filter(|old| old.digest == digest).map(|old| old.control);
        let control = control.unwrap_or_else(|| ControlKey::of_server(&opened.key, self.agent.entropy.ssrc()));
        self.uploads.admitted = Some(ClientKey { control, digest, opened, filed_as: protects_xml.then(String::new) });
        self.file_key(id, false);
    }

    pub(super) fn take_key(&mut self, id: RadioId) -> Option<Box<ClientKey>> {
        let key = self.radios[id].key.take()?;
        key.filed_as.iter().for_each(|name| self.agent.keyring.remove(name, id.data().as_ffi()));
        self.uploads.held.remove(&key.digest);
        self.uploads.recent.retain(|(digest, _)| *digest != key.digest);
        Some(key)
    }
}
