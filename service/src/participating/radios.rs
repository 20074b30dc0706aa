//! The radios that are signed in.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::time::Instant;

use sip::body::{AnswerMode, Reporting};
use sip::mcptt::Warning;
use sip::{DialogKey, Flow, Incoming, SessionId};
use slotmap::SlotMap;

use crate::CallId;
use crate::fleet::{DeviceId, GroupId, RadioLimits, UserId, public_identity};
use crate::messages::RadioId;

/// The longest client ID that is kept.
const MAX_CLIENT_ID: usize = 128;
/// The evicted sign-ins that are remembered for each user.
const MAX_EVICTED: usize = 32;

/// How to reach a radio, from its latest REGISTER.
#[derive(Debug)]
pub(crate) struct Binding {
    pub contact: Box<str>,
    /// `+sip.instance` (RFC 5626 §4.1).
    pub instance: Option<Box<str>>,
    /// What names an MCPTT radio whoever uses it: its instance or else its client ID, in lower case.
    pub hardware: Option<Box<str>>,
    /// Its entry in the fleet.
    pub device: Option<DeviceId>,
    /// RFC 3327.
    pub path: Box<[String]>,
    pub flow: Flow,
    pub source: SocketAddr,
    pub is_direct: bool,
    pub is_behind_nat: bool,
    /// Its Contact lacks the MCPTT feature tag.
    pub is_phone: bool,
    /// If a core holds the registration.
    pub served: Option<Box<super::ims::Served>>,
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
    pub limits: RadioLimits,
    /// As it was last told.
    pub reporting: Reporting,
    /// The groups that it has asked for and got, in order.
    pub chosen: Box<[GroupId]>,
    /// Those, and the ones that the server has added, in order.
    pub groups: Vec<GroupId>,
    pub selected: Option<GroupId>,
    /// By `Package` (RFC 3903).
    pub entity_tags: [Option<u64>; 3],
    pub subscriptions: Vec<DialogKey>,
    pub legs: Vec<(CallId, SessionId)>,
    /// Its call requests that are not yet answered.
    pub calling: Vec<SessionId>,
    /// Its pre-established sessions.
    pub standbys: Vec<SessionId>,
    /// It has shown no sign of MCPTT.
    pub is_phone: bool,
    /// The groups that it has dialled into.
    pub lines: Vec<SessionId>,
    pub key: Option<Box<super::uploads::ClientKey>>,
}

impl Binding {
    /// Its public identity at a core.
    pub(super) fn identity(&self) -> Option<String> {
        public_identity(&self.served.as_ref()?.identity)
    }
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
    by_user: foldhash::HashMap<UserId, Vec<RadioId>>,
    by_hardware: BTreeSet<(u64, RadioId)>,
    /// The public identities that a token has bound to a user, while that is signed in.
    bound: HashMap<String, UserId>,
    /// Digests of the Call-ID and the client ID of each sign-in that somebody else ended.
    pub(super) evicted: HashMap<UserId, VecDeque<(u64, u64)>>,
}

fn digest(text: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    text.hash(&mut hasher);
    hasher.finish()
}

impl Radios {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (RadioId, &Radio)> {
        self.all.iter()
    }

    pub(super) fn get_mut(&mut self, id: RadioId) -> Option<&mut Radio> {
        self.all.get_mut(id)
    }

    /// A user's radios, in the order in which they signed in.
    pub(crate) fn of(&self, user: &str) -> impl Iterator<Item = (RadioId, &Radio)> + use<'_> {
        self.by_user.get(user).into_iter().flatten().map(|&id| (id, &self.all[id]))
    }

    pub(crate) fn bound_to(&self, identity: &str) -> Option<UserId> {
        self.bound.get(&public_identity(identity).filter(|_| !self.bound.is_empty())?).cloned()
    }

    /// Returns the radios of the user who had it before.
    pub(super) fn bind(&mut self, id: RadioId) -> Vec<RadioId> {
        let (Some(identity), user) = (self.all[id].binding.identity(), self.all[id].user.clone()) else {
            return Vec::new();
        };
        let before = self.bound.insert(identity.clone(), user.clone()).filter(|before| *before != user);
        let radios = before.iter().flat_map(|before| self.of(before.as_str()));
        radios.filter(|(_, radio)| radio.binding.identity().as_ref() == Some(&identity)).map(|(id, _)| id).collect()
    }

    /// The distinct groups that a user's radios have chosen, apart from one radio's.
    pub(super) fn groups_of(&self, user: &UserId, except: Option<RadioId>) -> BTreeSet<&GroupId> {
        self.of(user.as_str()).filter(|&(id, _)| Some(id) != except).flat_map(|(_, radio)| &radio.chosen).collect()
    }

    /// Which of an authenticated user's radios sent a request.
    pub(super) fn sender(
        &self,
        user: &UserId,
        request: &Incoming,
        client_id: Option<&str>,
    ) -> Result<RadioId, Warning> {
        let is_gone = |id| {
            self.evictions(user).any(|&(_, client)| client == digest(id))
                && self.of(user.as_str()).all(|(_, radio)| *radio.client_id != *id)
        };
        if client_id.is_some_and(is_gone) {
            return Err(Warning::UNKNOWN_USER);
        }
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

    /// The other sign-ins on the same radio. One at another address could be a stranger's claim.
    pub(super) fn sharing(&self, id: RadioId) -> Vec<RadioId> {
        let binding = &self.all[id].binding;
        // Behind a core, the address is only what the radio says.
        let Some(key) = binding.hardware.as_deref().map(digest).filter(|_| binding.served.is_none()) else {
            return Vec::new();
        };
        let lowest = RadioId::from(slotmap::KeyData::from_ffi(0));
        let alike =
            self.by_hardware.range((key, lowest)..).take_while(|(other, _)| *other == key).map(|&(_, other)| other);
        let is_same = |other: &Binding| other.hardware == binding.hardware && other.source.ip() == binding.source.ip();
        alike.filter(|&other| other != id && is_same(&self.all[other].binding)).collect()
    }

    /// Keeps a radio from coming back with a mere refresh.
    pub(super) fn note_eviction(&mut self, id: RadioId) {
        let radio = &self.all[id];
        let evicted = self.evicted.entry(radio.user.clone()).or_default();
        evicted.push_front((digest(&radio.binding.call_id), digest(&radio.client_id)));
        evicted.truncate(MAX_EVICTED);
    }

    pub(super) fn was_evicted(&self, user: &UserId, binding: &Binding) -> bool {
        self.evictions(user).any(|&(call_id, _)| call_id == digest(&binding.call_id))
    }

    fn evictions(&self, user: &UserId) -> impl Iterator<Item = &(u64, u64)> {
        self.evicted.get(user).into_iter().flatten()
    }

    /// Returns the binding that it had.
    pub(super) fn rebind(&mut self, id: RadioId, binding: Binding, limits: RadioLimits) -> Binding {
        self.index(id, false);
        self.all[id].limits = limits;
        self.all[id].is_phone &= binding.is_phone;
        let old = std::mem::replace(&mut self.all[id].binding, binding);
        self.index(id, true);
        old
    }

    fn index(&mut self, id: RadioId, is_listed: bool) {
        if let Some(key) = self.all[id].binding.hardware.as_deref().map(digest) {
            let _ = if is_listed { self.by_hardware.insert((key, id)) } else { self.by_hardware.remove(&(key, id)) };
        }
    }

    pub(super) fn insert(&mut self, user: UserId, binding: Binding, limits: RadioLimits, client_id: &str) -> RadioId {
        let radio = Radio {
            is_phone: binding.is_phone,
            lines: Vec::new(),
            key: None,
            user: user.clone(),
            binding,
            client_id: client_id.into(),
            answer_mode: AnswerMode::default(),
            limits,
            reporting: Reporting::default(),
            chosen: Box::default(),
            groups: Vec::new(),
            selected: None,
            entity_tags: [None; 3],
            subscriptions: Vec::new(),
            legs: Vec::new(),
            calling: Vec::new(),
            standbys: Vec::new(),
        };
        let id = self.all.insert(radio);
        self.index(id, true);
        self.by_user.entry(user).or_insert_with(|| Vec::with_capacity(1)).push(id);
        id
    }

    pub(super) fn remove(&mut self, id: RadioId) {
        self.index(id, false);
        let Some(radio) = self.all.remove(id) else { return };
        let others = self.by_user.entry(radio.user.clone()).or_default();
        others.retain(|&other| other != id);
        if others.is_empty() {
            self.by_user.remove(&radio.user);
        }
        if let Some(identity) = radio.binding.identity().filter(|it| self.bound.get(it) == Some(&radio.user))
            && self.of(radio.user.as_str()).all(|(_, other)| other.binding.identity().as_ref() != Some(&identity))
        {
            self.bound.remove(&identity);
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
