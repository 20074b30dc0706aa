//! Who may make a private call, how, and to whom (§11.1.1.3).

use floor::{CallType, Urgency};
use media::Codec;
use sip::Incoming;
use sip::body::{AnswerMode, Info, ResourceList, SessionType};
use sip::mcptt::{Commencement, Warning};
use sip::sdp::{Sdp, SdpError};

use super::{Failure, Participating};
use crate::Shared;
use crate::fleet::{Right, User, UserId};
use crate::messages::{Private, RadioId, Refusal};

/// N10: the private calls that one radio has at once, ringing or answered.
const MAX_PRIVATE_CALLS: usize = 4;
const MAX_CALLEES: usize = 100;

/// A private call that may be made.
pub(super) struct Permit {
    pub callees: Vec<RadioId>,
    pub call_type: CallType,
    pub private: Private,
    pub codec: Codec,
    pub format: sip::sdp::Format,
}

impl Participating {
    pub(super) fn permit_private(
        &self,
        cx: &Shared,
        radio: RadioId,
        request: &Incoming,
        info: &Info,
        offer: &Sdp,
    ) -> Result<Permit, Failure> {
        let id = &self.radios[radio].user;
        let first_to_answer = info.session_type == Some(SessionType::FirstToAnswer);
        let ResourceList(entries) = ResourceList::parse(request.part(ResourceList::TYPE))?;
        if entries.is_empty() || entries.len() > if first_to_answer { MAX_CALLEES } else { 1 } {
            return Err(Warning::NO_CALLED_PARTY.into());
        }
        let permits = |right| cx.fleet.permits(id, None, right);
        if !permits(Right::PrivateCall) {
            return Err(if first_to_answer {
                Warning::MAY_NOT_CALL_FIRST_TO_ANSWER
            } else {
                Warning::MAY_NOT_CALL_PRIVATELY
            }
            .into());
        }
        let urgency = if info.emergency == Some(true) { Urgency::Emergency } else { Urgency::Normal };
        if urgency == Urgency::Emergency && !permits(Right::EmergencyCall) {
            return Err(self.failure(Refusal::NotEntitled(urgency)));
        }
        let asked = if first_to_answer { Some(Commencement::Manual) } else { Commencement::of(&request.headers) };
        let commencement = commencement(&cx.fleet.users[id], asked, permits(Right::ForceAutoAnswer))?;
        if urgency == Urgency::Normal && self.private_calls(radio) >= MAX_PRIVATE_CALLS {
            return Err(Warning::TOO_MANY_PRIVATE_CALLS.into());
        }
        let (codec, format) = Codec::ALL
            .into_iter()
            .find_map(|codec| Some((codec, offer.format(codec.name())?.clone())))
            .ok_or(SdpError::NoCommonCodec)?;
        let mut callees = Vec::new();
        for entry in &entries {
            match self.radios_to_call(cx, radio, entry, urgency) {
                Ok(radios) => callees.extend(radios),
                Err(failure) if !first_to_answer => return Err(failure),
                Err(_) => {}
            }
        }
        callees.sort();
        callees.dedup();
        if callees.is_empty() {
            return Err(Warning::MAY_NOT_CALL_ANY.into());
        }
        let private = Private { commencement, first_to_answer, duplex: offer.floor_params().is_none() };
        Ok(Permit { callees, call_type: CallType { urgency, broadcast: false }, private, codec, format })
    }

    fn radios_to_call(
        &self,
        cx: &Shared,
        caller: RadioId,
        uri: &str,
        urgency: Urgency,
    ) -> Result<Vec<RadioId>, Failure> {
        let name = cx.local_id(uri).unwrap_or_default();
        let may_call = &cx.fleet.users[&self.radios[caller].user].may_call;
        if may_call.as_ref().is_some_and(|allowed| !allowed.contains(&UserId::from(&*name))) {
            return Err(Warning::MAY_NOT_CALL_THIS_USER.into());
        }
        let callee = cx.fleet.users.get(&*name).ok_or_else(|| Failure::new(404, "there is no such user"))?;
        let signed_in: Vec<_> = self.radios.of(&name).map(|(id, _)| id).filter(|&id| id != caller).collect();
        // An emergency call gets one place more, so that the limit still bounds what a caller can cause.
        let limit = MAX_PRIVATE_CALLS + usize::from(urgency == Urgency::Emergency);
        let free: Vec<_> = signed_in.iter().copied().filter(|&id| self.private_calls(id) < limit).collect();
        match () {
            () if callee.takes_private_calls && !free.is_empty() => Ok(free),
            () if callee.hide_refusals => Err(self.failure(Refusal::ByCallee { status: 480, warning: None })),
            () if !callee.takes_private_calls => Err(Warning::MAY_NOT_BE_CALLED.into()),
            () if signed_in.is_empty() => Err(Failure::new(404, "the user is not signed in")),
            () => Err(Warning::TOO_MANY_PRIVATE_CALLS.into()),
        }
    }

    fn private_calls(&self, radio: RadioId) -> usize {
        let radio = &self.radios[radio];
        radio.calling.len()
            + radio.legs.iter().filter(|(_, session)| self.legs[*session].call.group().is_none()).count()
    }
}

/// A caller who does not say gets automatic commencement, if permitted.
fn commencement(caller: &User, asked: Option<Commencement>, may_force: bool) -> Result<Commencement, Warning> {
    let may = |mode| caller.private_modes.contains(&mode);
    match asked {
        Some(Commencement::Forced) if !may_force => Err(Warning::MAY_NOT_FORCE),
        Some(Commencement::Automatic) if !may(AnswerMode::Automatic) => Err(Warning::MAY_NOT_CALL_AUTOMATICALLY),
        Some(Commencement::Manual) if !may(AnswerMode::Manual) => Err(Warning::MAY_NOT_CALL_MANUALLY),
        Some(asked) => Ok(asked),
        None if may(AnswerMode::Automatic) => Ok(Commencement::Automatic),
        None => Ok(Commencement::Manual),
    }
}
