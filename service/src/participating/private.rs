//! Who may make a private call, how, and to whom (§11.1.1.3).

use std::sync::Arc;

use floor::{CallType, Urgency};
use sip::body::{Ambient, AnswerMode, Info, SessionType};
use sip::mcptt::{self, Commencement, Warning};
use sip::sdp::SdpError;
use sip::{Response, SessionId};

use super::origination::{Via, Wish};
use super::{Failure, Participating};
use crate::fleet::{Device, Right, UserId};
use crate::messages::{Private, PrivateRequest, RadioId, Refusal};
use crate::{Denial, Shared};

pub(super) const MAX_CALLEES: usize = 100;

impl Participating {
    /// An INVITE to a functional alias can be answered with its holder.
    pub(super) fn permit_private(
        &self,
        cx: &Shared,
        radio: RadioId,
        wish: Wish,
        via: &Via,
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
            None if Self::preconfigured(cx, entry).is_some_and(|id| id.as_str() == mcptt::LOCAL_DISPATCHER) => {
                self.nearest_dispatchers(cx, radio, urgency)
            }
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
        if let Some(holder) =
            holder.filter(|_| matches!(via, Via::Invite { .. }) && info.calls_functional_alias && !first_to_answer)
        {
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
        let mikey = self.check_protection(cx, user, &entries, via, &mut callees)?;
        Ok(PrivateRequest {
            mikey,
            session: SessionId::default(),
            radio,
            user: user.clone(),
            callees,
            call_type: CallType { urgency, broadcast: false },
            private: Private { commencement, first_to_answer, duplex: floor.is_none(), ambient: None },
            codec,
            format,
        })
    }

    /// The key of an end-to-end call, which is for one user. Radios that cannot take the call as it is are dropped.
    fn check_protection(
        &self,
        cx: &Shared,
        caller: &UserId,
        entries: &[String],
        via: &Via,
        callees: &mut Vec<RadioId>,
    ) -> Result<Option<Arc<[u8]>>, Failure> {
        let mikey = match via {
            Via::Invite { offer, .. } if offer.is_sealed() => offer.mikey(),
            _ => None,
        };
        let insists = |user: &UserId| cx.fleet.users[user].end_to_end_private;
        if mikey.is_none() {
            callees.retain(|&radio| !insists(caller) && !insists(&self.radios[radio].user));
            return if callees.is_empty() { Err(SdpError::NotSealed.into()) } else { Ok(None) };
        }
        callees.retain(|&radio| !self.radios[radio].is_phone);
        match entries {
            [entry] if cx.user_id(entry).is_some() && !callees.is_empty() => Ok(mikey.map(Into::into)),
            _ => Err(Failure::new(488, "an end-to-end call goes to one user, named by ID and on a radio")),
        }
    }

    /// TS 22.179 §6.9: those of the smallest area around the caller that has one to call, or else the default ones.
    fn nearest_dispatchers(&self, cx: &Shared, radio: RadioId, urgency: Urgency) -> Vec<String> {
        let (user, names) =
            (&self.radios[radio].user, |users: Vec<&UserId>| users.into_iter().map(UserId::to_string).collect());
        let owner = &cx.fleet.users[user].organization;
        let can_be_called = |dispatcher: &UserId| self.radios_to_call(cx, radio, dispatcher.as_str(), urgency).is_ok();
        let local = cx.local_dispatchers(user, owner).into_iter().find(|users| users.iter().any(can_be_called));
        let defaults =
            cx.fleet.default_dispatchers(owner).filter(|_| local.is_none() || cx.current_location(user).is_none());
        names(local.into_iter().flatten().chain(defaults).collect())
    }

    /// §11.1.6.3. It is audited when it is asked for, whatever comes of it.
    pub(super) fn permit_ambient(
        &self,
        cx: &mut Shared,
        radio: RadioId,
        wish: Wish,
        via: &Via,
    ) -> Result<PrivateRequest, Failure> {
        let (user, ambient) = (&self.radios[radio].user, wish.info.ambient.ok_or(Warning::INVALID_COMBINATION)?);
        let [entry] = &wish.callees[..] else { return Err(Warning::NO_CALLED_PARTY.into()) };
        if !matches!(via, Via::Invite { .. }) {
            return Err(Failure::new(491, "the call needs an INVITE"));
        }
        let callees = self.ambient_callees(cx, user, entry, ambient)?;
        let (codec, format) = wish.formats.into_iter().next().ok_or(SdpError::NoCommonCodec)?;
        let other = self.radios[callees[0]].user.to_string();
        cx.note_deed(user, "ambient", other, serde_json::json!({ "type": ambient.name() }));
        let private = Private {
            commencement: Commencement::Forced,
            first_to_answer: false,
            duplex: false,
            ambient: Some(ambient),
        };
        let (session, call_type) = Default::default();
        Ok(PrivateRequest {
            session,
            radio,
            user: user.clone(),
            callees,
            call_type,
            private,
            codec,
            format,
            mikey: None,
        })
    }

    /// There is at least one.
    pub(super) fn ambient_callees(
        &self,
        cx: &Shared,
        caller: &UserId,
        uri: &str,
        ambient: Ambient,
    ) -> Result<Vec<RadioId>, Denial> {
        let is_permitted = |other: &UserId| {
            let (listener, heard) = if ambient == Ambient::Remote { (caller, other) } else { (other, caller) };
            other != caller
                && [caller, other].iter().all(|&user| !cx.fleet.users[user].end_to_end_private)
                && cx.fleet.permits_within(listener, Right::AmbientListen, &cx.fleet.users[heard].organization)
                && (ambient == Ambient::Remote || cx.fleet.permits(heard, None, Right::AmbientSend))
        };
        let other = cx.user_id(uri).filter(is_permitted).ok_or(Warning::MAY_NOT_LISTEN_AMBIENT)?;
        cx.check_audit()?;
        let mut radios = self.radios_of(&other);
        radios.retain(|&radio| {
            !self.is_remote(cx, radio) && (ambient == Ambient::Local || self.radios[radio].can_be_opened())
        });
        if radios.is_empty() {
            Err(Denial::new(404, "the user is signed in on no radio that takes this"))
        } else {
            Ok(radios)
        }
    }

    /// The user that a URI names, if the lists of both let the caller reach them.
    pub(super) fn callee(&self, cx: &Shared, caller: &UserId, uri: &str) -> Result<UserId, Failure> {
        let id = UserId::from(&*cx.local_id(uri).unwrap_or_default());
        if cx.fleet.users[caller].may_call.as_ref().is_some_and(|allowed| !allowed.contains(&id))
            || !cx.may_be_in_private_call(caller, &id)
        {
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
        radios.retain(|&id| self.takes_private_calls(cx, id));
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

    pub(super) fn takes_private_calls(&self, cx: &Shared, radio: RadioId) -> bool {
        self.device(cx, radio).is_none_or(|device| device.takes_private_calls)
    }

    fn device<'a>(&self, cx: &'a Shared, radio: RadioId) -> Option<&'a Device> {
        self.radios[radio].binding.device.as_ref().map(|id| &cx.fleet.devices[id])
    }
}
