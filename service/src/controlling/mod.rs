//! The controlling role: it owns the groups and their calls (§6.3.3, §10.1).

mod acknowledgement;
mod admission;
mod attention;
mod capacity;
mod lifetime;
mod members;
mod moving;
mod opening;
mod private;
mod queue;
mod renewal;
mod replica;
mod roster;
mod state;
mod status;
mod staying;
mod urgency;
mod views;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use sip::{Deadlines, Entropy, SessionId};

use crate::fleet::{GroupId, OrganizationId, UserId};
use crate::messages::{CallInfo, Down, Manner, Notice, RadioId, Refusal, Subject, Up};
use crate::priority::Judgement;
use crate::{CallEnd, CallId, PlaneIndex, Shared, Topology};
use acknowledgement::Waiting;
pub(crate) use admission::check_member;
use capacity::Ledger;
use lifetime::{Clock, Lifetime};
use queue::Queue;
use roster::Roster;
use urgency::{Alarm, AlarmTimeouts, Asker};

pub(crate) struct Controlling {
    pub entropy: Entropy,
    groups: BTreeMap<GroupId, GroupState>,
    calls: BTreeMap<CallId, Call>,
    /// The calls whose callers have no answer yet, by the caller's session.
    unanswered: BTreeMap<SessionId, CallId>,
    /// When to invite a member again.
    retries: Deadlines<(CallId, RadioId)>,
    clocks: Deadlines<(CallId, Clock)>,
    alarm_timeouts: AlarmTimeouts,
    ledger: Ledger,
    queue: Queue,
    /// The calls that have more invitations to send, in turn, and how.
    inviting: VecDeque<(CallId, Manner)>,
    /// The calls that have no room for some members.
    crowded: BTreeSet<CallId>,
    /// Capacity has come free, or the order of those who want it has changed.
    must_reallocate: bool,
    /// The watched calls whose participants have changed.
    unreported: BTreeSet<CallId>,
    /// Where radios have pre-established sessions.
    prepared: HashMap<RadioId, PlaneIndex>,
    calls_per_plane: Vec<usize>,
    affiliations: usize,
}

#[derive(Default)]
struct GroupState {
    affiliated: BTreeMap<RadioId, UserId>,
    /// The phones that have dialled in, and the plane that their lines are on.
    staying: BTreeSet<RadioId>,
    home: Option<PlaneIndex>,
    call: Option<CallId>,
    alarm: Option<Alarm>,
    /// At most one for each member. It outlasts the member's sign-in.
    alerts: BTreeMap<UserId, Arc<Notice>>,
    /// For each user who has an alert, or has declared the alarm.
    marks: BTreeMap<UserId, attention::Mark>,
    /// Those who have declared the alarm only by talking in the emergency state.
    implied: BTreeSet<UserId>,
}

struct Call {
    info: Arc<CallInfo>,
    judgement: Judgement,
    /// Whose budget it counts against.
    owner: Option<OrganizationId>,
    opened: Instant,
    roster: Roster,
    /// Its caller has been admitted and has media, or its wait is over.
    started: bool,
    /// The number of legs that the room was last told to expect.
    expected: usize,
    /// More than one was present when it was last looked at.
    had_company: bool,
    lifetime: Lifetime,
    waiting: Option<Waiting>,
    /// It began with a wait for acknowledgements.
    is_acknowledged: bool,
    /// The latest to have had the floor, or else the caller.
    talker: RadioId,
    /// Those of a new call whose turn to be invited has not come.
    uninvited: BTreeSet<RadioId>,
    /// The radios that have yet to be told that they are left out.
    untold: Vec<RadioId>,
    /// The talker who was last told how many are left out, and that number.
    told: Option<(RadioId, usize)>,
    is_watched: bool,
    /// It goes on at another node once nobody talks.
    is_retiring: bool,
}

impl Controlling {
    pub(crate) fn new(entropy: Entropy, topology: &Topology) -> Self {
        Self {
            entropy,
            groups: BTreeMap::new(),
            calls: BTreeMap::new(),
            unanswered: BTreeMap::new(),
            retries: Deadlines::default(),
            clocks: Deadlines::default(),
            alarm_timeouts: AlarmTimeouts::new(),
            ledger: Ledger::default(),
            queue: Queue::default(),
            inviting: VecDeque::new(),
            crowded: BTreeSet::new(),
            must_reallocate: false,
            unreported: BTreeSet::new(),
            prepared: HashMap::new(),
            calls_per_plane: vec![0; topology.port_sets.len()],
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
            Up::Affiliated { group, radio, user } => self.on_affiliated(cx, &group, radio, user),
            Up::Deaffiliated { group, radio } => self.on_deaffiliated(cx, &group, radio),
            Up::Available { group, radio } => self.on_available(cx, &group, radio),
            Up::Call(request) => self.on_request(cx, request),
            Up::Cancelled { session } => {
                self.dequeue(session);
                if let Some(&call) = self.unanswered.get(&session) {
                    self.end(cx, call, CallEnd::HungUp);
                }
            }
            Up::Dial { session, user, group } => {
                let verdict = self.on_dial(cx, &user, &group);
                cx.down.push_back(Down::Dialled { session, verdict });
            }
            Up::Stay { group, radio, stays } => self.on_stay(cx, &group, radio, stays),
            Up::Ringing { call } => self.on_ringing(cx, call),
            Up::Change { ticket, radio, user, group, change } => {
                let group = self.group_of_change(cx, group, &user, &change);
                let verdict = admission::check_member(&cx.fleet, &group, &user)
                    .map_err(Refusal::from)
                    .and_then(|_| self.check_change(cx, &group, &user, &change));
                let alarm = self.groups.get(&group).and_then(|state| state.alarm.as_ref());
                if change.cancel.is_some() && alarm.is_some_and(|alarm| !alarm.raisers.contains(&user)) {
                    cx.down.push_back(Down::ForOthers { ticket });
                }
                cx.down.push_back(Down::Verdict { ticket, verdict: verdict.clone() });
                if verdict.is_ok() {
                    self.apply_change(cx, &group, Asker { user: &user, radio, is_unaware: change.is_unasked }, &change);
                }
            }
            Up::ChangePrivate { call, radio, user, urgency } => self.change_private(cx, call, radio, user, urgency),
            Up::Hazard { group, user, hazard } => self.raise_hazard_alert(cx, &group, &user, hazard),
            Up::OpenAlert { group, location } => self.raise_open_alert(cx, &group, location),
            Up::Inquiry { ticket, radio, user, selected, inquiry } => {
                let verdict = self.on_inquiry(cx, radio, &user, selected, inquiry);
                cx.down.push_front(Down::Verdict { ticket, verdict });
            }
            Up::Watch { ticket, user, call } => {
                let verdict = self.watch(cx, &user, call).map_err(Refusal::from);
                if verdict.is_ok() {
                    self.report_participants(cx, call);
                }
                cx.down.push_back(Down::Verdict { ticket, verdict });
            }
            Up::Reconsider(subject) => self.reconsider(cx, &subject),
            Up::Granted { call: id, radio } => {
                if let Some(call) = self.calls.get_mut(&id) {
                    call.talker = radio;
                    self.tell_of_excluded(cx, id);
                }
            }
            Up::Prepared { radio, plane: Some(plane) } => drop(self.prepared.insert(radio, plane)),
            Up::Prepared { radio, plane: None } => drop(self.prepared.remove(&radio)),
            Up::Entered { call, radio } => self.on_entered(cx, call, radio),
            Up::Departed { call, radio, reason, refusal } => self.on_departed(cx, call, radio, reason, refusal),
        }
    }

    /// Work that waits until both roles agree on who is where. Returns whether there was any.
    pub(crate) fn follow_up(&mut self, cx: &mut Shared) -> bool {
        if std::mem::take(&mut self.must_reallocate) {
            self.reallocate(cx);
        } else if let Some(call) = self.unreported.pop_first() {
            self.report_participants(cx, call);
        } else {
            return false;
        }
        true
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        self.invite_more(cx);
        self.expire_alarms(cx);
        self.expire_queue(cx);
        while let Some((call, clock)) = self.clocks.pop_due(cx.now) {
            self.on_clock(cx, call, clock);
        }
        while let Some((call, radio)) = self.retries.pop_due(cx.now) {
            self.invite(cx, call, radio)
        }
    }

    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let invitations = self.inviting.front().map(|_| now);
        let alarm = self.alarm_timeouts.first().map(|(until, _)| *until);
        [self.retries.next(), self.clocks.next(), self.queue.poll_timeout(), alarm, invitations]
            .into_iter()
            .flatten()
            .min()
    }

    fn reconsider(&mut self, cx: &mut Shared, subject: &Subject) {
        let is_affected = |call: &&Call| match subject {
            Subject::User(user) => call.info.caller == *user,
            Subject::Group(group) => call.info.group() == Some(group),
            Subject::Everybody => true,
        };
        for id in self.calls.values().filter(is_affected).map(|call| call.info.id).collect::<Vec<_>>() {
            self.refresh(cx, id);
        }
        self.must_reallocate = true;
    }

    /// After a change of a call's type, or of what its priority rests on.
    fn refresh(&mut self, cx: &mut Shared, id: CallId) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.judgement = cx.judge(call.info.case(None));
        cx.down.extend(call.roster.with_legs().map(|radio| Down::Refresh { radio, call: call.info.clone() }));
        self.must_reallocate = true;
    }

    /// The user of a radio in a group call.
    fn user_in(&self, call: &Call, radio: RadioId) -> Option<&UserId> {
        self.groups.get(call.info.group()?)?.affiliated.get(&radio)
    }
}
