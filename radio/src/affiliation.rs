//! Keeps the server's list of this radio's groups equal to what the user wants (§9.2.1).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use sip::body::{Affiliations, AlertStyle, ClientAffiliations, Info, Part};
use sip::mcptt::{self, FOREVER};
use sip::{DialogKey, Incoming, Method, Request, Response};

use crate::{Event, Failure, Group, Note, Profile, Provisioned, Shared};

/// How long after a 200 the NOTIFY may take before everything is asked for again.
const NOTIFY_WAIT: Duration = Duration::from_secs(8);
const RETRY: Duration = Duration::from_secs(2);

pub(crate) struct Affiliation {
    /// Groups that the user has asked for (true) or left (false). The server decides about the rest.
    wishes: BTreeMap<Group, bool>,
    wishes_are_new: bool,
    subscription: Option<Subscription>,
    latest: u32,
    challenges: u8,
    resubscribe_at: Option<Instant>,
    other_radios: usize,
    emergency_state: Option<AlertStyle>,
    /// The groups that the server has added by itself.
    added: Vec<Group>,
}

struct Subscription {
    key: DialogKey,
    last_notify: Option<u32>,
    groups: BTreeSet<Group>,
    /// The `p-id` of the PUBLISH whose NOTIFY is awaited. One at a time, so that none overtakes another.
    publishing: Option<String>,
}

impl Affiliation {
    pub(crate) fn new(profile: &Profile) -> Self {
        let wishes = profile.groups.iter().map(|group| (profile.name(group), true)).collect();
        Self {
            wishes,
            wishes_are_new: true,
            subscription: None,
            latest: 0,
            challenges: 0,
            resubscribe_at: None,
            other_radios: 0,
            emergency_state: None,
            added: Vec::new(),
        }
    }

    pub(crate) fn wish(&mut self, cx: &mut Shared, group: &str, affiliated: bool) {
        self.wishes.insert(cx.profile.name(group), affiliated);
        self.wishes_are_new = true;
        self.proceed(cx);
    }

    pub(crate) fn subscribe(&mut self, cx: &mut Shared) {
        let mut dialog = cx.dialog_with_service();
        self.subscription =
            Some(Subscription { key: dialog.key(), last_notify: None, groups: BTreeSet::new(), publishing: None });
        self.wishes_are_new = true;
        let subscribe =
            dialog.request(Method::Subscribe).with("Contact", cx.contact()).with("Accept", Affiliations::TYPE);
        self.send(cx, subscribe, None, Note::Subscribe);
    }

    pub(crate) fn stop(&mut self) {
        (self.subscription, self.resubscribe_at) = (None, None);
    }

    pub(crate) fn on_response(&mut self, cx: &mut Shared, note: Note, response: &Response) {
        let is_latest = matches!(note, Note::Subscribe(number) | Note::Publish(number) if number == self.latest);
        if !is_latest || self.subscription.as_ref().is_none_or(Subscription::is_settled) {
            return;
        }
        if cx.takes_challenge(self.challenges, response) {
            self.challenges += 1;
            return self.subscribe(cx);
        }
        self.challenges = 0;
        let (failure, code) = (Failure::of(response), mcptt::warning_code(&response.headers));
        let is_passing = failure.blames_token() || code == Some(mcptt::Warning::UNDECRYPTABLE.code);
        if response.status == 403 && !is_passing && response.headers.get("Retry-After").is_none() {
            self.stop();
            return cx.events.push_back(Event::SignInFailed { failure, permanent: true });
        }
        self.resubscribe_at = Some(cx.now + if response.is_success() { NOTIFY_WAIT } else { RETRY });
    }

    pub(crate) fn on_notify(&mut self, cx: &mut Shared, notify: &Incoming) {
        let is_last = notify.headers.bare("Subscription-State") == Some("terminated");
        let Some(subscription) =
            self.subscription.as_mut().filter(|subscription| DialogKey::of(notify) == Some(subscription.key))
        else {
            return cx.agent.reject(notify, &Response::new(if is_last { 200 } else { 481 }));
        };
        cx.agent.respond(cx.now, notify, &Response::new(200));
        if is_last {
            (self.subscription, self.resubscribe_at) = (None, Some(cx.now + RETRY));
            return;
        }
        let Some(Ok(state)) = notify.part(Affiliations::TYPE).map(Affiliations::parse) else { return };
        let answered = state.publish_id.is_some()
            && subscription.publishing.take_if(|id| Some(&*id) == state.publish_id.as_ref()).is_some();
        let mut changed = false;
        if subscription.last_notify < Some(notify.headers.sequence()) {
            subscription.last_notify = Some(notify.headers.sequence());
            let own = state.clients.iter().filter(|client| client.client_id == cx.client_id);
            let groups: BTreeSet<_> = own.flat_map(|client| &client.groups).map(|uri| cx.profile.name(uri)).collect();
            changed = subscription.groups != groups;
            // The server takes away a group that it had added, even if the user has since asked for it.
            let is_wished = |group| self.wishes.get(group) == Some(&true);
            self.wishes_are_new |= subscription.groups.difference(&groups).any(is_wished);
            subscription.groups = groups;
            self.note_surroundings(cx, &state);
        }
        if answered || changed || self.wishes_are_new {
            self.proceed(cx);
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        if self.resubscribe_at.is_some_and(|at| at <= cx.now) {
            self.subscribe(cx);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.resubscribe_at
    }

    fn note_surroundings(&mut self, cx: &mut Shared, state: &Affiliations) {
        let others = state.clients.iter().filter(|client| client.client_id != cx.client_id).count();
        if std::mem::replace(&mut self.other_radios, others) != others {
            cx.events.push_back(Event::OtherRadios(others));
        }
        let (provisions, name) = (&state.provisions, |uri: &String| cx.profile.name(uri));
        if std::mem::replace(&mut self.emergency_state, provisions.emergency_state) != provisions.emergency_state {
            cx.events.push_back(Event::EmergencyState(provisions.emergency_state));
        }
        self.added = provisions.added.iter().map(name).collect();
        cx.patches = provisions.patches.iter().map(|(group, patch)| (name(group), name(patch))).collect();
        cx.events.extend(cx.profile.watches_server.then(|| Event::Patches(cx.patches.clone())));
        cx.locator.is_withheld = provisions.withholds_location;
        let provisioned = Provisioned {
            max_heard: provisions.max_heard,
            emergency_group: provisions.emergency_group.as_ref().map(name),
            peril_group: provisions.peril_group.as_ref().map(name),
            temporary: provisions.temporary,
        };
        if std::mem::replace(&mut cx.provisioned, provisioned.clone()) != provisioned {
            cx.events.push_back(Event::Provisioned(provisioned));
        }
    }

    /// Publishes what is still to be asked for, or else tells the user how things stand.
    fn proceed(&mut self, cx: &mut Shared) {
        let Some(subscription) = self.subscription.as_mut().filter(|subscription| subscription.is_settled()) else {
            return;
        };
        (self.resubscribe_at, self.challenges) = (None, 0);
        let asked = self.wishes.iter().filter(|(_, wanted)| **wanted).map(|(group, _)| group);
        let kept = subscription.groups.iter().filter(|group| !self.wishes.contains_key(*group));
        let wanted: BTreeSet<Group> = asked.chain(kept).cloned().collect();
        if !std::mem::take(&mut self.wishes_are_new) || wanted == subscription.groups {
            // A group that was left can come back by a call, and is then kept.
            self.wishes.retain(|group, wanted| *wanted || !subscription.groups.contains(group));
            let refused = wanted.difference(&subscription.groups).cloned().collect();
            let mut groups = Vec::from_iter(subscription.groups.iter().cloned());
            groups.sort_by_key(|group| self.added.contains(group));
            return cx.events.push_back(Event::Affiliated { groups, refused });
        }
        subscription.publishing = Some(format!("{:016x}", cx.agent.entropy.token()));
        let client = ClientAffiliations {
            client_id: cx.client_id.clone(),
            groups: wanted.iter().map(|group| cx.profile.uri(group)).collect(),
        };
        let document = Affiliations {
            entity: cx.own_uri(),
            clients: vec![client],
            publish_id: subscription.publishing.clone(),
            ..Affiliations::default()
        };
        let publish = cx.dialog_with_service().request(Method::Publish);
        self.send(cx, publish, Some(document.to_publish_part()), Note::Publish);
    }

    fn send(&mut self, cx: &mut Shared, request: Request, document: Option<Part>, note: fn(u32) -> Note) {
        (self.latest, self.resubscribe_at) = (self.latest.wrapping_add(1), None);
        let info = Info { request_uri: Some(cx.own_uri()), client_id: Some(cx.client_id.clone()), ..Info::default() };
        let parts: Vec<_> = [info.to_part()].into_iter().chain(document).collect();
        let request = request
            .with("Event", "presence")
            .with("Expires", FOREVER)
            .with("P-Preferred-Service", mcptt::SERVICE)
            .with_parts(&parts);
        cx.agent.send(cx.now, cx.flow, request, Some(note(self.latest)));
    }
}

impl Subscription {
    fn is_settled(&self) -> bool {
        self.last_notify.is_some() && self.publishing.is_none()
    }
}
