//! Keeps a page's tiles equal to the service's state. It is a task of its own, so that audio never waits for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use radio::Group;
use service::Tile;
use service::fleet::{GroupId, UserId};
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::protocol::News;
use crate::admin::Admin;

/// Events only hasten a look. This one finds what no event tells of, and what a lost one did.
const FULL_LOOK: Duration = Duration::from_secs(1);
const STALE_AFTER: Duration = Duration::from_secs(3);
const BETWEEN_LOOKS: Duration = Duration::from_millis(20);
/// So that the control thread is never held up for long.
const TILES_AT_ONCE: usize = 8;

/// What the desk's radio must know of a group.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Traits {
    pub is_chat: bool,
    pub is_in_distress: bool,
    pub is_temporary: bool,
}

pub(super) type Groups = BTreeMap<Group, Traits>;

/// What the service keeps for the desk's user, whichever radio has set it.
#[derive(Clone, Default)]
pub(super) struct Own {
    pub listened_to: Vec<service::Overheard>,
    pub privacy: service::Privacy,
}

pub(super) struct Board {
    groups: watch::Receiver<Groups>,
    looked_at: watch::Receiver<Instant>,
    own: watch::Receiver<Own>,
    search: watch::Sender<Option<(GroupId, String)>>,
    /// Ends with the board.
    _task: JoinSet<anyhow::Result<()>>,
}

struct Watcher {
    admin: Arc<Admin>,
    user: UserId,
    news: mpsc::Sender<News>,
    /// As the page has them. `None` until it has been sent any.
    tiles: Option<BTreeMap<GroupId, Tile>>,
    groups: watch::Sender<Groups>,
    looked_at: watch::Sender<Instant>,
    own: watch::Sender<Own>,
}

impl Board {
    pub(super) fn watch(admin: Arc<Admin>, user: UserId, news: mpsc::Sender<News>) -> Self {
        let (groups, looked_at) = (watch::Sender::default(), watch::Sender::new(Instant::now()));
        let (search, mut task) = (watch::Sender::new(None), JoinSet::new());
        let (known_groups, last_look) = (groups.subscribe(), looked_at.subscribe());
        let (own, known_own) = watch::channel(Own::default());
        task.spawn(Watcher { admin, user, news, tiles: None, groups, looked_at, own }.run(search.subscribe()));
        Self { groups: known_groups, looked_at: last_look, own: known_own, search, _task: task }
    }

    /// The user's groups, once they have changed. `None` when the service has gone.
    pub(super) async fn next(&mut self) -> Option<Groups> {
        self.groups.changed().await.ok()?;
        Some(self.groups.borrow_and_update().clone())
    }

    pub(super) fn own(&self) -> Own {
        self.own.borrow().clone()
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.looked_at.borrow().elapsed() < STALE_AFTER
    }

    pub(super) fn show_members(&self, group: String, text: String) {
        self.search.send_replace(Some((group.as_str().into(), text)));
    }
}

impl Watcher {
    async fn run(mut self, mut search: watch::Receiver<Option<(GroupId, String)>>) -> anyhow::Result<()> {
        let (mut stirred, mut full_looks) = (self.admin.feed.stirred.subscribe(), interval(FULL_LOOK));
        full_looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut fleet, mut own) = (std::sync::Weak::new(), BTreeSet::new());
        loop {
            let mut changed = BTreeSet::new();
            let mut is_full = tokio::select! {
                biased;
                _ = full_looks.tick() => true,
                Ok(()) = search.changed() => {
                    let wanted = search.borrow_and_update().clone();
                    self.show_members(wanted).await?;
                    false
                }
                group = stirred.recv() => {
                    changed.extend(group.clone());
                    matches!(group, Err(RecvError::Lagged(_)))
                }
            };
            loop {
                match stirred.try_recv() {
                    Ok(group) => drop(changed.insert(group)),
                    Err(TryRecvError::Lagged(_)) => is_full = true,
                    Err(TryRecvError::Empty | TryRecvError::Closed) => break,
                }
            }
            // Any temporary group can be a new one of this user's.
            let current = self.admin.fleet();
            changed.retain(|group| own.contains(group) || !current.groups.contains_key(group));
            if is_full {
                let user = self.user.clone();
                let ask = move |service: &mut service::Service, _| {
                    (
                        service.temporary_groups_of(&user),
                        Own { listened_to: service.overheard_by(&user), privacy: service.privacy_of(&user) },
                    )
                };
                let (temporary, state) = self.admin.remote.ask(ask).await?;
                self.own.send_replace(state);
                changed.extend(
                    temporary
                        .into_iter()
                        .chain(self.tiles.iter().flat_map(BTreeMap::keys).cloned())
                        .chain(own.iter().cloned()),
                );
                if !std::ptr::eq(fleet.as_ptr(), Arc::as_ptr(&current)) {
                    (fleet, own) = (Arc::downgrade(&current), current.groups_of(&self.user).cloned().collect());
                    changed.extend(own.iter().cloned());
                }
            }
            if is_full || !changed.is_empty() {
                self.look(Vec::from_iter(changed)).await?;
            }
            sleep(BETWEEN_LOOKS).await;
        }
    }

    async fn look(&mut self, groups: Vec<GroupId>) -> anyhow::Result<()> {
        let is_first = self.tiles.is_none();
        let (known, mut tiles, mut gone) = (self.tiles.get_or_insert_default(), Vec::new(), Vec::new());
        for groups in groups.chunks(TILES_AT_ONCE).map(<[GroupId]>::to_vec) {
            for (tile, id) in self.admin.tiles(&self.user, groups).await? {
                match tile {
                    Some(tile) if known.get(&id) == Some(&tile) => {}
                    Some(tile) => tiles.push(known.entry(id).insert_entry(tile).get().clone()),
                    None => gone.extend(known.remove(&id).map(|_| id)),
                }
            }
        }
        if is_first || tiles.len() + gone.len() > 0 {
            // A patch is heard through its groups.
            let patch = |tile: &Tile| known.get(tile.patched_into.as_ref()?);
            let traits = |tile: &Tile| Traits {
                is_chat: tile.chat && tile.patched_into.is_none() && !tile.gathers,
                is_in_distress: patch(tile).into_iter().chain([tile]).any(|it| !it.distresses.is_empty()),
                is_temporary: tile.temporary.is_some(),
            };
            let groups = Groups::from_iter(known.iter().map(|(id, tile)| (id.into(), traits(tile))));
            self.groups.send_if_modified(|old| std::mem::replace(old, groups) != *old);
            self.news.send(News::Board { tiles, gone }).await?;
        }
        self.looked_at.send_replace(Instant::now());
        Ok(())
    }

    async fn show_members(&self, wanted: Option<(GroupId, String)>) -> anyhow::Result<()> {
        let (Some((group, text)), user) = (wanted, self.user.clone()) else { return Ok(()) };
        let members = self.admin.members(user, group.clone(), text).await?;
        Ok(self.news.send(News::Members { members, group }).await?)
    }
}
