//! The controlling role: it owns the groups and their calls (§6.3.3, §10.1).

mod admission;
mod lifetime;
mod private;
mod roster;
mod urgency;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::arbiter::Policy;
use floor::{CallType, Urgency};
use media::plane::{Command, RoomId, RoomPolicy};
use sip::body::CallNotice;
use sip::mcptt::Warning;
use sip::{Deadlines, Entropy, SessionId};

use crate::fleet::{GroupId, OnOverride, UserId};
use crate::messages::{Admission, CallInfo, CallRequest, Departure, Down, Notice, RadioId, Refusal, Scope, Target, Up};
use crate::{CallEnd, CallId, Event, PlaneIndex, Shared, Topology};
use lifetime::{Clock, Lifetime};
use private::Waiting;
use roster::{Party, Roster};
use urgency::{Alarm, AlarmTimeouts, Asker};

/// The wait before a busy or silent member is invited again. It doubles with each failure.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
const ROLL_CALL: Duration = Duration::from_millis(2500);

pub(crate) struct Controlling {
    entropy: Entropy,
    groups: BTreeMap<GroupId, GroupState>,
    calls: BTreeMap<CallId, Call>,
    /// Private calls that are not yet answered, by the caller's session.
    ringing: BTreeMap<SessionId, CallId>,
    /// When to invite a member again, or to give a private call's caller no answer.
    retries: Deadlines<(CallId, RadioId)>,
    clocks: Deadlines<(CallId, Clock)>,
    alarm_timeouts: AlarmTimeouts,
    calls_per_plane: Vec<usize>,
    affiliations: usize,
}

#[derive(Default)]
struct GroupState {
    affiliated: BTreeSet<RadioId>,
    call: Option<CallId>,
    alarm: Option<Alarm>,
    /// At most one for each member. It outlasts the member's sign-in.
    alerts: BTreeMap<UserId, Arc<Notice>>,
}

struct Call {
    info: Arc<CallInfo>,
    roster: Roster,
    /// Members are invited only once the caller's own media is set up.
    started: bool,
    /// The number of legs that the room was last told to expect.
    expected: usize,
    /// More than one was present when it was last looked at.
    had_company: bool,
    lifetime: Lifetime,
    waiting: Option<Waiting>,
}

impl Controlling {
    pub(crate) fn new(entropy: Entropy, topology: &Topology) -> Self {
        let calls_per_plane = vec![0; topology.port_sets.len()];
        Self {
            entropy,
            groups: BTreeMap::new(),
            calls: BTreeMap::new(),
            ringing: BTreeMap::new(),
            retries: Deadlines::default(),
            clocks: Deadlines::default(),
            alarm_timeouts: AlarmTimeouts::new(),
            calls_per_plane,
            affiliations: 0,
        }
    }

    pub(crate) fn calls(&self) -> usize {
        self.calls.len()
    }

    pub(crate) fn affiliations(&self) -> usize {
        self.affiliations
    }

    pub(crate) fn handle(&mut self, cx: &mut Shared, message: Up) {
        match message {
            Up::Affiliated { group, radio } => {
                let state = self.groups.entry(group.clone()).or_default();
                self.affiliations += usize::from(state.affiliated.insert(radio));
                if let Some(call) = state.call {
                    self.invite(cx, call, radio);
                }
                self.brief(cx, &group, radio);
            }
            Up::Deaffiliated { group, radio } => {
                let Some(state) = self.groups.get_mut(&group) else { return };
                self.affiliations -= usize::from(state.affiliated.remove(&radio));
                if let Some(call) = state.call {
                    self.release(cx, call, radio);
                    self.review(cx, call);
                }
            }
            Up::Available { group, radio } => {
                if let Some(call) = self
                    .groups
                    .get(&group)
                    .filter(|state| state.affiliated.contains(&radio))
                    .and_then(|state| state.call)
                {
                    self.invite(cx, call, radio);
                }
            }
            Up::Call(request) => {
                let session = request.session;
                let answer = match self.admit(cx, &request) {
                    Ok((call, admission)) => Down::Admit { session, call, admission },
                    Err(refusal) => Down::Refuse { session, refusal },
                };
                cx.down.push_back(answer);
            }
            Up::PrivateCall(request) => self.open_private(cx, request),
            Up::Cancelled { session } => {
                if let Some(&call) = self.ringing.get(&session) {
                    self.on_ring_timeout(cx, call);
                }
            }
            Up::Ringing { call } => self.on_ringing(cx, call),
            Up::Change { ticket, radio, user, group, change } => {
                let verdict = admission::check_member(&cx.fleet, &group, &user)
                    .map_err(Refusal::from)
                    .and_then(|_| self.check_change(cx, &group, &user, &change));
                cx.down.push_back(Down::Verdict { ticket, verdict: verdict.clone() });
                if verdict.is_ok() {
                    self.apply_change(cx, &group, Asker { user: &user, radio, is_unaware: change.is_unasked }, &change);
                }
            }
            Up::Entered { call, radio } => self.on_entered(cx, call, radio),
            Up::Departed { call, radio, reason, refusal } => self.on_departed(cx, call, radio, reason, refusal),
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        self.expire_alarms(cx);
        while let Some((call, clock)) = self.clocks.pop_due(cx.now) {
            self.on_clock(cx, call, clock);
        }
        while let Some((call, radio)) = self.retries.pop_due(cx.now) {
            if self.calls[&call].waiting.is_some() {
                self.on_ring_timeout(cx, call)
            } else {
                self.invite(cx, call, radio)
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.retries
            .next()
            .into_iter()
            .chain(self.clocks.next())
            .chain(self.alarm_timeouts.first().map(|(until, _)| *until))
            .min()
    }

    /// A private call that still rings is not idle.
    pub(crate) fn on_inactive(&mut self, cx: &mut Shared, id: CallId) {
        if self.calls.get(&id).is_some_and(|call| call.started) {
            self.end(cx, id, CallEnd::HangTime);
        }
    }

    fn end(&mut self, cx: &mut Shared, id: CallId, reason: CallEnd) {
        let Some(Call { info, roster, started, .. }) = self.calls.remove(&id) else { return };
        if let Some(state) = info.group().and_then(|group| self.groups.get_mut(group)) {
            state.call = None;
        }
        Clock::ALL.into_iter().for_each(|clock| self.clocks.clear((id, clock)));
        self.calls_per_plane[info.plane.0] -= 1;
        cx.command(info.plane, Command::Close { room: RoomId(id.0) });
        for (radio, party) in roster.iter() {
            self.retries.clear((id, radio));
            if party.has_leg() {
                cx.down.push_back(Down::Release { radio, call: id });
            }
        }
        if started {
            cx.report(Event::CallEnded { call: id, group: info.group().cloned(), reason });
        }
    }

    pub(crate) fn end_all(&mut self, cx: &mut Shared) {
        while let Some(&id) = self.calls.keys().next() {
            self.fail_private(cx, id, Refusal::ByCallee { status: 503, warning: None });
            self.end(cx, id, CallEnd::Shutdown);
        }
    }

    fn admit(&mut self, cx: &mut Shared, request: &CallRequest) -> Result<(Arc<CallInfo>, Admission), Refusal> {
        let (group, admission) = match &request.target {
            Target::Group(group) => (group.clone(), Admission::Joins),
            Target::Call(call) => (
                self.calls.get(call).and_then(|call| call.info.group()).ok_or(Warning::NO_SUCH_CALL)?.clone(),
                Admission::Rejoins,
            ),
        };
        let state = self.groups.get(&group);
        let running = state.and_then(|state| state.call);
        let affiliated = state.is_some_and(|state| state.affiliated.contains(&request.radio));
        let membership = admission::check_member(&cx.fleet, &group, &request.user)?;
        self.check_change(cx, &group, &request.user, &request.change)?;
        admission::check(&cx.fleet, &group, membership, request, affiliated, running.is_some())?;
        let is_ordinary = |id: &CallId| self.calls[id].info.call_type == CallType::default();
        let (id, admission) = match running {
            Some(id) if !(request.broadcast && is_ordinary(&id)) => (self.join(cx, id, request)?, admission),
            Some(_) | None => self.open(cx, group.clone(), request)?,
        };
        self.apply_change(
            cx,
            &group,
            Asker { user: &request.user, radio: request.radio, is_unaware: false },
            &request.change,
        );
        Ok((self.calls[&id].info.clone(), admission))
    }

    fn join(&mut self, cx: &mut Shared, id: CallId, request: &CallRequest) -> Result<CallId, Refusal> {
        if !request.formats.iter().any(|(codec, _)| *codec == self.calls[&id].info.codec) {
            return Err(Refusal::NoCommonCodec);
        }
        // A radio has one leg in a call. An older one, or an invitation that crossed this request, gives way.
        self.release(cx, id, request.radio);
        self.set_party(id, request.radio, Some(Party::Coming { failures: 0 }));
        self.review(cx, id);
        Ok(id)
    }

    /// Starts a call. Only a broadcast can find one running, and ends it.
    fn open(&mut self, cx: &mut Shared, group: GroupId, request: &CallRequest) -> Result<(CallId, Admission), Refusal> {
        let rules = &cx.fleet.groups[&group];
        let offered = |wanted| request.formats.iter().find(|(codec, _)| codec == wanted);
        let (codec, format) = rules.codecs.iter().find_map(offered).ok_or(Refusal::NoCommonCodec)?.clone();
        let state = self.groups.entry(group.clone()).or_default();
        let alarm = state.alarm.as_ref();
        let urgency = alarm.map_or(Urgency::Normal, |alarm| alarm.urgency).max(request.change.raise);
        let raised_by = alarm.and_then(|alarm| alarm.raisers.first().cloned());
        let call_type = CallType { urgency, broadcast: request.broadcast && urgency == Urgency::Normal };
        if let Some(running) = state.call {
            self.end(cx, running, CallEnd::Broadcast);
        }
        let rules = &cx.fleet.groups[&group];
        let floor = Policy {
            dual: rules.on_override == OnOverride::Dual,
            timers: cx.settings.floor,
            talk_limit: rules.talk_limit,
            hang_time: rules.hang_time,
            queue_depth: rules.queue_depth,
            queue_timeout: rules.queue_timeout,
        };
        let policy = RoomPolicy {
            floor,
            talk_warning: rules.talk_warning,
            catch_up_window: cx.settings.catch_up_window,
            duplex: false,
        };
        let lifetime = Lifetime {
            initiator: request.radio,
            max_duration: rules.max_duration,
            warning: rules.duration_warning,
            ends_with_initiator: rules.ends_with_initiator,
            min_participants: rules.min_participants,
        };
        let scope = Scope::Group(group.clone(), rules.mode);
        let (id, plane) = self.open_room(cx, policy, call_type);
        let info =
            Arc::new(CallInfo { id, scope, caller: request.user.clone(), call_type, raised_by, plane, codec, format });
        let state = self.groups.entry(group).or_default();
        state.call = Some(id);
        let mut roster = Roster::default();
        for &radio in state.affiliated.iter().filter(|_| info.invites_members()).chain([&request.radio]) {
            roster.set(radio, Some(Party::Coming { failures: 0 }));
        }
        let alone = roster.legs() == 1;
        self.calls.insert(
            id,
            Call { info, roster, started: false, expected: 0, had_company: false, lifetime, waiting: None },
        );
        self.review(cx, id);
        Ok((id, Admission::Starts { alone }))
    }

    /// On the plane that has the fewest calls.
    fn open_room(&mut self, cx: &mut Shared, policy: RoomPolicy, call_type: CallType) -> (CallId, PlaneIndex) {
        let plane =
            PlaneIndex((0..self.calls_per_plane.len()).min_by_key(|&plane| self.calls_per_plane[plane]).unwrap_or(0));
        self.calls_per_plane[plane.0] += 1;
        let room = RoomId(self.entropy.token());
        cx.command(plane, Command::Open { room, policy });
        cx.command(plane, Command::Retype { room, call_type });
        (CallId(room.0), plane)
    }

    fn on_entered(&mut self, cx: &mut Shared, id: CallId, radio: RadioId) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.roster.set(radio, Some(Party::Present));
        call.had_company = call.roster.present() > 1;
        if call.waiting.is_some() {
            self.on_private_answer(cx, id, radio);
        } else if !std::mem::replace(&mut call.started, true) {
            let info = &call.info;
            cx.report(Event::CallStarted { call: id, group: info.group().cloned(), user: info.caller.clone() });
            let members = call.roster.iter().filter(|&(member, _)| member != radio);
            cx.down.extend(members.map(|(radio, _)| Down::Invite { radio, call: info.clone(), from_start: true }));
            if call.roster.legs() == 1 {
                self.tell(cx, id, CallNotice::Alone, None);
            } else {
                self.clocks.set((id, Clock::RollCall), cx.now + ROLL_CALL);
            }
            self.start_clocks(cx, id);
        }
    }

    fn on_departed(
        &mut self,
        cx: &mut Shared,
        id: CallId,
        radio: RadioId,
        reason: Departure,
        refusal: Option<Refusal>,
    ) {
        let Some(call) = self.calls.get(&id) else { return };
        if let Scope::Private(private) = call.info.scope {
            // A user who declines on one radio declines on all.
            let is_final = reason == Departure::Chose && !private.first_to_answer;
            return self.on_private_departure(cx, id, radio, refusal, is_final);
        }
        let failures = match call.roster.get(radio) {
            _ if !call.started => return self.end(cx, id, CallEnd::EveryoneLeft),
            Some(Party::Coming { failures }) => failures.saturating_add(1),
            Some(Party::Present) => 0,
            Some(Party::Missing { .. } | Party::Gone) | None => return,
        };
        let party = match reason {
            _ if !call.info.invites_members() => None,
            Departure::Chose => Some(Party::Gone),
            Departure::Unavailable | Departure::Unable => Some(Party::Missing { failures }),
        };
        self.set_party(id, radio, party);
        if party.is_some() && reason == Departure::Unavailable {
            self.retries.set(
                (id, radio),
                cx.now + FIRST_RETRY.saturating_mul(2u32.saturating_pow(failures)).min(LONGEST_RETRY),
            );
        }
        self.review(cx, id);
    }

    /// Late entry (§10.1.1.4.6).
    fn invite(&mut self, cx: &mut Shared, id: CallId, radio: RadioId) {
        let Some(call) = self.calls.get(&id).filter(|call| call.info.invites_members()) else { return };
        let failures = match call.roster.get(radio) {
            None => 0,
            Some(Party::Missing { failures }) => failures,
            Some(Party::Coming { .. } | Party::Present | Party::Gone) => return,
        };
        cx.down.push_back(Down::Invite { radio, call: call.info.clone(), from_start: false });
        self.set_party(id, radio, Some(Party::Coming { failures }));
        self.review(cx, id);
    }

    fn release(&mut self, cx: &mut Shared, id: CallId, radio: RadioId) {
        if self.set_party(id, radio, None).is_some_and(Party::has_leg) {
            cx.down.push_back(Down::Release { radio, call: id });
        }
    }

    fn set_party(&mut self, id: CallId, radio: RadioId, party: Option<Party>) -> Option<Party> {
        self.retries.clear((id, radio));
        self.calls.get_mut(&id)?.roster.set(radio, party)
    }

    /// Acts on a change in who is there.
    fn review(&mut self, cx: &mut Shared, id: CallId) {
        if let Some(reason) = self.calls.contains_key(&id).then(|| self.reason_to_end(id)).flatten() {
            return self.end(cx, id, reason);
        }
        let Some(call) = self.calls.get_mut(&id) else { return };
        let (legs, present) = (call.roster.legs(), call.roster.present());
        if std::mem::replace(&mut call.expected, legs) != legs {
            cx.command(call.info.plane, Command::Expect { room: RoomId(id.0), legs });
        }
        if std::mem::replace(&mut call.had_company, present > 1) && present == 1 {
            self.tell(cx, id, CallNotice::Alone, None);
        }
    }
}
