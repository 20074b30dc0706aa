//! A radio's leg in a call, from its invitation to its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::{DenyCause, Indicator, Standing, Urgency};
use media::plane::{Command, Entry, FloorChange, LegId, LegSpec, RoomId, Seat, Speaker};
use sip::body::{CallNotice, Info, ReleaseReason};
use sip::mcptt::{self, Preemption, Warning};
use sip::{EndReason, Flow, Response, SessionId};

use super::Participating;
use super::media::{leg_id, session_id};
use crate::fleet::GroupMode;
use crate::fleet::{GroupId, UserId};
use crate::messages::Scope;
use crate::messages::{CallInfo, Departure, Manner, RadioId, Refusal, Up};
use crate::priority::{Case, Class, Priority};
use crate::{CallId, Event, Output, Shared, Wait};

/// An invitation that has had no response for this long is made afresh when its radio signs in again.
pub(super) const STALE_INVITATION: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Leg {
    pub radio: RadioId,
    pub call: Arc<CallInfo>,
    pub state: LegState,
    /// Of the call, for this radio's user.
    pub priority: Priority,
    pub talks_since: Option<Instant>,
    /// In the floor's queue.
    pub place: Option<u8>,
    /// Why it is being ended, if it gives way to another call.
    pub preemption: Option<Preemption>,
    manner: Manner,
    added_at: Instant,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum LegState {
    /// `unheard_since` until the radio rings.
    Pending {
        entry: Entry,
        unheard_since: Option<Instant>,
    },
    InRoom,
}

/// The Contact that names a call (§4.5).
pub(super) fn session_identity(call: CallId, flow: Flow) -> String {
    mcptt::contact("mcptt", flow, format_args!(";gr={call}")) + ";isfocus"
}

impl Participating {
    pub(super) fn add_leg(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        radio: RadioId,
        call: Arc<CallInfo>,
        entry: Entry,
        manner: Manner,
    ) {
        self.trace_dialog(cx, call.id, session);
        self.radios[radio].legs.push((call.id, session));
        let entry =
            if call.is_overheard(&self.radios[radio].user) { Entry::Requesting(Indicator::NORMAL) } else { entry };
        self.close_unwanted_taps(cx);
        self.open_taps(cx, &call);
        let (state, priority) =
            (LegState::Pending { entry, unheard_since: Some(cx.now) }, self.priority_at(cx, radio, &call));
        self.legs.insert(
            session,
            Leg {
                radio,
                call,
                state,
                priority,
                talks_since: None,
                place: None,
                preemption: None,
                manner,
                added_at: cx.now,
            },
        );
    }

    /// Puts a pending leg in its room: a new one with `spec`, or else a parked one.
    pub(super) fn enter(&mut self, cx: &mut Shared, session: SessionId, spec: Option<Box<LegSpec>>) {
        let Some(leg) = self.legs.get_mut(session) else { return };
        let LegState::Pending { entry, .. } = std::mem::replace(&mut leg.state, LegState::InRoom) else { return };
        let Leg { radio, ref call, added_at, .. } = self.legs[session];
        if entry == Entry::Live && self.radios[radio].user != call.caller && call.group().is_some() {
            cx.output.push_back(Output::Waited(Wait::LateEntry, added_at));
        }
        let (room, leg, seat) = (RoomId(call.id.0), leg_id(session), self.seat(cx, session));
        let command = match spec {
            Some(spec) => Command::Join { room, leg, spec: Box::new(LegSpec { seat, ..*spec }), entry },
            None => Command::Attach { room, leg, seat, entry },
        };
        cx.command(call.plane, command);
        cx.up.push_back(Up::Entered { call: call.id, radio });
        self.note_presence(cx, radio, call, true);
        cx.report_party(&self.radios[radio].user, call, |call, user| Event::Joined { call, user });
        self.follow_bearer(cx, session);
        self.follow_multicast(cx, session);
    }

    pub(super) fn send_seat(&self, cx: &mut Shared, session: SessionId) {
        if let Leg { state: LegState::InRoom, call, .. } = &self.legs[session] {
            cx.command(call.plane, Command::Reseat { leg: leg_id(session), seat: self.seat(cx, session) });
        }
    }

    pub(crate) fn reseat_phones(&self, cx: &mut Shared, group: &GroupId) {
        let legs =
            self.legs.iter().filter(|(_, leg)| leg.call.group() == Some(group) && self.radios[leg.radio].is_phone);
        legs.for_each(|(session, _)| self.send_seat(cx, session));
    }

    fn seat(&self, cx: &Shared, session: SessionId) -> Seat {
        let Leg { radio, call, .. } = &self.legs[session];
        let user = &self.radios[*radio].user;
        let lacks_override = call.group().is_none() && cx.home_of(user).is_some_and(|home| !home.private_override);
        let standing = match call.ambient() {
            Some(_) => Standing { may_talk: call.is_overheard(user), ..Standing::default() },
            None => Standing {
                is_originator: *user == call.caller,
                lacks_override,
                ..self.standing(cx, user, call.group())
            },
        };
        Seat {
            identity: cx.identity(user),
            standing,
            location: cx
                .shown_position(user)
                .and_then(|it| Some(Box::new((it.location.octets(), cx.current_until(it)?)))),
            shares_location: !cx.hides_location(user),
            is_discreet: false,
            trust: call
                .group()
                .filter(|_| self.media.get(session).is_some_and(|media| media.is_phone))
                .and_then(|group| cx.trust(user, group).map(Box::new)),
            hears: call.group().map(|group| cx.fleet.hears(user, group)).unwrap_or_default(),
            speaker: Some(Speaker {
                user: user.into(),
                // A private call would show in the history of the user who is heard.
                group: call.group().map(Into::into).or(call.ambient().map(|_| "(ambient)".into())),
                is_recorded: cx.fleet.users[user].record || call.group().is_some_and(|id| cx.fleet.groups[id].record),
                is_target: cx.targets.contains(user),
                mikey: call.mikey.clone().map(|mikey| Box::new((mikey, *user == call.caller))),
            }),
        }
    }

    pub(super) fn standing(&self, cx: &Shared, user: &UserId, group: Option<&GroupId>) -> Standing {
        let urgency = if self.in_emergency.contains(user) { Urgency::Emergency } else { Urgency::Normal };
        let priority = cx.judge(Case { user, group, urgency, listener: None }).floor;
        Standing { urgency, ..cx.fleet.standing(user, group, priority) }
    }

    pub(super) fn on_progress(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        if let Some(Leg { state: LegState::Pending { unheard_since, .. }, call, .. }) = self.legs.get_mut(session) {
            *unheard_since = None;
            cx.up.extend((response.status == 180).then_some(Up::Ringing { call: call.id }));
        }
    }

    pub(super) fn on_ended(&mut self, cx: &mut Shared, session: SessionId, reason: &EndReason) {
        if self.standbys.contains_key(session) {
            return self.close_standby(cx, session);
        }
        if self.lines.contains_key(session) {
            return self.close_line(cx, session);
        }
        if self.tapped_call(session).is_some() {
            return self.end_tap(cx, session);
        }
        self.abandon(cx, session);
        match reason {
            EndReason::Bye(bye) if Preemption::of(&bye.headers).is_some() => {
                self.depart(cx, session, Departure::Busy, None)
            }
            // An invitation that a partition has held up can come after the one that counts.
            EndReason::Bye(bye) if cx.has_just_healed() && bye.headers.get("Reason") == Some(mcptt::REPLACED) => {
                self.depart(cx, session, Departure::Unavailable, None)
            }
            EndReason::Bye(_) | EndReason::Cancelled => self.depart(cx, session, Departure::Chose, None),
            EndReason::Lost => self.depart(cx, session, Departure::Unavailable, None),
            EndReason::Refused(response) => self.on_invitation_refused(cx, session, response),
        }
    }

    fn on_invitation_refused(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        let Some(&Leg { radio, priority, manner, .. }) = self.legs.get(session) else { return };
        let (is_phone, core) = (
            self.radios[radio].is_phone,
            self.radios[radio].binding.served.as_ref().map(|_| cx.cores.route(self.radios[radio].binding.flow)),
        );
        if let Some(core) = core.filter(|_| response.status == 503 && cx.cores.count_up() > 1 && !manner.is_retry) {
            self.on_core_state(cx, core, false);
            return self.invite_again(cx, session);
        }
        // TS 22.179 §5.5. A radio that stays busy loses no more ordinary calls for it.
        let may_insist = response.status == 486
            && !is_phone
            && self.legs[session].call.ambient().is_none()
            && (!manner.is_retry || priority.class > Class::Normal);
        if may_insist && self.free_a_line(cx, radio, priority) {
            return self.invite_again(cx, session);
        } else if may_insist {
            cx.ask_for_line(&self.radios[radio].user, self.radios[radio].binding.name(), priority);
        }
        let departure = match response.status {
            _ if mcptt::warning_code(&response.headers) == Some(Warning::DECLINED.code) => Departure::Chose,
            603 => Departure::Chose,
            // A phone's user declines with these too.
            486 | 600 if is_phone => Departure::Chose,
            408 | 480 | 486 | 487 | 491 | 500 | 503 | 504 | 600 => Departure::Unavailable,
            _ => Departure::Unable,
        };
        // Other statuses would speak of our own INVITE, or challenge the caller.
        let is_told =
            matches!(response.status, 480 | 486 | 488 | 603) && !self.hides_refusals(cx, &self.radios[radio].user);
        let refusal = is_told
            .then(|| Refusal::ByCallee { status: response.status, warning: mcptt::warning_text(&response.headers) });
        self.depart_with(cx, session, departure, Some(format!("{} {}", response.status, response.reason())), refusal);
    }

    pub(super) fn invite_again(&mut self, cx: &mut Shared, session: SessionId) {
        if let Some(Leg { radio, call, manner, .. }) = self.remove_leg(cx, session) {
            self.send_invitation(cx, radio, call, Manner { is_retry: true, ..manner });
        }
    }

    /// After a REGISTER, with the old and new flow if the radio has moved or restarted.
    pub(super) fn check_leg(&mut self, cx: &mut Shared, session: SessionId, moved: Option<(Flow, Flow)>) {
        let state = self.legs.get(session).filter(|_| !self.is_lasting(session)).map(|leg| leg.state);
        match (state.unwrap_or(LegState::InRoom), moved, self.agent.flow(session)) {
            (LegState::InRoom, Some((old, new)), Some(flow)) => {
                self.agent.probe(cx.now, session, if flow == old { new } else { flow })
            }
            (LegState::Pending { unheard_since, .. }, ..)
                if moved.is_some() || unheard_since.is_some_and(|since| since + STALE_INVITATION <= cx.now) =>
            {
                self.depart(cx, session, Departure::Unavailable, None);
            }
            _ => {}
        }
    }

    pub(super) fn probe_leg(&mut self, cx: &mut Shared, radio: RadioId, call: CallId) {
        if let Some(session) = self.session_of(radio, call) {
            self.check_leg(cx, session, self.agent.flow(session).map(|flow| (flow, flow)));
        }
    }

    fn note_presence(&self, cx: &mut Shared, radio: RadioId, call: &CallInfo, is_present: bool) {
        if let Scope::Group(group, GroupMode::Chat) = &call.scope
            && cx.cluster.is_some()
        {
            cx.note_presence(group, &self.radios[radio].user, self.radios[radio].binding.name(), is_present);
        }
    }

    pub(super) fn session_of(&mut self, radio: RadioId, call: CallId) -> Option<SessionId> {
        self.radios.get_mut(radio)?.legs.iter().find(|(of, _)| *of == call).map(|&(_, session)| session)
    }

    /// Only to a radio that has said that it takes INFO.
    pub(super) fn tell(&mut self, cx: &Shared, radio: RadioId, call: CallId, notice: CallNotice) {
        if let Some(session) = self.session_of(radio, call) {
            self.agent.inform(cx.now, session, Info { notice: Some(notice), ..Info::default() }.to_part());
        }
    }

    pub(super) fn set_farewell(&mut self, radio: RadioId, call: CallId, reason: ReleaseReason) {
        if let Some(session) =
            self.session_of(radio, call).filter(|&session| !self.is_lasting(session) && !self.media[session].is_phone)
        {
            self.agent.set_farewell(session, Info { release_reason: Some(reason), ..Info::default() }.to_part());
        }
    }

    pub(super) fn release(&mut self, cx: &mut Shared, radio: RadioId, call: CallId, preemption: Option<Preemption>) {
        if let Some(session) = self.session_of(radio, call) {
            self.legs[session].preemption = preemption;
            self.remove_leg(cx, session);
        }
    }

    /// Ends a leg from the radio's side. `cause` says why a member was not reached.
    pub(super) fn depart(&mut self, cx: &mut Shared, session: SessionId, reason: Departure, cause: Option<String>) {
        self.depart_with(cx, session, reason, cause, None);
    }

    fn depart_with(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        reason: Departure,
        cause: Option<String>,
        refusal: Option<Refusal>,
    ) {
        let Some(Leg { radio, call, .. }) = self.remove_leg(cx, session) else { return };
        if reason == Departure::Chose {
            self.note_presence(cx, radio, &call, false);
        }
        if let Some(cause) = cause {
            cx.report_party(&self.radios[radio].user, &call, |call, user| Event::NotReached { call, user, cause });
        }
        cx.up.push_back(Up::Departed { call: call.id, radio, reason, refusal });
    }

    pub(crate) fn on_floor_change(&mut self, cx: &mut Shared, leg: LegId, change: FloorChange) {
        let session = session_id(leg);
        let Some(Leg { radio, call, talks_since, .. }) = self.legs.get_mut(session) else { return };
        let user = self.radios[*radio].user.clone();
        cx.report(Event::Floor { call: call.id, group: call.group().cloned(), user, change });
        match change {
            FloorChange::Granted { .. } => {
                *talks_since = Some(cx.now);
                cx.up.push_back(Up::Granted { call: call.id, radio: *radio });
                self.on_granted(cx, session);
            }
            FloorChange::Ended => *talks_since = None,
            FloorChange::Denied(DenyCause::NO_RESOURCES) => {
                let (radio, call) = (*radio, call.id);
                self.tell(cx, radio, call, CallNotice::NoOverride);
            }
            FloorChange::Denied(_) | FloorChange::Queued { .. } | FloorChange::Revoked(_) => {}
        }
    }

    pub(crate) fn on_waiting_for_floor(&mut self, leg: LegId, place: Option<u8>) {
        self.legs.get_mut(session_id(leg)).into_iter().for_each(|leg| leg.place = place);
    }

    fn remove_leg(&mut self, cx: &mut Shared, session: SessionId) -> Option<Leg> {
        let leg = self.legs.remove(session)?;
        self.bearers.release(cx, session);
        let radio = &mut self.radios[leg.radio];
        radio.legs.retain(|&(_, other)| other != session);
        if let LegState::InRoom = leg.state {
            cx.command(leg.call.plane, Command::Leave { leg: leg_id(session) });
            cx.report_party(&radio.user, &leg.call, |call, user| Event::Left { call, user });
            if leg.preemption != Some(Preemption::Busy) {
                self.announce_available(cx, leg.radio, leg.call.group());
            }
        }
        self.leave_multicast(cx, session);
        if self.standbys.contains_key(session) {
            self.disconnect(cx, session, &leg);
        } else if !self.lines.contains_key(session) {
            leg.preemption.into_iter().for_each(|preemption| self.agent.set_reason(session, preemption.reason()));
            self.close_media(cx, session);
        }
        self.close_unwanted_taps(cx);
        Some(leg)
    }
}
