//! Calls that come to this radio (§10.1.1.2.1.2, §11.1.1.2.1.2).

use floor::Urgency;
use sip::body::{Ambient, Info, SDP};
use sip::mcptt::{self, Commencement, Warning};
use sip::sdp::{Negotiation, Sdp, SdpError};
use sip::{Incoming, Response};

use super::{Call, Calls, State, answer, contact_uri, details};
use crate::line::Line;
use crate::{AMBIENT, Event, Failure, Shared};

impl Calls {
    pub(crate) fn on_invite(&mut self, cx: &mut Shared, invite: Incoming) {
        let info = Info::parse(invite.part(Info::TYPE)).unwrap_or_default();
        let is_heard = info.ambient == Some(Ambient::Remote) && info.discreet.is_none();
        if is_heard && (cx.is_attended() || self.find(|call| *call.group == *AMBIENT).is_some()) {
            return cx.agent.respond(cx.now, &invite, &Response::new(486));
        }
        let overheard = info.discreet.as_ref().or(info.calling_user.as_ref().filter(|_| info.ambient.is_some()));
        let group = match (&info.calling_group, &info.calling_user) {
            _ if is_heard => AMBIENT.into(),
            _ if let Some(name) = overheard => format!("~{}", cx.profile.name(name)).into(),
            (Some(group), _) => cx.profile.name(group),
            (None, Some(user)) => format!("@{}", cx.profile.name(user)).into(),
            (None, None) => {
                return cx.agent.respond(cx.now, &invite, &cx.agent.explain(488, "this radio takes MCPTT calls only"));
            }
        };
        let identity = contact_uri(&invite.headers);
        let existing = self.find(|call| call.group == group);
        let urgency = Urgency::from_flags(info.emergency, info.imminent_peril);
        // Our own INVITE crossed this one, and will join its call. Otherwise, a new identity means that the old call is over.
        let is_crossed = |call: &Call| match call.state.request() {
            Some(request) => request.private.is_none() || request.urgency >= urgency,
            None => call.identity == identity,
        };
        if self.find(|call| call.group == group && is_crossed(call)).is_some() {
            return cx.agent.respond(cx.now, &invite, &Response::new(491));
        }
        // All who hide their identity go by one name, so this need not be the same caller again.
        if existing.is_some() && group.ends_with(mcptt::ANONYMOUS) && urgency <= cx.urgent_state(&group).urgency {
            return cx.agent.respond(cx.now, &invite, &Response::new(486));
        }
        let line = self.choose_line(cx, |_| false).or(existing.filter(|&line| line < self.on_demand));
        let Some(number) = line.or_else(|| self.choose_line(cx, |other| other < urgency)).filter(|_| !self.closed)
        else {
            return cx.agent.respond(cx.now, &invite, &Response::new(486));
        };
        let unacceptable = |error: SdpError| Failure { status: 488, cause: error.to_string() };
        let agreed = Sdp::parse(invite.part(SDP)).map_err(unacceptable).and_then(|offer| {
            let keys = cx.keys_for_invitation(&info, &offer)?;
            let security = keys.security(cx);
            let mut negotiation = Negotiation::new(&mut cx.agent.entropy, self.ports[number], security);
            let ssrc = cx.agent.entropy.ssrc();
            let agreement = answer(cx, &mut negotiation, ssrc, &invite).map_err(unacceptable)?;
            Ok((keys, negotiation, ssrc, agreement))
        });
        let (keys, negotiation, ssrc, agreement) = match agreed {
            Ok(agreed) => agreed,
            Err(failure) => {
                cx.agent.respond(cx.now, &invite, &cx.agent.explain(failure.status, &failure.cause));
                return cx.events.extend((!is_heard).then_some(Event::CallFailed { group, failure }));
            }
        };
        // A group's call that has moved to another server goes on under the key that is held. Another's broadcast does not.
        let is_anothers = info.broadcast == Some(true) && info.calling_user != Some(cx.profile.uri(&cx.profile.user));
        let held = self.keys.iter().position(|key| key.group == group && info.calling_group.is_some() && !is_anothers);
        let held = held.filter(|_| existing.is_some()).map(|place| self.keys.remove(place));
        if let Some(line) = existing {
            self.calls[line].iter().for_each(|call| cx.agent.set_reason(call.session, mcptt::REPLACED));
            self.hang_up(cx, line);
            cx.events.pop_back_if(|event| held.is_some() && matches!(event, Event::CallEnded { .. }));
        }
        self.keys.extend(held);
        self.displace(cx, number);
        cx.store_urgency(&group, urgency, false);
        if is_heard {
            self.open_ambient(cx, true);
        }
        let silent = invite.headers.get("Alert-Info") == Some(mcptt::NO_TONE);
        let may_ring = info.calling_group.is_none() || urgency == Urgency::Normal;
        let priority = info.call_priority.unwrap_or(0);
        let rings = may_ring && Commencement::of(&invite.headers) == Some(Commencement::Manual);
        let session = cx.agent.open(invite);
        cx.agent.set_contact(session, cx.contact());
        let mut details = details(&group, info, &agreement, &keys);
        (details.invited, details.tone) =
            (true, urgency > Urgency::Normal || cx.profile.setup_tone && !silent && !rings);
        details.answered_by = None;
        if rings {
            cx.agent.proceed(cx.now, session, Response::new(180));
            cx.events.push_back(Event::Ringing { group: group.clone(), caller: Some(details.caller.clone()) });
        }
        let state = State::Ringing(Box::new((agreement, details, keys)));
        (self.calls[number], self.last_line) =
            (Some(Call { identity, priority, ..Call::new(group, session, negotiation, ssrc, state) }), number);
        if !rings {
            self.accept(cx, number);
        }
    }

    pub(crate) fn answer(&mut self, cx: &mut Shared, name: &str) {
        if let Some(line) = self.find(|call| *call.group == *name) {
            self.accept(cx, line);
        }
    }

    /// Answers the call on a line, if it is ringing.
    pub(super) fn accept(&mut self, cx: &mut Shared, number: usize) {
        let Some(Call { session, negotiation, ssrc, state, .. }) = &mut self.calls[number] else { return };
        let State::Ringing(offer) = state else { return };
        cx.agent.accept(
            cx.now,
            *session,
            Response::new(200).with("Recv-Info", mcptt::INFO_PACKAGE).with_parts(&[negotiation.part()]),
        );
        cx.events.push_back(Event::CallStarted(offer.1.clone()));
        *state = State::Up(Box::new(Line::new(cx, number, *ssrc, &offer.0, offer.2.clone())));
        self.start_line(cx, number, false);
    }

    pub(super) fn decline(cx: &mut Shared, call: &Call) {
        let Warning { status, .. } = Warning::DECLINED;
        cx.agent.refuse(cx.now, call.session, cx.agent.explain(status, &Warning::DECLINED.to_string()));
    }
}
