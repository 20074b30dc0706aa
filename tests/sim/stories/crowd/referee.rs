//! What must hold whatever the crowd does.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use floor::participant::Notice;
use floor::{DenyCause, Urgency};
use media::plane::FloorChange;
use radio::{Command, Event, Group, is_private};
use service::fleet::Budget;
use service::{CallId, CallSummary, Event as ServerEvent};

use super::cast::*;
use crate::harness::*;

/// Time for several losses in a row, and less than any lower call could last.
const LONGEST_WAIT: Duration = secs(16);

#[derive(Default)]
struct Party {
    key: Option<Group>,
    /// The call that each of its frames was meant for.
    frames: Vec<Group>,
    /// Those that run or ring.
    calls: Vec<Group>,
    /// A permitted emergency press in a group, which has no answer yet.
    emergency: Option<Emergency>,
}

struct Emergency {
    since: Instant,
    /// It has met another emergency, on the floor or in the budget.
    has_met_equal: bool,
}

#[derive(Default)]
pub struct Referee {
    parties: HashMap<usize, Party>,
    /// The groups in which each user has the floor for an emergency.
    urgent_talkers: HashMap<(CallId, String), String>,
    tally: BTreeMap<String, usize>,
    /// With `TALKBURST_TRACE` set, everything is printed with its time since this.
    traced_since: Option<Instant>,
}

impl Referee {
    pub fn new(now: Instant) -> Self {
        Self { traced_since: std::env::var_os("TALKBURST_TRACE").map(|_| now), ..Self::default() }
    }

    pub fn awaits_emergency(&self, radio: Handset) -> bool {
        self.parties.get(&radio.0).is_some_and(|party| party.emergency.is_some())
    }

    pub fn is_pressing(&self, radio: Handset) -> bool {
        self.parties.get(&radio.0).is_some_and(|party| party.key.is_some())
    }

    pub fn calls_of(&self, radio: Handset) -> &[Group] {
        self.parties.get(&radio.0).map_or(&[], |party| &party.calls)
    }

    pub fn forget(&mut self, radio: Handset) {
        let party = self.parties.entry(radio.0).or_default();
        (party.key, party.calls) = (None, Vec::new());
    }

    /// Called before the radio gets the command.
    pub fn note(&mut self, world: &mut World, radio: Handset, command: &Command) {
        self.record(world.now, format_args!("radio {} {command:?}", radio.0));
        if let Command::Press(..) | Command::Broadcast(_) = command {
            world.command(radio, Command::Release);
        }
        let (party, user) = (self.parties.entry(radio.0).or_default(), user_of(radio.0));
        match command {
            Command::Press(name, _) | Command::Broadcast(name) => party.key = Some(name.clone()),
            Command::Release => party.key = None,
            _ => {}
        }
        if matches!(command, Command::Press(name, Urgency::Emergency) if may_declare(user) && may_talk(user, name)) {
            party.emergency = (!is_flaky(radio.0)).then_some(Emergency { since: world.now, has_met_equal: false });
        }
    }

    pub fn speak(&mut self, world: &mut World, radio: Handset) {
        if let Some(Party { key: Some(name), frames, .. }) = self.parties.get_mut(&radio.0) {
            frames.push(name.clone());
            world.speak(radio);
        }
    }

    pub fn inspect(&mut self, world: &mut World) {
        let calls = world.server_calls();
        check_budgets(&calls);
        assert!(world.gauges().legs <= SERVER.legs);
        world.forwarded.clear();
        for (at, event) in std::mem::take(&mut world.events) {
            self.record(at, format_args!("server {event:?}"));
            self.note_equals(&calls);
            self.on_server_event(event);
        }
        self.note_equals(&calls);
        for radio in 0..RADIOS {
            for (at, event) in world.take_log(Handset(radio)) {
                if !matches!(event, Event::Audio { .. }) {
                    self.record(at, format_args!("radio {radio} {event:?}"));
                }
                self.on_radio_event(radio, event);
            }
            let party = self.parties.entry(radio).or_default();
            if let Some(late) = party.emergency.take_if(|emergency| emergency.since + LONGEST_WAIT < world.now) {
                assert!(late.has_met_equal, "the emergency of radio {radio} in {:?} is kept waiting", party.key);
            }
        }
    }

    fn note_equals(&mut self, calls: &[CallSummary]) {
        for Party { key, emergency, .. } in self.parties.values_mut() {
            let (Some(name), Some(emergency)) = (key, emergency) else { continue };
            // `check_budgets` has made sure that it waits for no lower call.
            let is_queued =
                |call: &CallSummary| call.legs == 0 && call.urgency == Urgency::Emergency && is_of(call, name);
            emergency.has_met_equal |=
                calls.iter().any(is_queued) || self.urgent_talkers.values().any(|it| **it == **name);
        }
    }

    fn on_server_event(&mut self, event: ServerEvent) {
        match event {
            ServerEvent::Floor { call, group: Some(group), user, change: FloorChange::Granted { rank, .. } }
                if rank.urgency == Urgency::Emergency =>
            {
                self.urgent_talkers.insert((call, user.to_string()), group.to_string());
            }
            // The event does not say which of a user's radios left.
            ServerEvent::Left { user, .. }
                if (USERS..RADIOS).any(|radio| user.as_str() == format!("u{}", user_of(radio))) => {}
            ServerEvent::Floor { call, user, change: FloorChange::Ended, .. } | ServerEvent::Left { call, user } => {
                self.urgent_talkers.remove(&(call, user.to_string()));
            }
            ServerEvent::CallEnded { call, reason, .. } => {
                self.urgent_talkers.retain(|(other, _), _| *other != call);
                self.count(format!("ended {reason:?}"));
            }
            ServerEvent::CallQueued { urgency, .. } => self.count(format!("queued {urgency:?}")),
            ServerEvent::Excluded { .. } => self.count("left out"),
            _ => {}
        }
    }

    fn on_radio_event(&mut self, radio: usize, event: Event) {
        let party = self.parties.entry(radio).or_default();
        let (name, outcome) = match event {
            Event::Audio { audio, .. } => return self.check_hearing(radio, frame_origin(&audio.frame)),
            Event::Ringing { group, .. } | Event::Notice { group, notice: sip::body::CallNotice::Waiting(_) } => {
                return party.calls.push(group);
            }
            Event::CallStarted(call) => {
                party.calls.push(call.group);
                return self.count(if call.pre_established { "pre-established" } else { "on demand" });
            }
            Event::CallEnded { group } => return party.calls.retain(|other| *other != group),
            Event::CallFailed { group, failure } => {
                party.calls.retain(|other| *other != group);
                let is_withdrawn = failure.status == 487 && party.emergency.as_ref().is_some_and(|it| it.has_met_equal);
                (
                    group,
                    if is_withdrawn { Ok("emergency cancelled while it waited") } else { Err(format!("{failure:?}")) },
                )
            }
            Event::Floor { group, notice: Notice::Granted { .. }, .. } => (group, Ok("emergency granted")),
            Event::Floor { group, notice: Notice::NoAnswer, .. } => (group, Ok("emergency lost on the way")),
            Event::Floor { group, notice: Notice::Denied(cause), .. }
                if cause != DenyCause::ANOTHER_HAS_FLOOR
                    || !party.emergency.as_ref().is_some_and(|it| it.has_met_equal) =>
            {
                (group, Err(format!("{cause:?}")))
            }
            _ => return,
        };
        if party.key.as_ref() == Some(&name) && party.emergency.take().is_some() {
            self.count(outcome.unwrap_or_else(|cause| panic!("the emergency of radio {radio} in {name} got {cause}")));
        }
    }

    fn check_hearing(&mut self, radio: usize, (speaker, number): (usize, u32)) {
        let (name, listener) = (&self.parties[&speaker].frames[number as usize], user_of(radio));
        let is_entitled = match name.strip_prefix('@') {
            Some("driver") => DRIVERS.contains(&listener),
            Some(users) => users.split(',').any(|user| user == format!("u{listener}")),
            None => may_hear(listener, name) && may_talk(user_of(speaker), name),
        };
        assert!(is_entitled, "radio {radio} heard what radio {speaker} said to {name}");
        self.count(if is_private(name) { "heard privately" } else { "heard in a group" });
    }

    fn record(&self, at: Instant, what: std::fmt::Arguments) {
        self.traced_since.iter().for_each(|&since| println!("{:.3} {what}", (at - since).as_secs_f64()));
    }

    fn count(&mut self, what: impl Into<String>) {
        *self.tally.entry(what.into()).or_default() += 1;
    }

    pub fn has_queued_an_emergency(&self) -> bool {
        self.tally.contains_key("queued Emergency")
    }

    /// A run in which nothing was ever short would prove nothing.
    pub fn assert_everything_happened(&self) {
        println!("{:#?}", self.tally);
        let count = |what: &str| self.tally.get(what).copied().unwrap_or(0);
        for what in [
            "emergency granted",
            "heard privately",
            "heard in a group",
            "pre-established",
            "left out",
            "queued Normal",
            "ended Preempted",
        ] {
            assert!(count(what) > 100, "{what}");
        }
        assert!(["ended Broadcast", "ended TooFew", "queued Emergency"].into_iter().all(|what| count(what) > 0));
        assert!(count("emergency lost on the way") * 50 < count("emergency granted"));
    }
}

fn is_of(call: &CallSummary, name: &str) -> bool {
    call.group.as_ref().is_some_and(|group| group.as_str() == name)
}

/// No budget is exceeded, and an emergency lacks room only where calls of its own rank or above fill one.
fn check_budgets(calls: &[CallSummary]) {
    let scopes =
        |call: &CallSummary| [(None, SERVER)].into_iter().chain(call.organization.clone().map(|it| (Some(it), NORTH)));
    for call in calls {
        let mut is_filled = false;
        for (organization, budget) in scopes(call) {
            let running =
                || calls.iter().filter(|it| it.legs > 0 && (organization.is_none() || it.organization == organization));
            let sum = |used: Budget, call: &CallSummary| Budget { calls: used.calls + 1, legs: used.legs + call.legs };
            let all = running().fold(Budget::default(), sum);
            assert!(all.calls <= budget.calls && all.legs <= budget.legs, "{calls:#?}");
            let high = running()
                .filter(|it| it.urgency == Urgency::Emergency || is_of(it, "system"))
                .fold(Budget::default(), sum);
            is_filled |= if call.legs == 0 {
                high.calls == budget.calls || high.legs + 2 > budget.legs
            } else {
                high.legs == budget.legs
            };
        }
        let lacks_room = call.legs == 0 || call.left_out > 0;
        assert!(
            is_filled || !lacks_room || call.urgency < Urgency::Emergency,
            "{call:?} gives way to one of {calls:#?}"
        );
    }
}
