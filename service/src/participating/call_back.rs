//! Relays call-back requests, their cancellations, and the answers to both (§11.1.5.3).

use sip::body::{CallBack, CallBackUrgency, Info, ResourceList};
use sip::mcptt::Warning;
use sip::{Headers, Incoming, Response};

use super::{Failure, Participating};
use crate::Shared;
use crate::fleet::Right;
use crate::messages::RadioId;

impl Participating {
    pub(super) fn on_call_back(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        kind: CallBack,
        info: &Info,
    ) -> Result<(), Failure> {
        let sender = &self.radios[radio].user;
        let ResourceList(entries) = ResourceList::parse(request.part(ResourceList::TYPE))?;
        let [entry] = &entries[..] else { return Err(Warning::NO_CALLED_PARTY.into()) };
        let may_ask = |user| cx.fleet.permits(user, None, Right::CallBack);
        let target = match kind {
            CallBack::Request if !may_ask(sender) => return Err(Warning::MAY_NOT_ASK_CALL_BACK.into()),
            CallBack::Cancel if !may_ask(sender) => return Err(Warning::MAY_NOT_CANCEL_CALL_BACK.into()),
            CallBack::Request | CallBack::Cancel => self.callee(cx, sender, entry)?,
            // An answer goes only to somebody who could have asked.
            CallBack::Response | CallBack::CancelResponse => {
                let could_ask = |user: &_| {
                    cx.fleet.permits(user, None, Right::CallBack) && self.callee(cx, user, sender.as_str()).is_ok()
                };
                cx.user_id(entry).filter(could_ask).ok_or(Warning::FORBIDDEN)?
            }
        };
        let radios = self.radios_of(&target);
        // Anybody can send an answer, so its outcome must not tell who is signed in.
        if radios.is_empty() && matches!(kind, CallBack::Request | CallBack::Cancel) {
            return Err(self.unless_hidden(cx, &target, Failure::new(404, "the user is not signed in")));
        }
        let is_request = kind == CallBack::Request;
        let relayed = Info {
            call_back: Some(kind),
            call_back_urgency: is_request.then(|| info.call_back_urgency.unwrap_or(CallBackUrgency::Normal)),
            time_of_request: is_request.then(|| cx.clock.stamp(cx.now)),
            // Nobody could return a call that had no name.
            ..cx.describe_user(Info::default(), sender, true)
        };
        self.agent.respond(cx.now, request, &Response::new(200));
        radios.into_iter().for_each(|radio| self.send_message(cx, radio, Headers::default(), relayed.clone(), None));
        Ok(())
    }
}
