//! What the service needs of identity and key management, which the driver runs (TS 24.379 §7.3; TS 33.180 §5).

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use keys::{Key, Opened};
use media::plane::Trust;

use crate::fleet::{Fleet, GroupId, UserId};
use crate::{Service, Shared};

/// What an access token is shown for (TS 33.180 annex B.4.2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenScope {
    Service,
    Keys,
    Configuration,
    Groups,
}

/// Calls wait while these run.
pub trait SignOn: Send + Sync {
    /// The user that an access token is for, or why it is refused.
    fn user_of(&self, fleet: &Fleet, token: &str, scope: TokenScope) -> Result<UserId, String>;
    fn is_sender(&self, message: &Opened, uri: &str) -> bool;
    /// `take_upload`, `take_watchers` or `take_mail` has something.
    fn wake(&self);
}

/// The keys of the groups for which the server is a trusted endpoint, the newest first.
pub(crate) type Entrusted = HashMap<GroupId, Arc<[Key]>>;

impl Shared {
    pub(crate) fn trust(&self, user: &UserId, group: &GroupId) -> Option<Trust> {
        Some(Trust { keys: self.entrusted.get(group)?.clone(), user: self.uri(user) })
    }

    pub(crate) fn wake_driver(&self) {
        self.sign_on.iter().for_each(|sign_on| sign_on.wake());
    }
}

impl Service {
    /// Before any input. Without it, tokens and client-server keys are passed over.
    pub fn set_sign_on(&mut self, sign_on: Arc<dyn SignOn>) {
        (self.shared.sign_on, self.participating.agent.keyring.is_on) = (Some(sign_on), true);
    }

    /// Gives the server a group's keys, for its phones. An empty list takes them away.
    pub fn entrust(&mut self, now: Instant, group: GroupId, keys: Vec<Key>) {
        let cx = &mut self.shared;
        cx.advance(now);
        cx.entrusted.remove(&group);
        cx.entrusted.extend((!keys.is_empty()).then(|| (group.clone(), keys.into())));
        self.participating.reseat_phones(cx, &group);
    }

    /// Those of lawful interception. No event tells of it.
    pub fn set_targets(&mut self, now: Instant, targets: BTreeSet<UserId>) {
        let cx = &mut self.shared;
        cx.advance(now);
        let before = std::mem::replace(&mut cx.targets, targets.clone());
        before.symmetric_difference(&targets).for_each(|user| self.participating.reseat_user(cx, user));
    }
}
