//! Our users' affiliations to a partner's groups, which that partner must confirm (§9.2.2.2.6, §9.2.2.2.7).

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use sip::body::{Affiliations, GroupAffiliations, Info, Part};
use sip::mcptt::{self, FOREVER, Warning};
use sip::{Dialog, DialogKey, Incoming, Method, Response};

use super::super::publication::Package;
use super::super::{Failure, Participating};
use super::Errand;
use crate::Shared;
use crate::fleet::{GroupId, UserId};
use crate::partner::PartnerIndex;

const RETRY: Duration = Duration::from_secs(2);
const LONGEST_REFRESH: Duration = Duration::from_secs(1800);
/// A radio asks again for a group that it has lost, and is then refused here.
const REFUSAL_HOLDS: Duration = Duration::from_secs(10);
/// An affiliation that the partner accepts but then does not list is asked for this often.
const MAX_DOUBTS: u8 = 3;

/// A user, and a group by the ID that it has at its partner.
pub(super) type Key = (UserId, String);

#[derive(Default)]
pub(super) struct Memberships {
    all: BTreeMap<Key, Membership>,
    subscriptions: HashMap<DialogKey, Key>,
    /// Until when.
    pub refused: HashMap<Key, Instant>,
}

#[derive(Default)]
struct Membership {
    partner: PartnerIndex,
    /// The clients of the latest PUBLISH. `None` if there must be another.
    published: Option<Vec<String>>,
    is_publishing: bool,
    subscription: Option<DialogKey>,
    /// When to ask again.
    due: Option<Instant>,
    doubts: u8,
}

impl Memberships {
    /// Returns the users for whom all must be published again.
    pub(super) fn forget(&mut self, partner: PartnerIndex) -> impl Iterator<Item = UserId> {
        self.renew(move |membership| membership.partner == partner)
    }

    pub(super) fn take_due(&mut self, now: Instant) -> impl Iterator<Item = UserId> {
        self.refused.retain(|_, until| now < *until);
        self.renew(move |membership| membership.due.is_some_and(|due| due <= now))
    }

    pub(super) fn groups(&self) -> BTreeSet<&str> {
        self.all.keys().map(|(_, group)| group.as_str()).collect()
    }

    fn renew(&mut self, is_stale: impl Fn(&Membership) -> bool) -> impl Iterator<Item = UserId> {
        self.all.iter_mut().filter(move |(_, it)| is_stale(it)).map(|((user, _), membership)| {
            (membership.published, membership.is_publishing, membership.due) = (None, false, None);
            membership.subscription.take().and_then(|key| self.subscriptions.remove(&key));
            user.clone()
        })
    }

    fn remove(&mut self, key: &Key) {
        self.all.remove(key).and_then(|it| self.subscriptions.remove(&it.subscription?));
    }
}

fn about((user, group): &Key, cx: &Shared) -> Part {
    Info { request_uri: Some(group.clone()), calling_user: Some(cx.uri(user)), ..Info::default() }.to_part()
}

impl Participating {
    /// One PUBLISH at a time for each group, so that the last one counts.
    pub(super) fn publish_memberships(&mut self, cx: &mut Shared, user: &UserId) {
        let known = self.partners.memberships.all.range((user.clone(), String::new())..);
        let known =
            known.take_while(|((other, _), _)| other == user).map(|((_, group), _)| (group.clone(), Vec::new()));
        let mut wanted = BTreeMap::from_iter(known);
        for (_, radio) in self.radios.of(user.as_str()).filter(|&(id, it)| !it.is_phone && !self.is_remote(cx, id)) {
            for group in radio.groups.iter().filter_map(|group| cx.foreign_id(group)) {
                wanted.entry(group.into()).or_default().push(radio.client_id.to_string());
            }
        }
        for (group, clients) in wanted {
            let (Some(partner), key) = (cx.partner_at(&group), (user.clone(), group)) else { continue };
            let membership = self.partners.memberships.all.entry(key.clone()).or_default();
            membership.partner = partner;
            if membership.is_publishing || membership.published.as_ref() == Some(&clients) {
                continue;
            }
            let is_leaving = clients.is_empty();
            if let Ok(mut dialog) = self.dialog_with_partner(cx, partner) {
                let state = GroupAffiliations { group: key.1.clone(), user: cx.uri(user), clients };
                let publish = dialog.request(Method::Publish).with("Event", "presence");
                let publish = publish.with("Expires", if is_leaving { 0 } else { FOREVER });
                let publish = publish.with_parts(&[about(&key, cx), state.to_publish_part()]);
                let _ = self.ask_partner(cx, partner, (dialog.flow, publish), Errand::Publish(key.clone()));
                let membership = self.partners.memberships.all.entry(key).or_default();
                (membership.published, membership.is_publishing) = (Some(state.clients), true);
            } else if is_leaving {
                self.partners.memberships.remove(&key);
            }
        }
    }

    pub(super) fn on_published(&mut self, cx: &mut Shared, key: Key, response: &Response) {
        let Some(membership) = self.partners.memberships.all.get_mut(&key).filter(|it| it.is_publishing) else {
            return;
        };
        membership.is_publishing = false;
        let (partner, needs_subscription) = (membership.partner, membership.subscription.is_none());
        let (user, is_refused) = (key.0.clone(), matches!(response.status, 403 | 404 | 486));
        if membership.published.as_ref().is_some_and(Vec::is_empty) {
            self.partners.memberships.remove(&key);
        } else if is_refused {
            let refusal = self.passed_refusal(response);
            self.refusal(cx, user.clone(), Method::Publish, Failure::Response(refusal));
            self.give_up(cx, &key);
        } else if !response.is_success() {
            membership.due = Some(cx.now + RETRY);
        } else if needs_subscription && let Ok(dialog) = self.dialog_with_partner(cx, partner) {
            self.subscribe_at_partner(cx, partner, key, dialog);
        }
        self.partners.note_user(cx.now, &user);
    }

    fn subscribe_at_partner(&mut self, cx: &Shared, partner: PartnerIndex, key: Key, mut dialog: Dialog) {
        let memberships = &mut self.partners.memberships;
        memberships.all.get_mut(&key).into_iter().for_each(|it| it.subscription = Some(dialog.key()));
        memberships.subscriptions.insert(dialog.key(), key.clone());
        let subscribe = dialog.request(Method::Subscribe).with("Contact", mcptt::contact("mcptt", dialog.flow, ""));
        let subscribe = subscribe.with("Event", "presence").with("Accept", Affiliations::TYPE).with("Expires", FOREVER);
        let subscribe = subscribe.with_parts(&[about(&key, cx), GroupAffiliations::filter(&cx.uri(&key.0))]);
        let _ = self.ask_partner(cx, partner, (dialog.flow, subscribe), Errand::Subscribe(key));
    }

    /// With a partner that takes no subscription, the PUBLISH is repeated now and then.
    pub(super) fn on_subscribed(&mut self, cx: &Shared, key: &Key, response: &Response) {
        let granted = response.headers.seconds("Expires").filter(|_| response.is_success()).unwrap_or(120);
        let due = cx.now + Duration::from_secs((granted / 2).into()).clamp(RETRY, LONGEST_REFRESH);
        self.partners.memberships.all.get_mut(key).into_iter().for_each(|it| _ = it.due.get_or_insert(due));
    }

    pub(super) fn on_partner_notify(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        request: &Incoming,
    ) -> Result<(), Failure> {
        let memberships = &mut self.partners.memberships;
        let key = DialogKey::of(request).and_then(|dialog| memberships.subscriptions.get(&dialog)).cloned();
        let found = key.as_ref().and_then(|key| memberships.all.get_mut(key)).filter(|it| it.partner == partner);
        let Some((key, membership)) = key.clone().zip(found) else {
            self.agent.reject(request, &Response::new(481));
            return Ok(());
        };
        let state = request.part(Affiliations::TYPE).map(GroupAffiliations::parse).transpose()?;
        self.agent.respond(cx.now, request, &Response::new(200));
        let is_last = request.headers.bare("Subscription-State") == Some("terminated");
        if !is_last && state.is_none_or(|state| !state.clients.is_empty()) {
            membership.doubts = 0;
        } else if membership.doubts < MAX_DOUBTS {
            (membership.doubts, membership.due) = (membership.doubts + 1, Some(cx.now));
        } else {
            self.refusal(cx, key.0.clone(), Method::Publish, Warning::NOT_AFFILIATED.into());
            self.give_up(cx, &key);
        }
        Ok(())
    }

    pub(in crate::participating) fn is_refused_by_partner(&self, cx: &Shared, user: &UserId, group: &GroupId) -> bool {
        let until =
            cx.foreign_id(group).and_then(|id| self.partners.memberships.refused.get(&(user.clone(), id.into())));
        until.is_some_and(|&until| cx.now < until)
    }

    /// The group goes from all of the user's radios, and they are told.
    fn give_up(&mut self, cx: &mut Shared, key: &Key) {
        self.partners.memberships.remove(key);
        self.partners.memberships.refused.insert(key.clone(), cx.now + REFUSAL_HOLDS);
        let (user, group) = key;
        for radio in BTreeSet::from_iter(self.radios.of(user.as_str()).map(|(id, _)| id)) {
            let kept = self.radios[radio].chosen.iter().filter(|other| cx.foreign_id(other) != Some(group));
            self.set_affiliations(cx, radio, kept.cloned().collect());
        }
        self.notify_watchers(cx, user, Package::Affiliation, None);
    }
}
