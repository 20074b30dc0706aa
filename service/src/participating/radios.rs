//! The radios that are signed in.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::time::Instant;

use sip::body::AnswerMode;
use sip::mcptt::Warning;
use sip::{DialogKey, Flow, Incoming, SessionId};
use slotmap::SlotMap;

use crate::CallId;
use crate::fleet::{GroupId, UserId};
use crate::messages::RadioId;

/// The longest client ID that is kept.
const MAX_CLIENT_ID: usize = 128;

/// How to reach a radio, from its latest REGISTER.
#[derive(Debug)]
pub(crate) struct Binding {
    pub contact: Box<str>,
    /// `+sip.instance` (RFC 5626 §4.1).
    pub instance: Option<Box<str>>,
    /// RFC 3327.
    pub path: Vec<String>,
    pub flow: Flow,
    pub source: SocketAddr,
    pub is_direct: bool,
    pub is_behind_nat: bool,
    pub call_id: Box<str>,
    pub sequence: u32,
    pub expires: Instant,
}

#[derive(Debug)]
pub(crate) struct Radio {
    pub user: UserId,
    pub binding: Binding,
    pub client_id: Box<str>,
    pub answer_mode: AnswerMode,
    /// In order.
    pub groups: Vec<GroupId>,
    /// By `Package` (RFC 3903).
    pub entity_tags: [Option<u64>; 2],
    pub subscriptions: Vec<DialogKey>,
    pub legs: Vec<(CallId, SessionId)>,
    /// Its private calls that are not yet answered.
    pub calling: Vec<SessionId>,
}

impl Radio {
    pub(super) fn adopt_client_id(&mut self, client_id: Option<&str>) {
        let is_sane =
            |id: &&str| (1..=MAX_CLIENT_ID).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic());
        if let Some(client_id) = client_id.filter(is_sane) {
            self.client_id = client_id.into();
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Radios {
    all: SlotMap<RadioId, Radio>,
    by_user: HashMap<UserId, Vec<RadioId>>,
}

impl Radios {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn get_mut(&mut self, id: RadioId) -> Option<&mut Radio> {
        self.all.get_mut(id)
    }

    /// A user's radios, in the order in which they signed in.
    pub(crate) fn of(&self, user: &str) -> impl Iterator<Item = (RadioId, &Radio)> + use<'_> {
        self.by_user.get(user).into_iter().flatten().map(|&id| (id, &self.all[id]))
    }

    /// The distinct groups of a user's radios, apart from one radio's.
    pub(super) fn groups_of(&self, user: &UserId, except: Option<RadioId>) -> BTreeSet<&GroupId> {
        self.of(user.as_str()).filter(|&(id, _)| Some(id) != except).flat_map(|(_, radio)| &radio.groups).collect()
    }

    /// Which of an authenticated user's radios sent a request.
    pub(super) fn sender(
        &self,
        user: &UserId,
        request: &Incoming,
        client_id: Option<&str>,
    ) -> Result<RadioId, Warning> {
        let contact = request.headers.address("Contact").map(|contact| contact.uri.text);
        let likeness = |radio: &Radio| {
            let Binding { source, .. } = radio.binding;
            let remote = request.flow.remote;
            (
                client_id == Some(&radio.client_id),
                source == remote,
                contact == Some(&radio.binding.contact),
                source.ip() == remote.ip(),
            )
        };
        self.of(user.as_str()).max_by_key(|(_, radio)| likeness(radio)).map(|(id, _)| id).ok_or(Warning::UNKNOWN_USER)
    }

    pub(super) fn insert(&mut self, user: UserId, binding: Binding, client_id: &str) -> RadioId {
        let radio = Radio {
            user: user.clone(),
            binding,
            client_id: client_id.into(),
            answer_mode: AnswerMode::default(),
            groups: Vec::new(),
            entity_tags: [None; 2],
            subscriptions: Vec::new(),
            legs: Vec::new(),
            calling: Vec::new(),
        };
        let id = self.all.insert(radio);
        self.by_user.entry(user).or_default().push(id);
        id
    }

    pub(super) fn remove(&mut self, id: RadioId) {
        let Some(radio) = self.all.remove(id) else { return };
        let others = self.by_user.entry(radio.user.clone()).or_default();
        others.retain(|&other| other != id);
        if others.is_empty() {
            self.by_user.remove(&radio.user);
        }
    }
}

impl Index<RadioId> for Radios {
    type Output = Radio;

    fn index(&self, id: RadioId) -> &Radio {
        &self.all[id]
    }
}

impl IndexMut<RadioId> for Radios {
    fn index_mut(&mut self, id: RadioId) -> &mut Radio {
        &mut self.all[id]
    }
}
