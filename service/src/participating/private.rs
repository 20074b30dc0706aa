//! Who may make a private call, how, and to whom (§11.1.1.3).

use floor::{CallType, Urgency};
use sip::body::{AnswerMode, Info, SessionType};
use sip::mcptt::{Commencement, Warning};
use sip::sdp::SdpError;
use sip::{Response, SessionId};

use super::origination::Wish;
use super::{Failure, Participating};
use crate::Shared;
use crate::fleet::{Device, Right, UserId};
use crate::messages::{Private, PrivateRequest, RadioId, Refusal};

const MAX_CALLEES: usize = 100;

impl Participating {
    /// With `may_redirect`, a call to a functional alias can be answered with its holder.
    pub(super) fn permit_private(
        &self,
        cx: &Shared,
        radio: RadioId,
        wish: Wish,
        may_redirect: bool,
    ) -> Result<PrivateRequest, Failure> {
        let Wish { request, info, callees: entries, formats, floor } = wish;
        let user = &self.radios[radio].user;
        let first_to_answer = info.session_type == Some(SessionType::FirstToAnswer);
        if entries.is_empty() || entries.len() > if first_to_answer { MAX_CALLEES } else { 1 } {
            return Err(Warning::NO_CALLED_PARTY.into());
        }
        if !cx.fleet.permits(user, None, Right::PrivateCall)
            || self.device(cx, radio).is_some_and(|device| device.private_modes.is_empty())
        {
            let warning =
                if first_to_answer { Warning::MAY_NOT_CALL_FIRST_TO_ANSWER } else { Warning::MAY_NOT_CALL_PRIVATELY };
            return Err(warning.into());
        }
        let urgency = if info.emergency == Some(true) { Urgency::Emergency } else { Urgency::Normal };
        if urgency == Urgency::Emergency && !cx.fleet.permits(user, None, Right::EmergencyCall) {
            return Err(self.failure(Refusal::NotEntitled(urgency)));
        }
        let asked = if first_to_answer { Some(Commencement::Manual) } else { Commencement::of(&request.headers) };
        let commencement = self.commencement(cx, radio, asked)?;
        if urgency == Urgency::Normal && self.private_calls(radio) >= self.radios[radio].limits.private_calls {
            return Err(Warning::TOO_MANY_PRIVATE_CALLS.into());
        }
        let (codec, format) = formats.into_iter().next().ok_or(SdpError::NoCommonCodec)?;
        // A functional alias stands for its holders (§11.1.1.4.2).
        let resolve = |entry: &String| match cx.alias_id(entry) {
            Some(alias) => cx.holdings.holders(&alias).iter().map(UserId::to_string).collect(),
            None => vec![entry.clone()],
        };
        let names: Vec<String> = entries.iter().flat_map(resolve).take(MAX_CALLEES).collect();
        let (mut callees, mut failure) = (Vec::new(), Warning::NO_CALLED_PARTY.into());
        for name in &names {
            match self.radios_to_call(cx, radio, name, urgency) {
                Ok(radios) => callees.extend(radios),
                Err(_) if first_to_answer => failure = Warning::MAY_NOT_CALL_ANY.into(),
                Err(refusal) => failure = refusal,
            }
        }
        let holder = callees.first().and_then(|&first| cx.identity(&self.radios[first].user).id);
        if let Some(holder) = holder.filter(|_| may_redirect && info.calls_functional_alias && !first_to_answer) {
            let info = Info { request_uri: Some(holder.to_string()), ..Info::default() };
            return Err(Failure::Response(
                Response::new(300).with("Contact", format_args!("<{holder}>")).with_parts(&[info.to_part()]),
            ));
        }
        callees.sort();
        callees.dedup();
        if callees.is_empty() {
            return Err(failure);
        }
        Ok(PrivateRequest {
            session: SessionId::default(),
            radio,
            user: user.clone(),
            callees,
            call_type: CallType { urgency, broadcast: false },
            private: Private { commencement, first_to_answer, duplex: floor.is_none() },
            codec,
            format,
        })
    }

    /// The user that a URI names, if the lists of both let the caller reach them.
    pub(super) fn callee(&self, cx: &Shared, caller: &UserId, uri: &str) -> Result<UserId, Failure> {
        let id = UserId::from(&*cx.local_id(uri).unwrap_or_default());
        if cx.fleet.users[caller].may_call.as_ref().is_some_and(|allowed| !allowed.contains(&id)) {
            return Err(Warning::MAY_NOT_CALL_THIS_USER.into());
        }
        let callee = cx.fleet.users.get(&id).ok_or_else(|| Failure::new(404, "there is no such user"))?;
        if callee.called_by.as_ref().is_some_and(|allowed| !allowed.contains(caller)) {
            return Err(self.unless_hidden(cx, &id, Warning::MAY_NOT_BE_CALLED_BY.into()));
        }
        Ok(id)
    }

    pub(super) fn radios_to_call(
        &self,
        cx: &Shared,
        caller: RadioId,
        uri: &str,
        urgency: Urgency,
    ) -> Result<Vec<RadioId>, Failure> {
        let callee = self.callee(cx, &self.radios[caller].user, uri)?;
        let mut radios: Vec<_> = self.radios.of(callee.as_str()).map(|(id, _)| id).filter(|&id| id != caller).collect();
        let is_signed_in = !radios.is_empty();
        radios.retain(|&id| self.device(cx, id).is_none_or(|device| device.takes_private_calls));
        let takes_calls = cx.fleet.users[&callee].takes_private_calls && (!is_signed_in || !radios.is_empty());
        // An emergency call takes the place of a lower one.
        radios.retain(|&id| {
            urgency == Urgency::Emergency || self.private_calls(id) < self.radios[id].limits.private_calls
        });
        let failure = match () {
            () if !takes_calls => Warning::MAY_NOT_BE_CALLED.into(),
            () if !is_signed_in && callee == self.radios[caller].user => {
                Failure::new(404, "the user has no other radio")
            }
            () if !is_signed_in => Failure::new(404, "the user is not signed in"),
            () if radios.is_empty() => Warning::TOO_MANY_PRIVATE_CALLS.into(),
            () => return Ok(radios),
        };
        Err(self.unless_hidden(cx, &callee, failure))
    }

    /// TS 22.179 §5.6.1.
    pub(super) fn hides_refusals(&self, cx: &Shared, user: &UserId) -> bool {
        self.personal
            .get(user)
            .and_then(|personal| personal.hide_refusals)
            .unwrap_or(cx.fleet.users[user].hide_refusals)
    }

    pub(super) fn unless_hidden(&self, cx: &Shared, callee: &UserId, failure: Failure) -> Failure {
        if self.hides_refusals(cx, callee) { Failure::Response(Response::new(480)) } else { failure }
    }

    /// It takes both the user's and the radio's permission. A caller who does not say gets automatic, if permitted.
    fn commencement(&self, cx: &Shared, radio: RadioId, asked: Option<Commencement>) -> Result<Commencement, Warning> {
        let user = &self.radios[radio].user;
        let has_mode = |mode| cx.fleet.users[user].private_modes.contains(&mode);
        let check = |mode| {
            let (is_permitted, warning) = match mode {
                Commencement::Automatic => (has_mode(AnswerMode::Automatic), Warning::MAY_NOT_CALL_AUTOMATICALLY),
                Commencement::Manual => (has_mode(AnswerMode::Manual), Warning::MAY_NOT_CALL_MANUALLY),
                Commencement::Forced => (cx.fleet.permits(user, None, Right::ForceAutoAnswer), Warning::MAY_NOT_FORCE),
            };
            let may_radio = self.device(cx, radio).is_none_or(|device| device.private_modes.contains(&mode));
            if is_permitted && may_radio { Ok(mode) } else { Err(warning) }
        };
        asked.map_or_else(|| check(Commencement::Automatic).or_else(|_| check(Commencement::Manual)), check)
    }

    fn device<'a>(&self, cx: &'a Shared, radio: RadioId) -> Option<&'a Device> {
        self.radios[radio].binding.device.as_ref().map(|id| &cx.fleet.devices[id])
    }
}
