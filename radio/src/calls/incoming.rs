//! Calls that come to this radio (§10.1.1.2.1.2, §11.1.1.2.1.2).

use floor::Urgency;
use sip::body::Info;
use sip::mcptt::{self, Commencement, Warning};
use sip::sdp::Negotiation;
use sip::{Incoming, Response};

use super::{Call, Calls, State, answer, contact_uri, details};
use crate::line::Line;
use crate::{Event, Failure, Shared};

impl Calls {
    pub(crate) fn on_invite(&mut self, cx: &mut Shared, invite: Incoming) {
        let info = Info::parse(invite.part(Info::TYPE)).unwrap_or_default();
        let group = match (&info.calling_group, &info.calling_user) {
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
        let mut negotiation = Negotiation::new(&mut cx.agent.entropy, self.ports[number], cx.profile.security);
        let ssrc = cx.agent.entropy.ssrc();
        let agreement = match answer(cx, &mut negotiation, ssrc, &invite) {
            Ok(agreement) => agreement,
            Err(error) => {
                let cause = error.to_string();
                cx.agent.respond(cx.now, &invite, &cx.agent.explain(488, &cause));
                return cx.events.push_back(Event::CallFailed { group, failure: Failure { status: 488, cause } });
            }
        };
        existing.into_iter().for_each(|line| self.hang_up(cx, line));
        self.displace(cx, number);
        cx.store_urgency(&group, urgency, false);
        let silent = invite.headers.get("Alert-Info") == Some(mcptt::NO_TONE);
        let may_ring = info.calling_group.is_none() || urgency == Urgency::Normal;
        let priority = info.call_priority.unwrap_or(0);
        let rings = may_ring && Commencement::of(&invite.headers) == Some(Commencement::Manual);
        let session = cx.agent.open(invite);
        cx.agent.set_contact(session, cx.contact());
        let mut details = details(&group, info, &agreement);
        (details.invited, details.tone) =
            (true, urgency > Urgency::Normal || cx.profile.setup_tone && !silent && !rings);
        details.answered_by = None;
        if rings {
            cx.agent.proceed(cx.now, session, Response::new(180));
            cx.events.push_back(Event::Ringing { group: group.clone(), caller: Some(details.caller.clone()) });
        }
        let state = State::Ringing(Box::new((agreement, details)));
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
        *state = State::Up(Box::new(Line::new(cx.now, number, *ssrc, &offer.0)));
        self.start_line(cx, number, false);
    }

    pub(super) fn decline(cx: &mut Shared, call: &Call) {
        let Warning { status, .. } = Warning::DECLINED;
        cx.agent.refuse(cx.now, call.session, cx.agent.explain(status, &Warning::DECLINED.to_string()));
    }
}
