//! Which key each end-to-end group has, and when it gets a new one (TS 33.180 §5.7; TS 22.179 §6.15.4).
//!
//! A group's key for use off the network is another, and goes by a name of its own as if it were a group.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::{StreamExt, TryStreamExt, stream};
use keys::{Key, Purpose};
use serde::{Deserialize, Serialize};
use serde_json::json;
use service::Settings;
use service::fleet::{Fleet, Group, GroupId, User, UserId};
use sip::body::{GroupKey, OFF_NETWORK_KEY};

use super::keeper::{Crossing, Import, Wrapping};
use super::losses::{Lost, is_lost, losses};
use super::{SignOn, worker};
use crate::admin::{Admin, Caller};
use crate::store::{Note, Store, now};

const WRAPPED_AT_ONCE: usize = 16;
/// Stands for the server, among those who may have a key.
const SERVER: &str = "(server)";

/// It holds no secret: a key follows from its ID and the master secrets, or is sealed under them.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Epoch {
    /// Every key's that the group has had. The current one is last.
    pub ids: Vec<u32>,
    /// Who may have been given the current one.
    pub holders: BTreeSet<UserId>,
    /// Of a partner's group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loan: Option<Loan>,
}

/// The current key of a partner's group, and whom its system lets have it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Loan {
    pub id: u32,
    pub import: Import,
    pub users: BTreeSet<String>,
    /// Somebody who must not keep it has it, and the partner has yet to replace it.
    #[serde(default)]
    pub is_spoiled: bool,
}

impl Epoch {
    fn source(&self) -> Option<Crossing> {
        self.loan.as_ref().map(|loan| Crossing::From(loan.import.clone()))
    }
}

impl Note for Epoch {
    const KIND: &str = "group-key";
}

/// The messages that carry one key, as of one period of the identity keys.
#[derive(Default)]
struct Wrapped {
    of: (u32, u64),
    messages: HashMap<UserId, Vec<u8>>,
}

#[derive(Default)]
struct State {
    epochs: HashMap<GroupId, Arc<Epoch>>,
    wrapped: HashMap<GroupId, Wrapped>,
    /// The newest first.
    entrusted: HashMap<GroupId, Vec<Key>>,
}

pub(super) struct GroupKeys {
    state: Mutex<State>,
    /// Whoever holds it is the only one to change an epoch.
    lost: tokio::sync::Mutex<BTreeSet<String>>,
}

impl GroupKeys {
    pub(super) async fn load(store: &Store) -> anyhow::Result<Self> {
        let epochs = store
            .notes::<Epoch>("")
            .await?
            .into_iter()
            .map(|(id, epoch)| (id.as_str().into(), Arc::new(epoch)))
            .collect();
        let lost = store.notes::<Lost>("").await?.into_iter().map(|(id, _)| id).collect();
        Ok(Self { state: Mutex::new(State { epochs, ..State::default() }), lost: tokio::sync::Mutex::new(lost) })
    }
}

/// The names of the keys that a group has.
fn keys_of(id: &GroupId, group: &Group) -> impl Iterator<Item = GroupId> + use<> {
    let off_network = group.off_network.then(|| format!("{id}{OFF_NETWORK_KEY}").as_str().into());
    group.end_to_end.then(|| id.clone()).into_iter().chain(off_network)
}

fn entitled(settings: &Settings, fleet: &Fleet, name: &GroupId) -> BTreeSet<UserId> {
    let off_network = name.as_str().strip_suffix(OFF_NETWORK_KEY).map(GroupId::from);
    let Some(group) = fleet.groups.get(off_network.as_ref().unwrap_or(name)) else { return BTreeSet::new() };
    let is_shared = |uri: &str| {
        group.partner_id.is_none()
            && settings.partners.iter().any(|it| it.is_home_of(uri) && it.groups.has(name.as_str()))
    };
    let may_hold = |user: &User| !is_lost(user.restraint) && user.partner_id.as_deref().is_none_or(is_shared);
    let members = group.members.keys().filter(|&user| may_hold(&fleet.users[user])).cloned();
    match off_network {
        Some(id) => members.filter(|user| fleet.goes_off_network(user, &id)).collect(),
        None if group.end_to_end => members.chain(group.trusted_endpoint.then(|| SERVER.into())).collect(),
        None => BTreeSet::new(),
    }
}

impl SignOn {
    fn state(&self) -> MutexGuard<'_, State> {
        self.group_keys.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn epoch(&self, group: &GroupId) -> Arc<Epoch> {
        self.state().epochs.get(group).cloned().unwrap_or_default()
    }

    /// `None` unless the user may have it. `past` names an earlier key.
    pub(crate) async fn group_key(
        &self,
        fleet: &Fleet,
        user: &UserId,
        group: &GroupId,
        past: Option<u32>,
    ) -> anyhow::Result<Option<GroupKey>> {
        let is_member = match group.as_str().strip_suffix(OFF_NETWORK_KEY) {
            Some(id) => fleet.goes_off_network(user, &id.into()),
            None => fleet.groups.get(group).is_some_and(|it| it.members.contains_key(user)),
        };
        let epoch = if is_member { self.epoch(group) } else { Arc::default() };
        let current = epoch.ids.last().copied().filter(|_| epoch.holders.contains(user));
        let Some(id) = past.map_or(current, |id| (epoch.ids.contains(&id) && epoch.loan.is_none()).then_some(id))
        else {
            return Ok(None);
        };
        let of = (id, self.period()?);
        let known =
            self.state().wrapped.get(group).filter(|it| it.of == of).and_then(|it| it.messages.get(user).cloned());
        let mikey = match known {
            Some(mikey) => mikey,
            None => self.wrap(group, id, epoch.source(), vec![self.authority.uri(user)]).await?.concat(),
        };
        if Some(id) == current {
            let state = &mut self.state();
            let wrapped = state.wrapped.entry(group.clone()).or_default();
            if wrapped.of != of {
                *wrapped = Wrapped { of, ..Wrapped::default() };
            }
            wrapped.messages.insert(user.clone(), mikey.clone());
        }
        Ok(Some(GroupKey { id, mikey }))
    }

    /// For a browser: those of the user's groups for which the server is a trusted endpoint.
    pub(crate) fn entrusted_keys(&self, fleet: &Fleet, user: &UserId) -> BTreeMap<radio::Group, Vec<Key>> {
        let is_own =
            |id: &GroupId| fleet.groups.get(id).is_some_and(|it| it.trusted_endpoint && it.members.contains_key(user));
        self.state().entrusted.iter().filter(|(id, _)| is_own(id)).map(|(id, keys)| (id.into(), keys.clone())).collect()
    }

    /// Brings every group's key in line with the fleet. It can be repeated after a failure or a crash.
    pub(super) async fn reconcile(&self, admin: &Admin) -> anyhow::Result<()> {
        let mut handled = self.group_keys.lost.lock().await;
        let (_turn, fleet) = (self.follow_nodes(admin, &mut handled).await?, admin.fleet());
        let (lost, exposed) = losses(admin, &fleet, &handled).await?;
        for user in &exposed {
            self.authority.revoke(user).await?;
        }
        let users = Vec::from_iter(exposed.iter().cloned());
        admin.remote.ask(move |service, now| service.end_watches(now, &users)).await?;

        let mut groups = BTreeSet::from_iter(fleet.groups.fixed.iter().flat_map(|(id, group)| keys_of(id, group)));
        groups.extend(self.state().epochs.keys().cloned());
        let mut outcome = Ok(());
        for id in &groups {
            let (epoch, holders) = (self.epoch(id), entitled(&self.settings, &fleet, id));
            let is_exposed = !epoch.holders.is_subset(&holders) || !epoch.holders.is_disjoint(&exposed);
            let is_foreign = fleet.groups.get(id).is_some_and(|group| group.partner_id.is_some());
            let step = match () {
                () if is_foreign => self.follow_loan(admin, id, holders, is_exposed).await,
                () if !holders.is_empty() && (is_exposed || epoch.holders.is_empty() || epoch.loan.is_some()) => {
                    self.renew(admin, id, holders, &Caller::server()).await
                }
                () => self.advance(admin, id, Epoch { holders, ..Epoch::clone(&epoch) }).await,
            };
            outcome = step.and(outcome);
        }
        outcome = self.exchange_keys(admin, &fleet).await.and(outcome);
        if outcome.is_ok() {
            for entry in lost.symmetric_difference(&handled) {
                admin.store.set_note(entry, lost.contains(entry).then_some(&Lost)).await?;
            }
            *handled = lost;
        }
        for id in &groups {
            outcome = self.entrust(admin, id).await.and(outcome);
        }
        outcome
    }

    /// Takes on the keys that other nodes have made. With an old fleet, this node would undo them.
    async fn follow_nodes(&self, admin: &Admin, handled: &mut BTreeSet<String>) -> anyhow::Result<crate::store::Turn> {
        let turn = self.catch_up(admin).await?;
        if admin.links.is_some() {
            let GroupKeys { state, lost } = GroupKeys::load(&admin.store).await?;
            let epochs = state.into_inner().unwrap_or_else(PoisonError::into_inner).epochs;
            let old = std::mem::replace(&mut self.state().epochs, epochs.clone());
            *handled = lost.into_inner();
            let changed = epochs.iter().filter(|(id, epoch)| old.get(*id) != Some(epoch));
            let concerned = changed
                .flat_map(|(id, epoch)| epoch.holders.iter().chain(old.get(id).into_iter().flat_map(|it| &it.holders)));
            let concerned = Vec::from_iter(concerned.cloned());
            admin.remote.ask(move |service, _| service.stir_watchers(&concerned)).await?;
            anyhow::ensure!(admin.is_current().await?, "this node has yet to load the latest fleet");
        }
        Ok(turn)
    }

    /// Returns the new key's ID, once its members are being told.
    pub(crate) async fn rekey(&self, admin: &Admin, caller: &Caller, id: &GroupId) -> anyhow::Result<Option<u32>> {
        let mut handled = self.group_keys.lost.lock().await;
        let (_turn, fleet) = (self.follow_nodes(admin, &mut handled).await?, admin.fleet());
        let names = Vec::from_iter(fleet.groups.get(id).into_iter().flat_map(|group| keys_of(id, group)));
        for name in &names {
            self.renew(admin, name, entitled(&self.settings, &fleet, name), caller).await?;
        }
        self.wake_keys.notify_one();
        Ok(names.first().and_then(|name| self.state().epochs[name].ids.last().copied()))
    }

    /// Gives the group a new key.
    pub(super) async fn renew(
        &self,
        admin: &Admin,
        id: &GroupId,
        holders: BTreeSet<UserId>,
        by: &Caller,
    ) -> anyhow::Result<()> {
        let mut ids = self.epoch(id).ids.clone();
        let key = std::iter::repeat_with(|| Purpose::Group.key_id(rand::random())).find(|key| !ids.contains(key));
        ids.extend(key);
        let detail = json!({ "key": key, "holders": holders.len() });
        self.advance(admin, id, Epoch { ids, holders, loan: None }).await?;
        admin.store.audit(&by.act("group.rekey", &format!("groups/{id}"), detail)).await
    }

    /// A new key is wrapped for all who are listening before any is told, so they change together.
    pub(super) async fn advance(&self, admin: &Admin, id: &GroupId, epoch: Epoch) -> anyhow::Result<()> {
        let (old, mut wrapped) = (self.epoch(id), None);
        if epoch == *old {
            return Ok(());
        }
        let mut concerned = Vec::from_iter(epoch.holders.symmetric_difference(&old.holders).cloned());
        if let Some(&key) = epoch.ids.last().filter(|&key| Some(key) != old.ids.last()) {
            let members = Vec::from_iter(epoch.holders.iter().cloned());
            concerned.extend(members.iter().cloned());
            let watching = admin.remote.ask(move |service, _| service.watching(members)).await?;
            let receivers = watching.iter().map(|user| self.authority.uri(user)).collect();
            let messages = self.wrap(id, key, epoch.source(), receivers).await?;
            wrapped = Some(Wrapped {
                of: (key, self.period().unwrap_or(0)),
                messages: watching.into_iter().zip(messages).collect(),
            });
        }
        admin.store.set_note(id.as_str(), Some(&epoch)).await?;
        {
            let state = &mut self.state();
            state.wrapped.extend(wrapped.map(|wrapped| (id.clone(), wrapped)));
            state.wrapped.retain(|own, _| own != id || !epoch.holders.is_empty());
            state.epochs.insert(id.clone(), Arc::new(epoch));
        }
        // The phones change with the radios. If this fails, it is reported when it is tried again.
        let _ = self.entrust(admin, id).await;
        admin.remote.ask(move |service, _| service.stir_watchers(&concerned)).await
    }

    /// Gives the service the group's key if it is a trusted endpoint, and otherwise takes it away.
    async fn entrust(&self, admin: &Admin, group: &GroupId) -> anyhow::Result<()> {
        let epoch = self.epoch(group);
        let (wanted, mut keys) = (
            epoch.ids.last().copied().filter(|_| epoch.holders.contains(SERVER)),
            self.state().entrusted.get(group).cloned().unwrap_or_default(),
        );
        if wanted == keys.first().map(|key| key.id) {
            return Ok(());
        }
        keys.truncate(wanted.iter().len());
        if let Some(id) = wanted {
            let (message, identity) =
                (self.wrap(group, id, None, vec![self.settings.service_uri.clone()]).await?.concat(), self.identity()?);
            keys.insert(0, worker::run(move || identity.open(&message, Purpose::Group)).await??.key);
        }
        self.state().entrusted.insert(group.clone(), keys.clone());
        self.entrusted.send_replace(());
        let group = group.clone();
        admin.remote.ask(move |service, now| service.entrust(now, group, keys)).await
    }

    pub(super) async fn wrap(
        &self,
        group: &GroupId,
        id: u32,
        crossing: Option<Crossing>,
        receivers: Vec<String>,
    ) -> anyhow::Result<Vec<Vec<u8>>> {
        let orders = Vec::from_iter(receivers.chunks(WRAPPED_AT_ONCE).map(|some| Wrapping {
            group: self.authority.uri(group),
            id,
            receivers: some.into(),
            crossing: crossing.clone(),
        }));
        stream::iter(orders)
            .map(|order| self.keeper.wrap(&self.settings.domain, order))
            .buffered(worker::threads())
            .try_concat()
            .await
    }

    fn period(&self) -> anyhow::Result<u64> {
        Ok(self.identity()?.certificate.period_at(now() / 1000))
    }
}
