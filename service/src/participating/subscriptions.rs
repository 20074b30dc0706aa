//! SUBSCRIBE and NOTIFY (§9.2.2.2.4, RFC 6665).

use std::mem::discriminant;
use std::time::{Duration, Instant};

use sip::body::{Affiliations, Aliases, ClientAffiliations, Part, PocSettings, Provisions, XcapDiff};
use sip::{Dialog, DialogKey, Flow, Incoming, Method, Response, mcptt};

use super::publication::{LONGEST_GRANT, Package, own_info};
use super::{Expiry, Failure, Note, Participating};
use crate::fleet::{UNLIMITED, UserId};
use crate::messages::RadioId;
use crate::trace::{FlowRecord, SubscriptionRecord};
use crate::{CallId, Shared};

/// A radio's oldest subscription gives way to one more.
const MAX_PER_RADIO: usize = 4;
/// The same for calls that it watches, which are counted apart.
const MAX_CONFERENCES: usize = 32;
/// With this many NOTIFYs unanswered, further changes are merged into one.
const MAX_IN_FLIGHT: u8 = 4;
const DEFAULT_SECONDS: u32 = 3600;
/// A record names one by its place here.
const STORED_TOPICS: [Topic; 4] = [
    Topic::State(Package::Affiliation),
    Topic::State(Package::Settings),
    Topic::State(Package::Aliases),
    Topic::Documents,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Topic {
    /// Of the subscriber's own user.
    State(Package),
    Conference(CallId),
    Documents,
}

#[derive(Debug)]
pub(super) struct Subscription {
    pub dialog: Dialog,
    radio: RadioId,
    topic: Topic,
    /// The number of NOTIFYs so far.
    version: u32,
    /// As the subscriber wrote it, since it can have an `id`.
    event: Box<str>,
    only_client: Option<Box<str>>,
    pub expires: Instant,
    in_flight: u8,
    /// A NOTIFY is owed, with this `p-id`.
    owed: Option<Option<String>>,
}

impl Participating {
    pub(super) fn on_subscribe(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        if request.headers.bare("Event") == Some("conference") {
            return self.on_conference_subscribe(cx, user, request);
        }
        if request.headers.bare("Event") == Some(XcapDiff::EVENT) && cx.sign_on.is_some() {
            return self.on_document_subscribe(cx, user, request);
        }
        let (package, info) = (Package::of(request)?, own_info(cx, user, request)?);
        let package =
            if package == Package::Affiliation && info.wants_alias_status { Package::Aliases } else { package };
        let radio = self.radios.sender(user, request, info.client_id.as_deref())?;
        let only_client =
            request.part(Affiliations::FILTER_TYPE).map(Affiliations::parse_filter).transpose()?.flatten();
        self.subscribe(cx, radio, request, Topic::State(package), only_client);
        Ok(())
    }

    pub(super) fn subscribe(
        &mut self,
        cx: &Shared,
        radio: RadioId,
        request: &Incoming,
        topic: Topic,
        only_client: Option<String>,
    ) -> DialogKey {
        let dialog = Dialog::incoming(&mut self.agent.entropy, request);
        let key = dialog.key();
        let event = request.headers.get("Event").unwrap_or_default().into();
        self.subscriptions.insert(
            key,
            Box::new(Subscription {
                dialog,
                radio,
                topic,
                version: 0,
                event,
                only_client: only_client.map(Into::into),
                expires: cx.now,
                in_flight: 0,
                owed: None,
            }),
        );
        self.radios[radio].subscriptions.reserve_exact(1);
        self.radios[radio].subscriptions.push(key);
        let limit = match topic {
            Topic::State(_) | Topic::Documents => MAX_PER_RADIO,
            Topic::Conference(call) => {
                self.conferences.entry(call).or_default().watchers.push(key);
                MAX_CONFERENCES
            }
        };
        self.grant(cx, key, request);
        let is_alike = |key: &DialogKey| discriminant(&self.subscriptions[key].topic) == discriminant(&topic);
        let alike: Vec<_> = self.radios[radio].subscriptions.iter().copied().filter(is_alike).collect();
        if alike.len() > limit {
            self.terminate(cx, alike[0], "rejected");
        }
        key
    }

    pub(super) fn on_resubscribe(&mut self, cx: &mut Shared, request: &Incoming) {
        let Some(subscription) = DialogKey::of(request).and_then(|key| self.subscriptions.get_mut(&key)) else {
            return self.agent.reject(request, &Response::new(481));
        };
        if let Err(refusal) = subscription.dialog.admit(request) {
            return self.agent.reject(request, &refusal);
        }
        subscription.dialog.follow(request);
        cx.touch(&self.radios[subscription.radio].user);
        let key = subscription.dialog.key();
        self.grant(cx, key, request);
    }

    /// `None` for one to a call, which ends with its server.
    pub(super) fn record_subscription(&self, now: Instant, key: DialogKey) -> Option<SubscriptionRecord> {
        let Subscription { dialog, radio, topic, event, only_client, expires, .. } = &*self.subscriptions[&key];
        Some(SubscriptionRecord {
            package: STORED_TOPICS.iter().position(|stored| stored == topic)?,
            documents: self.watches.paths(key).unwrap_or_default(),
            dialog: dialog.to_record(),
            flow: Some(FlowRecord::of(dialog.flow)).filter(|_| dialog.flow != self.radios[*radio].binding.flow),
            event: event.to_string(),
            only_client: only_client.as_deref().map(Into::into),
            seconds_left: expires.saturating_duration_since(now).as_secs() as u32,
        })
    }

    pub(crate) fn has_subscription(&self, key: DialogKey) -> bool {
        self.subscriptions.contains_key(&key)
    }

    pub(super) fn restore_subscription(
        &mut self,
        then: Instant,
        radio: RadioId,
        record: &SubscriptionRecord,
        reach: &dyn Fn(Flow) -> Flow,
    ) {
        let flow = record.flow.as_ref().map_or(self.radios[radio].binding.flow, |flow| reach(flow.flow()));
        let known = Dialog::from_record(&record.dialog, flow).zip(STORED_TOPICS.get(record.package));
        let Some((dialog, &topic)) = known else { return };
        let (key, expires) = (dialog.key(), then + Duration::from_secs(record.seconds_left.into()));
        if topic == Topic::Documents {
            self.watches.add(key, self.radios[radio].user.clone(), record.documents.clone());
        }
        let (event, only_client) = (record.event.as_str().into(), record.only_client.as_deref().map(Into::into));
        let subscription =
            Subscription { dialog, radio, topic, version: 0, event, only_client, expires, in_flight: 0, owed: None };
        self.subscriptions.insert(key, Box::new(subscription));
        self.radios[radio].subscriptions.push(key);
        self.expiries.set(Expiry::Subscription(key), expires);
    }

    /// Tells each of a user's subscribers the user's whole state.
    pub(super) fn notify_watchers(&mut self, cx: &Shared, user: &UserId, package: Package, publish_id: Option<String>) {
        let keys = self.radios.of(user.as_str()).flat_map(|(_, radio)| &radio.subscriptions);
        let keys: Vec<_> = keys.copied().filter(|key| self.subscriptions[key].topic == Topic::State(package)).collect();
        for key in keys {
            self.notify(cx, key, publish_id.clone());
        }
    }

    pub(super) fn on_notify_outcome(&mut self, cx: &Shared, key: DialogKey, response: &Response) {
        let Some(subscription) = self.subscriptions.get_mut(&key) else { return };
        subscription.in_flight = subscription.in_flight.saturating_sub(1);
        // In a cluster, it may be this node that is cut off.
        let is_in_doubt = response.status == 408 && cx.cluster.is_some();
        // RFC 6665 §4.2.2. A 500 is what a NOTIFY gets that a newer one overtook.
        if matches!(response.status, 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604) && !is_in_doubt {
            self.notified.extend(cx.cluster.is_some().then(|| self.radios[subscription.radio].user.clone()));
            self.forget_subscription(key);
        } else if let Some(publish_id) = subscription.owed.take() {
            self.notify(cx, key, publish_id);
        }
        self.watches.on_answered(cx, key);
    }

    pub(super) fn terminate(&mut self, cx: &Shared, key: DialogKey, reason: &str) {
        if let Some(mut subscription) = self.forget_subscription(key).filter(|it| it.is_for_us(cx, &self.radios)) {
            let state = self.state(cx, &subscription, None);
            let notify = subscription.request(format_args!("terminated;reason={reason}"), state);
            self.agent.send(cx.now, subscription.dialog.flow, notify, None);
        }
    }

    /// An Expires of 0 ends a subscription, or makes a new one a single fetch.
    fn grant(&mut self, cx: &Shared, key: DialogKey, request: &Incoming) {
        let Some(subscription) = self.subscriptions.get_mut(&key) else { return };
        let seconds = request.headers.seconds("Expires").unwrap_or(DEFAULT_SECONDS).min(LONGEST_GRANT);
        subscription.expires = cx.now + Duration::from_secs(seconds.into());
        self.expiries.set(Expiry::Subscription(key), subscription.expires);
        let response =
            Response::new(200).with("Expires", seconds).with("Contact", mcptt::contact("mcptt", request.flow, ""));
        self.agent.respond_in(cx.now, &subscription.dialog, request, response);
        if seconds == 0 { self.terminate(cx, key, "timeout") } else { self.notify(cx, key, None) }
    }

    pub(super) fn notify(&mut self, cx: &Shared, key: DialogKey, publish_id: Option<String>) {
        let Some(subscription) = self.subscriptions.get_mut(&key).filter(|it| it.is_for_us(cx, &self.radios)) else {
            return;
        };
        if subscription.topic == Topic::Documents {
            return self.watches.restart(cx, key);
        } else if subscription.in_flight == MAX_IN_FLIGHT {
            subscription.owed = Some(publish_id.or(subscription.owed.take().flatten()));
            return;
        }
        let state = self.state(cx, &self.subscriptions[&key], publish_id);
        self.send_notify(cx, key, state);
    }

    pub(super) fn send_notify(&mut self, cx: &Shared, key: DialogKey, state: Vec<Part>) {
        let Some(subscription) = self.subscriptions.get_mut(&key) else { return };
        subscription.in_flight += 1;
        self.notified.extend(cx.cluster.is_some().then(|| self.radios[subscription.radio].user.clone()));
        let left = subscription.expires.saturating_duration_since(cx.now).as_secs();
        let notify = subscription.request(format_args!("active;expires={left}"), state);
        self.agent.send(cx.now, subscription.dialog.flow, notify, Some(Note::Notify(key)));
    }

    fn state(&self, cx: &Shared, subscription: &Subscription, publish_id: Option<String>) -> Vec<Part> {
        let user = &self.radios[subscription.radio].user;
        let radios = self.radios.of(user.as_str()).map(|(_, radio)| radio);
        let radios = radios
            .filter(|radio| subscription.only_client.as_deref().is_none_or(|client_id| *client_id == *radio.client_id));
        let part = match subscription.topic {
            Topic::Conference(call) => return self.describe_conference(cx, call, user, subscription.version + 1),
            Topic::Documents => return Vec::new(),
            Topic::State(Package::Aliases) => {
                let client_id = self.radios[subscription.radio].client_id.to_string();
                Aliases { client_id, publish_id, ..self.describe_aliases(cx, user) }.to_part()
            }
            Topic::State(Package::Affiliation) => {
                let clients = radios.map(|radio| ClientAffiliations {
                    client_id: radio.client_id.to_string(),
                    groups: radio.groups.iter().map(|group| cx.group_uri_for(user, group)).collect(),
                });
                let provisions = self.provisions(cx, subscription.radio);
                Affiliations { entity: cx.uri(user), clients: clients.collect(), publish_id, provisions }
                    .to_notify_part()
            }
            Topic::State(Package::Settings) => {
                PocSettings(radios.map(|radio| (radio.client_id.to_string(), radio.answer_mode)).collect()).to_part()
            }
        };
        vec![part]
    }

    /// A user's radios share N7 evenly, and each plays at least one talkburst.
    fn provisions(&self, cx: &Shared, radio: RadioId) -> Provisions {
        let radio = &self.radios[radio];
        let user = &cx.fleet.users[&radio.user];
        let share = |total: usize| (total / self.radios.of(radio.user.as_str()).count().max(1)).max(1);
        let limits = [Some(radio.limits.heard), Some(user.max_heard).filter(|&total| total != UNLIMITED).map(share)];
        let added = radio.groups.iter().filter(|group| radio.chosen.binary_search(group).is_err());
        Provisions {
            max_heard: limits.into_iter().flatten().filter(|&limit| limit != UNLIMITED).min(),
            emergency_group: user.emergency_group.as_ref().map(|group| cx.uri(group)),
            peril_group: user.peril_group.as_ref().map(|group| cx.uri(group)),
            temporary: user.temporary,
            emergency_state: self.in_emergency.contains(&radio.user).then_some(user.own_alert_style),
            added: added.map(|group| cx.uri(group)).collect(),
            patches: radio
                .groups
                .iter()
                .filter_map(|group| Some((cx.uri(group), cx.uri(cx.patch_of(group)?))))
                .collect(),
            withholds_location: cx.privacy(&radio.user) == crate::whereabouts::Privacy::Off,
        }
    }

    pub(super) fn forget_subscription(&mut self, key: DialogKey) -> Option<Box<Subscription>> {
        let subscription = self.subscriptions.remove(&key)?;
        self.expiries.clear(Expiry::Subscription(key));
        self.watches.remove(key);
        self.radios[subscription.radio].subscriptions.retain(|&other| other != key);
        if let Topic::Conference(call) = subscription.topic {
            self.conferences
                .get_mut(&call)
                .into_iter()
                .for_each(|watched| watched.watchers.retain(|&other| other != key));
        }
        Some(subscription)
    }
}

impl Subscription {
    /// Whether it is for this node to notify. Only one node has a subscription to a call.
    fn is_for_us(&self, cx: &Shared, radios: &super::Radios) -> bool {
        matches!(self.topic, Topic::Conference(_)) || cx.speaks_for(radios[self.radio].user.as_str())
    }

    fn request(&mut self, status: std::fmt::Arguments, state: Vec<Part>) -> sip::Request {
        self.version = self.version.wrapping_add(1);
        let contact = mcptt::contact("mcptt", self.dialog.flow, "");
        self.dialog
            .request(Method::Notify)
            .with("Contact", contact)
            .with("Event", &self.event)
            .with("Subscription-State", status)
            .with_parts(&state)
    }
}
