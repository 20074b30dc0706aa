//! The talk key, and the floor of the call that it is held for.

use std::time::Instant;

use floor::participant::Notice;
use floor::{CallType, Rank, Urgency};
use media::amr::Frame;
use sip::body::{Fix, Info};
use sip::{Headers, Response, SessionId};

use super::{Call, Calls, State};
use crate::line::Line;
use crate::urgency::declaring;
use crate::{Event, Failure, Group, Relayed, Shared, is_private};

/// Two seconds of speech.
const PROBE_FRAMES: u32 = 100;

/// The talk key, while it is held and the request lives.
pub(super) struct Key {
    pub group: Group,
    pub call_type: CallType,
    /// With 0, the user's own.
    priority: u8,
    pressed: Instant,
    /// Whether a call that ends under this press is started once more.
    pub may_redial: bool,
    /// The group that it is held for on behalf of another radio.
    relayed: Option<Group>,
}

impl Calls {
    pub(crate) fn press(&mut self, cx: &mut Shared, group: &str, call_type: CallType) {
        let (named, urgency) = (cx.profile.name(group), call_type.urgency);
        let group = cx.provisioned.destination(Some(&named), urgency).unwrap_or(named);
        let group = self.redirect(cx, group);
        if self.is_unseen(&group) && !is_private(&group) {
            // The user takes the floor over.
            self.release_where(cx, |own| *own == group);
            self.tend_microphones(cx);
        }
        if self.keyed(&group).is_none_or(|held| urgency > held.urgency) {
            self.release(cx);
            self.add_key(cx, group, call_type);
        }
    }

    pub(crate) fn relay(&mut self, cx: &mut Shared, group: Group, relayed: Relayed) {
        let call = self.keys.iter().find(|key| key.relayed.as_ref() == Some(&group)).map(|key| key.group.clone());
        match relayed {
            Relayed::Press(Rank { urgency, priority }) => {
                let call = self.resolve(cx, group.clone());
                self.hold(cx, call, CallType { urgency, broadcast: false }, priority, Some(group))
            }
            Relayed::Speak(frame) => self.on_keyed_lines(cx, Some(&group), |cx, line| line.speak(cx, frame)),
            Relayed::Release => self.release_where(cx, |own| call.as_ref() == Some(own)),
        }
    }

    pub(crate) fn add_key(&mut self, cx: &mut Shared, group: Group, call_type: CallType) {
        self.hold(cx, group, call_type, 0, None)
    }

    fn hold(&mut self, cx: &mut Shared, group: Group, call_type: CallType, priority: u8, relayed: Option<Group>) {
        if self.keyed(&group).is_some() {
            return;
        }
        let urgency = call_type.urgency;
        self.keys.push(Key { group: group.clone(), call_type, priority, pressed: cx.now, may_redial: true, relayed });
        // A request that is still waiting, perhaps for capacity, must not hold up a more urgent one.
        let mut overtaken = None;
        while let Some(line) =
            self.find(|call| call.group == group && call.state.request().is_some_and(|it| it.urgency < urgency))
        {
            overtaken = self.calls[line].as_ref().and_then(|call| call.state.request()).cloned();
            self.hang_up(cx, line);
        }
        // A broadcast is a call of its own. The server ends the one that runs, if it allows the broadcast.
        let Some(line) = self.find(|call| call.group == group).filter(|_| !call_type.broadcast) else {
            return match overtaken {
                Some(request) => self.send_invite(cx, group, super::Dialled { urgency, broadcast: false, ..request }),
                None => self.dial(cx, group, urgency),
            };
        };
        // A press answers a call that rings.
        self.accept(cx, line);
        let known = cx.urgent_state(&group);
        if let Some(call) = &mut self.calls[line]
            && urgency > call.declared()
            && (urgency > known.urgency || urgency == known.urgency && !known.is_ours)
        {
            call.retype(cx, urgency, declaring(Info::default(), urgency));
        }
        self.on_line(cx, line, |cx, _, line| line.floor.press(cx.now, priority, urgency.indicator(), false));
    }

    /// §11.1.1.2.1.4.
    pub(crate) fn cancel_emergency(&mut self, cx: &mut Shared, name: &str) {
        match self.calls.iter_mut().flatten().find(|call| *call.group == *name && matches!(call.state, State::Up(_))) {
            Some(call) => call.retype(cx, Urgency::Normal, Info { emergency: Some(false), ..Info::default() }),
            None => {
                let failure = Failure { status: 481, cause: "there is no such call".into() };
                cx.events.push_back(Event::Refused { group: name.into(), failure });
            }
        }
    }

    pub(crate) fn on_upgrade_refused(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        let Some(number) = self.find(|call| call.session == session) else { return };
        // The call is over, and its Disconnect has yet to come.
        if response.status == 404 && self.is_on_standby(number) {
            return self.abandon(cx, number);
        }
        if let Some(call) = &mut self.calls[number] {
            call.asked = None;
            cx.events.push_back(Event::Refused { group: call.group.clone(), failure: Failure::of(response) });
        }
    }

    pub(crate) fn revoke(&mut self, cx: &mut Shared, group: &str) {
        let group = self.resolve(cx, cx.profile.name(group));
        if let Some(number) = self.find(|call| call.group == group) {
            self.on_line(cx, number, |cx, _, line| line.floor.revoke_talker(cx.now));
        }
    }

    pub(crate) fn release(&mut self, cx: &mut Shared) {
        let kept = self.keys.iter().filter(|key| key.relayed.is_some() || self.is_unseen(&key.group));
        let kept = Vec::from_iter(kept.map(|key| key.group.clone()));
        self.release_where(cx, |group| !kept.contains(group));
    }

    fn release_where(&mut self, cx: &mut Shared, is_released: impl Fn(&Group) -> bool) {
        for group in Vec::from_iter(self.keys.iter().rev().map(|key| key.group.clone()).filter(is_released)) {
            if let Some(number) = self.find(|call| call.group == group) {
                self.on_line(cx, number, |cx, _, line| line.floor.release(cx.now));
            }
            self.drop_key(&group);
        }
    }

    pub(super) fn drop_key(&mut self, group: &Group) {
        self.keys.retain(|key| key.group != *group);
    }

    pub(crate) fn ask_position(&mut self, cx: &mut Shared) {
        self.on_keyed_lines(cx, None, |cx, line| line.floor.ask_position(cx.now));
    }

    pub(crate) fn speak(&mut self, cx: &mut Shared, frame: Frame) {
        self.on_keyed_lines(cx, None, |cx, line| line.speak(cx, frame));
        // No other node takes a private call over, so nothing else would tell its talker that its server has died.
        for call in self.calls.iter_mut().flatten().filter(|call| is_private(&call.group)) {
            if let State::Up(line) = &call.state
                && line.floor.has_permission()
                && line.spoken_frames.is_multiple_of(PROBE_FRAMES)
            {
                cx.agent.probe(cx.now, call.session, cx.flow);
            }
        }
    }

    pub(super) fn keyed(&self, group: &Group) -> Option<CallType> {
        self.keys.iter().find(|key| key.group == *group).map(|key| key.call_type)
    }

    /// Sends the first keep-alives, and brings the floor in line with the key.
    pub(super) fn start_line(&mut self, cx: &mut Shared, number: usize, asked_implicitly: bool) {
        let key = self.calls[number].as_ref().and_then(|call| self.keys.iter().find(|key| key.group == call.group));
        let (urgency, priority) = (key.map(|key| key.call_type.urgency), key.map_or(0, |key| key.priority));
        self.on_line(cx, number, |cx, _, line| {
            line.handle_timeout(cx);
            if urgency.is_some() || asked_implicitly {
                line.floor.press(cx.now, priority, urgency.unwrap_or_default().indicator(), asked_implicitly);
            }
        });
    }

    fn on_keyed_lines(&mut self, cx: &mut Shared, relayed: Option<&Group>, act: impl Fn(&mut Shared, &mut Line)) {
        // From the last, since acting can end a key.
        for place in (0..self.keys.len()).rev() {
            let key = self.keys.get(place).filter(|key| key.relayed.as_ref() == relayed);
            if let Some(number) = key.and_then(|key| self.find(|call| call.group == key.group)) {
                self.on_line(cx, number, |cx, _, line| act(cx, line));
            }
        }
    }

    /// Acts on a call that is up, and passes on what its floor has to say.
    pub(super) fn on_line(&mut self, cx: &mut Shared, number: usize, act: impl FnOnce(&mut Shared, &Group, &mut Line)) {
        let Some(Call { group, session, state: State::Up(line), .. }) = &mut self.calls[number] else { return };
        act(cx, group, line);
        // A press can end for another reason than the key, such as a refused broadcast.
        if self.keys.iter().all(|key| key.group != *group) {
            line.floor.release(cx.now);
        }
        if !line.floor.has_permission() {
            line.finish_talkburst(cx, group);
        }
        let mut is_unanswered = false;
        while let Some(notice) = line.poll_notice(cx) {
            let mut waited = None;
            match (&notice, self.keys.iter_mut().find(|key| key.group == *group)) {
                (Notice::Granted { .. }, Some(key)) => (waited, key.may_redial) = (Some(cx.now - key.pressed), false),
                (Notice::Denied(_) | Notice::Revoked(_) | Notice::NoAnswer, Some(_)) => {
                    self.keys.retain(|key| key.group != *group)
                }
                _ => {}
            }
            is_unanswered |= notice == Notice::NoAnswer;
            cx.events.push_back(Event::Floor { group: group.clone(), notice, waited });
        }
        // Perhaps the server has restarted, and no longer knows this call.
        if is_unanswered {
            cx.agent.probe(cx.now, *session, cx.flow);
            if self.is_on_standby(number) {
                self.abandon(cx, number);
            }
        }
    }
}

impl Call {
    /// The urgency that this radio has asked for, and has no answer to yet.
    pub(super) fn declared(&self) -> Urgency {
        self.asked.or(self.state.request().map(|request| request.urgency)).unwrap_or_default()
    }

    fn retype(&mut self, cx: &mut Shared, urgency: Urgency, indicators: Info) {
        self.asked = Some(urgency);
        let mut headers = Headers::default();
        headers.push("Resource-Priority", urgency.resource_priority());
        let request_uri = (!is_private(&self.group)).then(|| cx.profile.uri(&self.group));
        let info = Info { request_uri, client_id: Some(cx.client_id.clone()), ..indicators };
        let location = cx.current_fix().filter(|_| urgency > Urgency::Normal).map(Fix::to_part);
        cx.agent.modify(cx.now, self.session, headers, [info.to_part()].into_iter().chain(location).collect());
    }
}
