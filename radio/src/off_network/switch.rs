//! Which groups are used off the network, and what moves with one when that changes (TS 22.179 §7.10, §7.11).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use floor::participant::{Notice, Talker};
use floor::{CallType, Urgency};
use sip::body::{Location, Restraint, Verb};

use super::OffNetwork;
use super::context::Privacy;
use crate::{CallDetails, Command, Credentials, Direct, Event, Group, Provisioned, is_private};

/// How long a radio that starts waits for its server.
pub(super) const SEARCH: Duration = Duration::from_secs(2);
/// A group returns to the network once the sign-in and the last direct talkburst are this old.
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Seeking {
        until: Instant,
    },
    Up {
        since: Instant,
    },
    Lost,
    /// The server has taken the radio out of service.
    Barred,
}

#[derive(Default)]
pub(super) struct Switch {
    /// With `None`, all that the profile has off the network.
    pub affiliated: Option<BTreeSet<Group>>,
    pub manual: BTreeSet<Group>,
    /// Also private calls, and groups that come later.
    pub is_all_manual: bool,
    pub selected: Option<Group>,
    /// The talk key, while it is held for the network.
    pub held: Option<(Group, CallType, Instant)>,
    /// The user's own, until it is cancelled.
    pub alert: Option<(Group, Option<Location>)>,
    pub has_server_alert: bool,
    /// For the server, when it is back.
    owed: Vec<Command>,
    /// Those on the network, with their talkers.
    pub calls: BTreeMap<Group, (CallDetails, Option<Talker>)>,
    patches: BTreeMap<Group, Group>,
    is_provisioned: bool,
    told: (Vec<Group>, bool),
}

impl OffNetwork {
    pub(super) fn is_up(&self) -> bool {
        matches!(self.reach, Reach::Up { .. })
    }

    /// For a command that sets a state. A later one of its kind replaces it.
    pub(super) fn send_or_owe(&mut self, command: Command) {
        if self.is_up() {
            return self.cx.to_network.push_back(command);
        }
        self.switch.owed.retain(|owed| subject(owed) != subject(&command));
        self.switch.owed.push(command);
    }

    pub(super) fn is_manual(&self, group: &Group) -> bool {
        self.switch.is_all_manual || self.switch.manual.contains(group)
    }

    pub(super) fn manual_groups(&self) -> Vec<Group> {
        self.active_groups().filter(|group| self.is_manual(group)).collect()
    }

    pub(super) fn on_network_event(&mut self, mut event: Event) {
        // Off the network a group keeps its name, whichever patch it is in.
        let name = call_of(&mut event).map(|name| {
            let is_relayed =
                |group: &Group| self.station.find(group).is_some_and(|at| self.station.channels[at].1.is_some());
            if let Some((group, _)) =
                self.switch.patches.iter().find(|(group, patch)| *patch == name && is_relayed(group))
            {
                *name = group.clone();
            }
            name.clone()
        });
        self.follow(&event);
        let place = name.as_ref().and_then(|name| self.station.find_active(name));
        let is_relayed = place.is_some_and(|place| self.station.channels[place].1.is_some());
        if let Some(place) = place.filter(|_| is_relayed) {
            self.relay_event(place, &event);
        }
        let is_hidden = match &event {
            Event::ServerLost | Event::Patches(_) => true,
            Event::Alert { .. } | Event::AlertCancelled { .. } | Event::AlertAcknowledged { .. } => false,
            Event::Spoke { .. } => is_relayed,
            _ => place.is_some() || name.is_some_and(|name| self.station.find_private(&name).is_some()),
        };
        match event {
            _ if is_hidden => {}
            Event::Affiliated { mut groups, refused } => {
                let manual = self.manual_groups().into_iter().filter(|group| !groups.contains(group));
                groups.extend(Vec::from_iter(manual));
                self.switch.affiliated = Some(groups.iter().cloned().collect());
                self.cx.events.push_back(Event::Affiliated { groups, refused });
            }
            event => self.cx.events.push_back(event),
        }
    }

    /// Brings each group in line with the server's reach and the user's wish.
    pub(super) fn review(&mut self) {
        if matches!(self.reach, Reach::Seeking { until } if until <= self.cx.now) {
            self.reach = Reach::Lost;
        }
        let mut changes = Vec::new();
        for (place, (channel, _)) in self.station.channels.iter().enumerate() {
            let is_used = self.reach != Reach::Barred
                && self.switch.affiliated.as_ref().is_none_or(|it| it.contains(&channel.name));
            let is_manual = self.is_manual(&channel.name);
            let relays = is_used
                && self.is_up()
                && !is_manual
                && self.station.equipment.relays
                && channel.talk.terms().allow("relay");
            let lingers = channel.is_active && self.returns_at(place).is_none_or(|at| self.cx.now < at);
            changes.push((place, is_used && (is_manual || self.reach == Reach::Lost || relays || lingers), relays));
        }
        let active = changes.iter().filter(|it| it.1).map(|it| self.station.channels[it.0].0.name.clone());
        let state = (Vec::from_iter(active), self.reach == Reach::Lost);
        if state != self.switch.told {
            self.tell_of_fixed_groups(!state.0.is_empty());
            self.cx
                .events
                .push_back(Event::Direct(Direct::Switched { groups: state.0.clone(), is_server_lost: state.1 }));
            self.switch.told = state;
        }
        for (place, is_active, relays) in changes {
            let was = (self.station.channels[place].0.is_active, self.station.channels[place].1.is_some());
            self.station.set_relaying(&mut self.cx, place, relays);
            match (was.0, is_active) {
                (false, true) => self.leave_network(place),
                (true, false) => self.return_to_network(place),
                _ => {}
            }
            if relays && !was.1 {
                self.running_call(place).iter().for_each(|event| self.relay_event(place, event));
            }
        }
    }

    pub(super) fn review_at(&self) -> Option<Instant> {
        let is_passing = |place: &usize| {
            let (channel, relay) = &self.station.channels[*place];
            channel.is_active && relay.is_none() && !self.is_manual(&channel.name)
        };
        let returns = (0..self.station.channels.len()).filter(is_passing).filter_map(|place| self.returns_at(place));
        returns.chain(if let Reach::Seeking { until } = self.reach { Some(until) } else { None }).min()
    }

    pub(super) fn active_groups(&self) -> impl Iterator<Item = Group> {
        self.station.channels.iter().filter(|(channel, _)| channel.is_active).map(|(channel, _)| channel.name.clone())
    }

    /// A talkburst is not cut, and there is time for a reply.
    fn returns_at(&self, place: usize) -> Option<Instant> {
        let (Reach::Up { since }, (channel, _)) = (self.reach, &self.station.channels[place]) else { return None };
        let is_quiet = channel.talk.floor.is_quiet();
        // Through a relay, it is the network's own talk that would keep it away.
        let busy_at = if channel.talk.floor.is_relayed() { since } else { channel.busy_at };
        is_quiet.then(|| since.max(busy_at) + SETTLING)
    }

    fn leave_network(&mut self, place: usize) {
        let (cx, switch, name) = (&mut self.cx, &mut self.switch, self.station.channels[place].0.name.clone());
        let held = switch.held.take_if(|(group, ..)| *group == name);
        cx.to_network.extend(held.as_ref().map(|_| Command::Release));
        if switch.calls.contains_key(&name) && held.is_none() {
            cx.events.push_back(Event::CallEnded { group: name.clone() });
        }
        let alert = switch.alert.clone().filter(|(group, _)| *group == name);
        self.station.on_channel(cx, place, |cx, channel, _| {
            channel.activate(cx);
            alert.iter().for_each(|&(_, location)| channel.alert(cx, location));
            held.into_iter().for_each(|(_, call_type, pressed_at)| channel.press(cx, pressed_at, call_type));
        });
    }

    fn return_to_network(&mut self, place: usize) {
        let channel = &self.station.channels[place].0;
        // The server has not heard of the emergency, and an alert is the way to tell it without a press.
        let is_untold = channel.call.is_declarer() && channel.call.change.urgency == Urgency::Emergency;
        if is_untold && self.is_up() && self.switch.alert.is_none() {
            (self.switch.alert, self.switch.has_server_alert) = (Some((channel.name.clone(), None)), true);
            self.cx.to_network.push_back(Command::Alert(channel.name.clone(), None));
        }
        self.station.on_channel(&mut self.cx, place, |cx, channel, _| channel.deactivate(cx));
        let running = self.running_call(place);
        self.cx.events.extend(running.into_iter().filter(|_| self.reach != Reach::Barred));
    }

    /// What has been held back of the group's call on the network.
    fn running_call(&self, place: usize) -> Vec<Event> {
        let group = self.station.channels[place].0.name.clone();
        let Some((call, talker)) = self.switch.calls.get(&group).cloned() else { return Vec::new() };
        let taken = talker.map(|talker| Event::Floor { group, notice: Notice::Taken(talker), waited: None });
        [Event::CallStarted(call)].into_iter().chain(taken).collect()
    }

    fn relay_event(&mut self, place: usize, event: &Event) {
        self.station.on_channel(&mut self.cx, place, |cx, channel, relay| {
            relay.into_iter().for_each(|relay| relay.handle_network(cx, channel, event))
        });
    }

    /// A radio that has not reached its server has them from its profile.
    fn tell_of_fixed_groups(&mut self, is_due: bool) {
        if is_due && !std::mem::replace(&mut self.switch.is_provisioned, true) {
            let (plan, name) = (&self.cx.plan, |uri: &Option<String>| uri.as_ref().map(|uri| self.cx.names.name(uri)));
            let (emergency_group, peril_group) = (name(&plan.emergency_group), name(&plan.peril_group));
            if emergency_group.is_some() || peril_group.is_some() {
                self.cx.events.push_back(Event::Provisioned(Provisioned {
                    emergency_group,
                    peril_group,
                    ..Default::default()
                }));
            }
        }
    }

    fn follow(&mut self, event: &Event) {
        let switch = &mut self.switch;
        match event {
            Event::SignedIn => self.on_signed_in(),
            Event::ServerLost | Event::SignInFailed { .. } if self.reach != Reach::Barred => self.on_lost(),
            Event::Restrained(_) | Event::Evicted { .. } => {
                self.reach = Reach::Barred;
                self.station.end_private_calls(&mut self.cx);
                if *event != Event::Restrained(Restraint::Suspended) {
                    self.station.provision(&mut self.cx, &Credentials::default());
                }
            }
            Event::Patches(patches) => switch.patches = patches.clone(),
            Event::Provisioned(_) => switch.is_provisioned = true,
            Event::EmergencyState(style) => self.cx.in_emergency = style.is_some(),
            Event::Report(report) if report.inquiry.verb == Verb::LocationPrivacy => {
                self.cx.privacy =
                    report.inquiry.value.as_deref().and_then(Privacy::from_name).unwrap_or(self.cx.privacy)
            }
            Event::CallStarted(call) => drop(switch.calls.insert(call.group.clone(), (call.clone(), None))),
            Event::CallEnded { group } => drop(switch.calls.remove(group)),
            Event::Urgency { group, urgency, .. } => {
                switch.calls.get_mut(group).into_iter().for_each(|(call, _)| call.urgency = *urgency)
            }
            Event::Floor { notice: Notice::Denied(_) | Notice::Revoked(_) | Notice::NoAnswer, group, .. }
            | Event::CallFailed { group, .. } => drop(switch.held.take_if(|(held, ..)| held == group)),
            Event::Floor { group, notice, .. } => match (switch.calls.get_mut(group), notice) {
                (Some((_, known)), Notice::Taken(talker)) => *known = Some(talker.clone()),
                (Some((_, known)), Notice::Idle | Notice::Granted { .. }) => *known = None,
                _ => {}
            },
            _ => {}
        }
        if matches!(event, Event::AlertCancelled { user, .. } if user.id.as_ref() == Some(&self.cx.own)) {
            self.end_own_alert(false);
        }
    }

    fn on_signed_in(&mut self) {
        if !self.is_up() {
            self.reach = Reach::Up { since: self.cx.now };
        }
        self.switch.has_server_alert = self.switch.alert.is_some();
        let manual = self.manual_groups().into_iter().map(Command::Deaffiliate);
        self.cx.to_network.extend(self.switch.owed.drain(..).chain(manual));
    }

    fn on_lost(&mut self) {
        if std::mem::replace(&mut self.reach, Reach::Lost) == Reach::Lost {
            return;
        }
        // It may have been raised after the server went.
        self.switch
            .alert
            .clone()
            .into_iter()
            .for_each(|(group, location)| self.send_or_owe(Command::Alert(group, location)));
        let private = self.switch.calls.keys().filter(|name| is_private(name)).cloned();
        self.cx.to_network.extend(private.map(Command::Leave));
    }

    pub(super) fn end_own_alert(&mut self, tells_server: bool) {
        let (cx, own) = (&mut self.cx, self.switch.alert.take().map(|(group, _)| group));
        cx.set_emergency(false);
        for place in 0..self.station.channels.len() {
            if self.station.channels[place].0.alerts.is_raised_by(&cx.own) {
                self.station.on_channel(cx, place, |cx, channel, _| channel.cancel_alert(cx, cx.own.clone()));
            }
        }
        self.switch.owed.retain(|owed| !matches!(owed, Command::Alert(..)));
        if std::mem::take(&mut self.switch.has_server_alert) && tells_server {
            self.send_or_owe(Command::CancelAlert(own.unwrap_or_default(), None));
        }
    }
}

fn subject(command: &Command) -> (&'static str, &str) {
    match command {
        Command::Affiliate(group) | Command::Deaffiliate(group) => ("group", group),
        Command::Alert(..) | Command::CancelAlert(..) => ("alert", ""),
        Command::Ask(inquiry) => ("inquiry", inquiry.verb.name()),
        _ => ("location", ""),
    }
}

fn call_of(event: &mut Event) -> Option<&mut Group> {
    match event {
        Event::CallStarted(CallDetails { group, .. })
        | Event::Ringing { group, .. }
        | Event::Notice { group, .. }
        | Event::Absent { group, .. }
        | Event::CallFailed { group, .. }
        | Event::CallEnded { group }
        | Event::Multicast { group, .. }
        | Event::Floor { group, .. }
        | Event::Urgency { group, .. }
        | Event::Alert { group, .. }
        | Event::AlertCancelled { group, .. }
        | Event::AlertAcknowledged { group, .. }
        | Event::Spoke { group, .. }
        | Event::Audio { group, .. } => Some(group),
        _ => None,
    }
}
