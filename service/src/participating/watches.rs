//! Subscriptions to documents (RFC 5875; TS 24.481 §6.3.13; TS 24.484 §6.3.13).
//!
//! The driver has the keys, and the time to render. It takes the watchers who may be behind, and offers them what is current.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use sip::body::{DocumentChange, Info, ResourceList, XcapDiff};
use sip::{DialogKey, Incoming};

use super::subscriptions::Topic;
use super::{Failure, Participating};
use crate::fleet::{Changes, UserId};
use crate::{Service, Shared};

const MAX_PATHS: usize = 512;
const MAX_PATH: usize = 400;
/// So that a NOTIFY with keys fits a datagram.
const CHANGES_AT_ONCE: usize = 16;

/// A subscription that may be behind.
#[derive(Clone, Debug)]
pub struct Watcher {
    pub user: UserId,
    pub paths: Arc<[String]>,
    key: DialogKey,
}

struct Watch {
    watcher: Watcher,
    /// The ETag of each path, as it was last told. `None` until the first NOTIFY.
    told: Option<BTreeMap<String, String>>,
    is_in_flight: bool,
    is_owed: bool,
}

#[derive(Default)]
pub(super) struct Watches {
    all: HashMap<DialogKey, Watch>,
    stale: BTreeSet<DialogKey>,
}

impl Watches {
    pub(super) fn add(&mut self, key: DialogKey, user: UserId, paths: Vec<String>) {
        let watcher = Watcher { user, paths: paths.into(), key };
        self.all.insert(key, Watch { watcher, told: None, is_in_flight: false, is_owed: false });
        self.stale.insert(key);
    }

    pub(super) fn remove(&mut self, key: DialogKey) {
        self.all.remove(&key);
        self.stale.remove(&key);
    }

    pub(super) fn paths(&self, key: DialogKey) -> Option<Vec<String>> {
        Some(self.all.get(&key)?.watcher.paths.to_vec())
    }

    /// Its next NOTIFY has everything.
    pub(super) fn restart(&mut self, cx: &Shared, key: DialogKey) {
        self.all.get_mut(&key).into_iter().for_each(|watch| watch.told = None);
        self.stir(cx, [key]);
    }

    pub(super) fn on_answered(&mut self, cx: &Shared, key: DialogKey) {
        let Some(watch) = self.all.get_mut(&key) else { return };
        watch.is_in_flight = false;
        if std::mem::take(&mut watch.is_owed) {
            self.stir(cx, [key]);
        }
    }

    fn stir(&mut self, cx: &Shared, keys: impl IntoIterator<Item = DialogKey>) {
        self.stale.extend(keys);
        cx.wake_driver();
    }
}

impl Service {
    pub fn take_watchers(&mut self, most: usize) -> Vec<Watcher> {
        let Watches { all, stale } = &mut self.participating.watches;
        let watchers = std::iter::from_fn(|| stale.pop_first()).filter_map(|key| Some(&all.get(&key)?.watcher));
        watchers.filter(|watcher| self.shared.is_steward(watcher.user.as_str())).take(most).cloned().collect()
    }

    /// Of all that the watcher's paths name now, it is told what is new, and what is gone.
    pub fn offer_documents(&mut self, now: Instant, watcher: &Watcher, mut current: XcapDiff) {
        self.shared.advance(now);
        let Some(watch) = self.participating.watches.all.get_mut(&watcher.key) else { return };
        if watch.is_in_flight {
            return watch.is_owed = true;
        }
        let (is_first, told) = (watch.told.is_none(), watch.told.get_or_insert_default());
        let paths = BTreeSet::from_iter(current.changes.iter().map(|it| &it.path));
        let gone = Vec::from_iter(told.keys().filter(|path| !paths.contains(path)).cloned());
        let changes = &mut current.changes;
        changes.extend(gone.into_iter().map(|path| DocumentChange { path, ..DocumentChange::default() }));
        changes.retain(|it| told.get(&it.path) != it.etag.as_ref());
        watch.is_owed = changes.len() > CHANGES_AT_ONCE;
        changes.truncate(CHANGES_AT_ONCE);
        for change in changes.iter_mut() {
            change.previous = told.remove(&change.path);
            told.extend(change.etag.clone().map(|etag| (change.path.clone(), etag)));
        }
        if is_first || !changes.is_empty() {
            watch.is_in_flight = true;
            self.participating.send_notify(&self.shared, watcher.key, vec![current.to_part()]);
        }
    }

    /// Those of these users who watch documents.
    pub fn watching(&self, mut users: Vec<UserId>) -> Vec<UserId> {
        users.retain(|user| self.participating.watches_of([user]).next().is_some());
        users
    }

    /// Something has changed for these users that the fleet does not show.
    pub fn stir_watchers(&mut self, users: &[UserId]) {
        let keys = Vec::from_iter(self.participating.watches_of(users));
        self.participating.watches.stir(&self.shared, keys);
    }

    /// They must subscribe again, and so show a token again.
    pub fn end_watches(&mut self, now: Instant, users: &[UserId]) {
        self.shared.advance(now);
        for key in Vec::from_iter(self.participating.watches_of(users)) {
            self.participating.terminate(&self.shared, key, "deactivated");
        }
    }
}

impl Participating {
    pub(super) fn on_document_subscribe(
        &mut self,
        cx: &Shared,
        user: &UserId,
        request: &Incoming,
    ) -> Result<(), Failure> {
        let radio = self.radios.sender(user, request, Info::parse(request.part(Info::TYPE))?.client_id.as_deref())?;
        let ResourceList(paths) = ResourceList::parse(request.part(ResourceList::TYPE))?;
        if !(1..=MAX_PATHS).contains(&paths.len()) || paths.iter().any(|path| path.len() > MAX_PATH) {
            return Err(Failure::new(
                400,
                format_args!("list 1 to {MAX_PATHS} documents, each in at most {MAX_PATH} bytes"),
            ));
        }
        let key = self.subscribe(cx, radio, request, Topic::Documents, None);
        if self.subscriptions.contains_key(&key) {
            self.watches.add(key, user.clone(), paths);
        }
        Ok(())
    }

    /// In a cluster: those that this node has never told, since it may be for this node now.
    pub(crate) fn stir_untold_watchers(&mut self, cx: &Shared) {
        let untold = self.watches.all.iter().filter(|(_, watch)| watch.told.is_none()).map(|(&key, _)| key);
        self.watches.stir(cx, Vec::from_iter(untold));
    }

    /// Under the new fleet.
    pub(super) fn review_documents(&mut self, cx: &Shared, changes: &Changes) {
        if self.watches.all.is_empty() {
            return;
        }
        let members =
            changes.groups.iter().filter_map(|id| cx.fleet.groups.fixed.get(id)).flat_map(|it| it.members.keys());
        let keys = match changes.is_general {
            true => self.watches.all.keys().copied().collect(),
            false => Vec::from_iter(self.watches_of(changes.users.iter().chain(members))),
        };
        self.watches.stir(cx, keys);
    }

    fn watches_of<'a>(&'a self, users: impl IntoIterator<Item = &'a UserId>) -> impl Iterator<Item = DialogKey> {
        let radios = users.into_iter().flat_map(|user| self.radios.of(user.as_str()));
        radios.flat_map(|(_, radio)| &radio.subscriptions).copied().filter(|key| self.watches.all.contains_key(key))
    }
}
