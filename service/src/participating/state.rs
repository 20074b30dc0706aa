//! Writes down users and their radios, for a capture or the database, and brings them back.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use sip::body::{AlertStyle, AnswerMode, Location, Reporting};
use sip::{Flow, SessionId};

use super::ims::Served;
use super::radios::Binding;
use super::{Expiry, Participating};
use crate::fleet::{GroupId, UserId};
use crate::geography::Position;
use crate::messages::{CallInfo, RadioId};
use crate::priority::LiveUser;
use crate::saving::SavedUser;
use crate::trace::{FlowRecord, GroupRecord, RadioRecord, State, Trace, UserRecord};
use crate::{CallId, Shared};

impl Participating {
    /// The caller is the first of the parties. A group's members need not be among them.
    pub(super) fn trace_start(
        &self,
        cx: &mut Shared,
        call: &CallInfo,
        parties: &[RadioId],
        group: Option<GroupRecord>,
    ) {
        let members = call.group().into_iter().flat_map(|group| cx.fleet.groups[group].members.keys());
        let users = BTreeSet::from_iter(parties.iter().map(|&radio| &self.radios[radio].user).chain(members));
        let radios = users.iter().flat_map(|user| self.radios.of(user.as_str()));
        let state = State {
            radios: radios.map(|(radio, _)| self.record_radio(cx.now, radio)).collect(),
            users: users
                .into_iter()
                .map(|user| UserRecord {
                    location: cx.current_location(user).filter(|_| !cx.hides_location(user)).map(Location::octets),
                    ..self.record_user(cx, user)
                })
                .collect(),
            group,
            cores: cx.cores.flows().map(FlowRecord::of).collect(),
        };
        cx.trace(|| Trace::Began { call: call.id, group: call.group().cloned(), state: Box::new(state) });
        self.radios[parties[0]].calling.last().into_iter().for_each(|&session| self.trace_dialog(cx, call.id, session));
    }

    pub(super) fn trace_dialog(&self, cx: &mut Shared, call: CallId, session: SessionId) {
        cx.trace(|| Trace::Dialog { call, call_id: self.agent.call_id(session).to_owned() });
    }

    /// The records are of the time `then`. What the fleet does not have is passed over.
    pub(crate) fn restore(&mut self, cx: &mut Shared, then: Instant, state: &State) {
        state.users.iter().for_each(|record| self.restore_user(cx, record));
        state.radios.iter().for_each(|record| _ = self.restore_radio(cx, then, record, &|flow| flow));
    }

    /// `None` if there is nothing to keep.
    pub(crate) fn save(&self, cx: &Shared, id: &UserId) -> Option<SavedUser> {
        let (password, last_seen) = (cx.fleet.users.get(id)?.password.fingerprint(), cx.positions.of(id));
        let used = self.personal.get(id).map(|personal| personal.radios.clone()).unwrap_or_default();
        let user = UserRecord {
            radios: used,
            last_seen: last_seen.map(|it| (it.location.octets(), it.time)),
            ..self.record_user(cx, id)
        };
        let with_subscriptions = |(radio, _)| RadioRecord {
            subscriptions: self.radios[radio]
                .subscriptions
                .iter()
                .filter_map(|&key| self.record_subscription(cx.now, key))
                .collect(),
            ..self.record_radio(cx.now, radio)
        };
        let radios = Vec::from_iter(
            self.radios.of(id.as_str()).filter(|&(radio, _)| !self.is_implied(radio)).map(with_subscriptions),
        );
        let is_plain = user == UserRecord { id: user.id.clone(), ..UserRecord::default() };
        (!is_plain || !radios.is_empty()).then(|| SavedUser { user: (!is_plain).then_some(user), password, radios })
    }

    /// A radio comes back only if it could still sign in as it did. Returns whether all did.
    pub(crate) fn resume(
        &mut self,
        cx: &mut Shared,
        then: Instant,
        id: &UserId,
        saved: &SavedUser,
        reach: &dyn Fn(Flow) -> Flow,
    ) -> bool {
        if !cx.fleet.users.contains_key(id) {
            return false;
        }
        let is_valid = |radio: &&RadioRecord| {
            self.could_sign_in(cx, id, &saved.password, radio)
                && then + Duration::from_secs(radio.seconds_left.into()) > cx.now
        };
        let radios = Vec::from_iter(saved.radios.iter().filter(is_valid));
        saved.user.iter().for_each(|record| self.restore_user(cx, record));
        if radios.is_empty() {
            self.set_aliases(cx, id, Vec::new(), false);
        }
        radios.iter().for_each(|record| _ = self.restore_radio(cx, then, record, reach));
        radios.len() == saved.radios.len()
    }

    /// `password` is the fingerprint of the one that it signed in with.
    pub(super) fn could_sign_in(&self, cx: &Shared, user: &UserId, password: &str, radio: &RadioRecord) -> bool {
        let (profile, device) = (&cx.fleet.users[user], self.index.device(radio.hardware.as_deref()));
        password == profile.password.fingerprint()
            && profile.may_use(device.as_ref())
            && cx.fleet.restraint(user, device.as_ref()).is_none()
    }

    pub(super) fn record_user(&self, cx: &Shared, user: &UserId) -> UserRecord {
        let fresh = LiveUser::default();
        let live = cx.live.users.get(user).unwrap_or(&fresh);
        let name = |group: &Option<GroupId>| group.as_ref().map(GroupId::to_string);
        UserRecord {
            id: user.to_string(),
            in_emergency: self.in_emergency.contains(user),
            aliases: cx.holdings.of(user).iter().map(ToString::to_string).collect(),
            hide_refusals: self.personal.get(user).and_then(|personal| personal.hide_refusals),
            alert_style: self.personal.get(user).and_then(|personal| Some(personal.alert_style?.name().into())),
            off_duty: live.off_duty,
            incident: live.incident,
            area: live.area.as_ref().map(ToString::to_string),
            listen_order: live.listen_order.as_ref().map(|order| order.iter().map(name).collect()),
            inside: live.inside.clone().filter(|_| !cx.fleet.areas.is_empty()),
            location_privacy: live.privacy,
            reporting: live.reporting.map(|it| (it.seconds, it.metres)),
            location: None,
            last_seen: None,
            radios: Vec::new(),
        }
    }

    fn restore_user(&mut self, cx: &mut Shared, record: &UserRecord) {
        let Some(user) = cx.user_id(&record.id) else { return };
        self.in_emergency.extend(record.in_emergency.then(|| user.clone()));
        let aliases = record.aliases.iter().filter_map(|alias| cx.alias_id(alias)).collect();
        self.set_aliases(cx, &user, aliases, false);
        self.restore_attributes(cx, &user, record);
        let time = cx.clock.milliseconds(cx.now);
        // The user has moved on since a position was stored, so it comes back stale.
        let stale = time - cx.settings.max_location_age.as_millis() as i64 - 1;
        let known = record
            .location
            .map(|octets| (octets, time))
            .or(record.last_seen.map(|(octets, time)| (octets, time.min(stale))));
        cx.positions.set(
            &user,
            known.map(|(octets, time)| Position { location: Location::from_octets(octets), accuracy: None, time }),
        );
    }

    pub(super) fn restore_attributes(&mut self, cx: &mut Shared, user: &UserId, record: &UserRecord) {
        self.personal(user).hide_refusals = record.hide_refusals;
        self.personal(user).radios = record.radios.clone();
        self.personal(user).alert_style = record.alert_style.as_deref().and_then(AlertStyle::from_name);
        let id = |group: &Option<String>| group.as_deref().map(GroupId::from);
        let live = LiveUser {
            off_duty: record.off_duty,
            incident: record.incident,
            area: record.area.as_deref().map(Into::into),
            listen_order: record.listen_order.as_ref().map(|order| order.iter().map(id).collect()),
            inside: record.inside.clone(),
            privacy: record.location_privacy,
            reporting: record.reporting.map(|(seconds, metres)| Reporting { seconds, metres }),
        };
        cx.live.users.insert(user.clone(), live);
    }

    pub(super) fn record_radio(&self, now: Instant, id: RadioId) -> RadioRecord {
        let (radio, binding) = (&self.radios[id], &self.radios[id].binding);
        let text = |text: &Option<Box<str>>| text.as_deref().map(str::to_owned);
        RadioRecord {
            user: radio.user.to_string(),
            client_id: radio.client_id.to_string(),
            contact: binding.contact.to_string(),
            instance: text(&binding.instance),
            hardware: text(&binding.hardware),
            path: binding.path.to_vec(),
            flow: FlowRecord::of(binding.flow),
            source: binding.source,
            is_direct: binding.is_direct,
            is_behind_nat: binding.is_behind_nat,
            is_phone: radio.is_phone,
            public_identity: binding.served.as_ref().map(|served| served.identity.to_string()),
            charging_functions: binding.served.as_ref().and_then(|served| text(&served.charging_functions)),
            call_id: binding.call_id.to_string(),
            sequence: binding.sequence,
            seconds_left: binding.expires.saturating_duration_since(now).as_secs_f64().ceil() as u32,
            answers_manually: radio.answer_mode == AnswerMode::Manual,
            groups: radio.chosen.iter().map(ToString::to_string).collect(),
            selected: radio.selected.as_ref().map(ToString::to_string),
            entity_tags: radio.entity_tags,
            subscriptions: Vec::new(),
        }
    }

    pub(super) fn binding_of(&self, then: Instant, record: &RadioRecord, flow: Flow) -> Binding {
        let text = |text: &Option<String>| text.as_deref().map(Box::from);
        let served = |identity| Box::new(Served { identity, charging_functions: text(&record.charging_functions) });
        Binding {
            contact: record.contact.as_str().into(),
            instance: text(&record.instance),
            hardware: text(&record.hardware),
            device: self.index.device(record.hardware.as_deref()),
            path: record.path.as_slice().into(),
            flow,
            source: record.source,
            is_direct: record.is_direct,
            is_behind_nat: record.is_behind_nat,
            is_phone: record.is_phone,
            served: text(&record.public_identity).map(served),
            call_id: record.call_id.as_str().into(),
            sequence: record.sequence,
            expires: then + Duration::from_secs(record.seconds_left.into()),
        }
    }

    pub(super) fn restore_radio(
        &mut self,
        cx: &mut Shared,
        then: Instant,
        record: &RadioRecord,
        reach: &dyn Fn(Flow) -> Flow,
    ) -> Option<RadioId> {
        let (user, binding) = (cx.user_id(&record.user)?, self.binding_of(then, record, reach(record.flow.flow())));
        let (expires, limits) = (binding.expires, cx.fleet.limits(&user, binding.device.as_ref()));
        let id = self.radios.insert(user, binding, limits, &record.client_id);
        self.bind_identity(cx, id);
        self.expiries.set(Expiry::Registration(id), expires);
        self.restore_settings(cx, id, record);
        self.radios[id].selected = record.selected.as_deref().and_then(|group| cx.group_id(group));
        record.subscriptions.iter().for_each(|record| self.restore_subscription(then, id, record, reach));
        self.set_affiliations(cx, id, record.groups.iter().map(|group| group.as_str().into()).collect());
        Some(id)
    }

    pub(super) fn restore_settings(&mut self, cx: &Shared, id: RadioId, record: &RadioRecord) {
        let radio = &mut self.radios[id];
        radio.answer_mode = if record.answers_manually { AnswerMode::Manual } else { AnswerMode::Automatic };
        (radio.client_id, radio.is_phone, radio.entity_tags) =
            (record.client_id.as_str().into(), record.is_phone, record.entity_tags);
        radio.reporting = super::location::reporting(cx, &radio.user);
    }
}
