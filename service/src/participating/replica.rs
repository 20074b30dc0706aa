//! A user's state as the facts that the nodes of a cluster share.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Participating;
use super::radios::Binding;
use super::uploads::KeyRecord;
use crate::cluster::{Derived, Fact, Key};
use crate::fleet::{GroupId, UserId};
use crate::messages::{RadioId, Subject, Up};
use crate::trace::{RadioRecord, SubscriptionRecord, UserRecord};
use crate::{Shared, SignOut};
use sip::Dialog;

// These are stored formats. A field can be added with a default, and never renamed or removed.

#[derive(Deserialize, Serialize)]
struct SignIn {
    radio: RadioRecord,
    socket: u64,
    /// The fingerprint of the one that it signed in with.
    password: String,
    key: Option<KeyRecord>,
}

#[derive(Default, Deserialize, Serialize)]
struct Choice {
    groups: Vec<GroupId>,
    selected: Option<GroupId>,
}

#[derive(Deserialize, Serialize)]
struct Subscribed {
    radio: u64,
    socket: u64,
    record: SubscriptionRecord,
}

impl Binding {
    /// Tells a user's radios apart, and is the same on every node.
    pub(super) fn name(&self) -> u64 {
        let address = || format!("{} {}", self.contact, self.source.ip());
        super::eviction::stable_digest(&self.instance.as_deref().map_or_else(address, str::to_owned))
    }
}

impl Participating {
    pub(crate) fn radio_named(&self, user: &UserId, name: u64) -> Option<RadioId> {
        self.radios.of(user.as_str()).find(|(_, radio)| radio.binding.name() == name).map(|(id, _)| id)
    }

    pub(crate) fn repeat_affiliations(&mut self, cx: &Shared, user: &UserId) {
        self.notify_watchers(cx, user, super::publication::Package::Affiliation, None);
    }

    /// Each NOTIFY moves its dialog on, and any node may send the next.
    pub(crate) fn touch_notified(&mut self, cx: &mut Shared) {
        self.notified.drain(..).for_each(|user| cx.touch(&user));
    }

    pub(crate) fn derive(&self, cx: &Shared, user: &UserId) -> Vec<Derived> {
        let personal = self.personal.get(user);
        let mut record = UserRecord {
            radios: personal.map(|it| it.radios.clone()).unwrap_or_default(),
            ..self.record_user(cx, user)
        };
        let mut parts =
            Vec::from_iter(std::mem::take(&mut record.in_emergency).then(|| Derived::new(Key::Emergency, &true)));
        parts.extend(record.inside.take().map(|inside| Derived::new(Key::Inside, &inside)));
        let is_plain = record == UserRecord { id: record.id.clone(), ..UserRecord::default() };
        parts.extend((!is_plain).then(|| Derived::new(Key::Personal, &record)));
        parts.extend(personal.filter(|it| !it.seekers.is_empty()).map(|it| Derived::new(Key::Seekers, &it.seekers)));
        parts.extend(self.radios.evicted.get(user).map(|evicted| Derived::new(Key::Evicted, evicted)));
        parts
            .extend(Some(self.listened_to(user)).filter(|it| !it.is_empty()).map(|it| Derived::new(Key::Listens, &it)));
        for (id, radio) in self.radios.of(user.as_str()) {
            let (name, binding) = (radio.binding.name(), &radio.binding);
            let sign_in = SignIn {
                radio: RadioRecord { groups: Vec::new(), selected: None, ..self.record_radio(binding.expires, id) },
                socket: binding.flow.socket.0,
                password: cx.fleet.users[user].password.fingerprint(),
                key: radio.key.as_ref().map(|key| key.to_record()),
            };
            parts.push(Derived::new(Key::Radio(name), &sign_in).expiring(binding.expires));
            let choice = Choice { groups: radio.chosen.to_vec(), selected: radio.selected.clone() };
            parts.push(Derived::new(Key::Groups(name), &choice));
            for &key in &radio.subscriptions {
                let (socket, expires) =
                    (self.subscriptions[&key].dialog.flow.socket.0, self.subscriptions[&key].expires);
                let subscribed =
                    self.record_subscription(expires, key).map(|record| Subscribed { radio: name, socket, record });
                parts.extend(subscribed.map(|it| Derived::new(Key::Subscription(key.number()), &it).expiring(expires)));
            }
        }
        parts
    }

    /// `facts` are all of the user's. Returns the keys of those that do not fit this node's fleet.
    pub(crate) fn adopt(&mut self, cx: &mut Shared, user: &str, facts: &[Fact], news: &BTreeSet<Key>) -> Vec<Key> {
        let Some(user) = &cx.user_id(user) else { return Vec::from_iter(news.iter().cloned()) };
        let (mut arrived, mut misfits) = (BTreeSet::new(), Vec::new());
        for fact in facts {
            // A radio that is new here takes on all that is known of it.
            let is_of_new_radio = match fact.key {
                Key::Groups(name) => arrived.contains(&name),
                Key::Subscription(_) => {
                    !arrived.is_empty() && fact.read().is_some_and(|it: Subscribed| arrived.contains(&it.radio))
                }
                _ => false,
            };
            if !is_of_new_radio && !news.contains(&fact.key) {
                continue;
            }
            let fits = match fact.key {
                Key::Radio(name) => {
                    arrived.extend(self.radio_named(user, name).is_none().then_some(name));
                    self.adopt_radio(cx, user, name, fact)
                }
                Key::Groups(name) => {
                    self.radio_named(user, name).is_none_or(|radio| self.adopt_choice(cx, radio, fact))
                }
                Key::Subscription(number) => {
                    self.adopt_subscription(cx, user, number, fact);
                    true
                }
                _ => self.adopt_personal(cx, user, fact),
            };
            misfits.extend((!fits).then(|| fact.key.clone()));
        }
        misfits
    }

    fn adopt_personal(&mut self, cx: &mut Shared, user: &UserId, fact: &Fact) -> bool {
        let mut fits = true;
        match fact.key {
            Key::Personal => {
                let record: UserRecord = fact.read().unwrap_or_default();
                let inside = cx.live.users.get(user).and_then(|state| state.inside.clone());
                self.restore_attributes(cx, user, &record);
                cx.live.users.entry(user.clone()).or_default().inside = inside;
                // The other node has checked who may hold them, and tells of anybody who was relieved.
                cx.holdings.of(user).to_vec().iter().for_each(|alias| cx.holdings.give_up(user, alias));
                for alias in &record.aliases {
                    fits &= cx.alias_id(alias).map(|alias| cx.holdings.take(user, &alias)).is_some();
                }
                self.configure_user(cx, user);
            }
            Key::Emergency if fact.value.is_some() => _ = self.in_emergency.insert(user.clone()),
            Key::Emergency => _ = self.in_emergency.remove(user),
            Key::Inside => cx.live.users.entry(user.clone()).or_default().inside = fact.read(),
            Key::Seekers => self.personal(user).seekers = fact.read().unwrap_or_default(),
            Key::Evicted => self.radios.evicted.extend(fact.read().map(|evicted| (user.clone(), evicted))),
            Key::Listens => self.adopt_listening(cx, user, fact.read().unwrap_or_default()),
            _ => {}
        }
        self.reseat_user(cx, user);
        self.recount_affiliations(cx, user);
        cx.up.extend(self.is_calling(user).then(|| Up::Reconsider(Subject::User(user.clone()))));
        fits
    }

    fn adopt_radio(&mut self, cx: &mut Shared, user: &UserId, name: u64, fact: &Fact) -> bool {
        let (known, expires) =
            (self.radio_named(user, name), fact.until.and_then(|until| cx.clock.future(cx.now, until)));
        let Some((SignIn { radio, socket, password, key }, expires)) = fact.read().zip(expires) else {
            known.into_iter().for_each(|radio| self.sign_out(cx, radio, SignOut::Asked));
            return true;
        };
        if !self.could_sign_in(cx, user, &password, &radio) {
            return false;
        }
        let flow = cx.own_flow(socket, radio.flow.flow());
        let id = match known {
            Some(id) => {
                self.refresh(cx, id, self.binding_of(expires, &radio, flow));
                self.restore_settings(cx, id, &radio);
                Some(id)
            }
            None => self.restore_radio(cx, expires, &radio, &|_| flow),
        };
        id.into_iter().for_each(|id| self.adopt_key(cx, id, key.as_ref()));
        true
    }

    fn adopt_choice(&mut self, cx: &mut Shared, radio: RadioId, fact: &Fact) -> bool {
        let Choice { groups, selected } = fact.read().unwrap_or_default();
        let own = |group: &GroupId| cx.group_id(group.as_str());
        let wanted = groups.iter().filter_map(own).collect();
        self.radios[radio].selected = selected.as_ref().and_then(own);
        self.set_affiliations(cx, radio, wanted);
        *self.radios[radio].chosen == groups && self.radios[radio].selected == selected
    }

    fn adopt_subscription(&mut self, cx: &mut Shared, user: &UserId, number: u64, fact: &Fact) {
        let keys = self.radios.of(user.as_str()).flat_map(|(_, radio)| &radio.subscriptions);
        let known = { keys }.find(|key| key.number() == number).copied();
        let told = fact.read::<Subscribed>().zip(fact.until.and_then(|until| cx.clock.future(cx.now, until)));
        // If only a NOTIFY has moved it on, what it has been told of documents stands.
        if let Some((subscription, (Subscribed { record, .. }, _))) =
            known.and_then(|key| self.subscriptions.get_mut(&key)).zip(told.as_ref())
            && let Some(dialog) = Dialog::from_record(&record.dialog, subscription.dialog.flow)
            && dialog.is_as_far_as(&subscription.dialog)
        {
            return subscription.dialog = dialog;
        }
        known.into_iter().for_each(|key| _ = self.forget_subscription(key));
        if let Some((Subscribed { radio, socket, record }, expires)) = told
            && let Some(radio) = self.radio_named(user, radio)
        {
            self.restore_subscription(expires, radio, &record, &|flow| cx.own_flow(socket, flow));
            if !record.documents.is_empty() {
                cx.wake_driver();
            }
        }
    }
}
