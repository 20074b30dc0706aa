//! Emergency alerts, and what the radio knows of its groups' urgent states (§12.1.1).

use std::sync::Arc;

use floor::Urgency;
use floor::participant::Talker;
use sip::body::{Info, Location, Part};
use sip::{Incoming, Method, Response, mcptt};

use crate::{Event, Failure, Group, Note, Shared};

const MAX_CHALLENGES: u8 = 3;

/// A group that is not in its ordinary state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct State {
    pub urgency: Urgency,
    /// This radio is among those who declared it.
    pub is_ours: bool,
}

/// A MESSAGE of ours, kept for a challenge.
#[derive(Debug)]
pub(crate) struct Petition {
    group: Group,
    parts: Vec<Part>,
    ends_urgency: bool,
}

/// With the indicators that declare `urgency`. An emergency must say whether it has an alert.
pub(crate) fn declaring(info: Info, urgency: Urgency) -> Info {
    let emergency = urgency.flag(Urgency::Emergency);
    Info { emergency, alert: emergency.map(|_| false), imminent_peril: urgency.flag(Urgency::ImminentPeril), ..info }
}

pub(crate) fn calling_user(info: &Info) -> Talker {
    Talker {
        id: info.calling_user.as_deref().filter(|&id| id != mcptt::ANONYMOUS).map(Into::into),
        alias: info.user_alias.as_deref().map(Into::into),
        organization: info.organization.as_deref().map(Into::into),
        ssrc: None,
    }
}

impl Shared {
    pub(crate) fn urgent_state(&self, group: &Group) -> State {
        self.urgent.get(group).copied().unwrap_or_default()
    }

    /// Takes the state of a group without telling the user, who learns it with the call.
    pub(crate) fn store_urgency(&mut self, group: &Group, urgency: Urgency, is_ours: bool) {
        let known = self.urgent.remove(group).unwrap_or_default();
        if urgency > Urgency::Normal {
            self.urgent.insert(
                group.clone(),
                State { urgency, is_ours: is_ours || known.is_ours && known.urgency == urgency },
            );
        }
    }

    /// The server has granted what this radio asked for.
    pub(crate) fn on_own_urgency(&mut self, group: &Group, urgency: Urgency) {
        if urgency == Urgency::Normal || urgency >= self.urgent_state(group).urgency {
            self.store_urgency(group, urgency, true);
            let by = Talker { id: Some(self.own_uri().into()), ..Talker::default() };
            self.events.push_back(Event::Urgency { group: group.clone(), urgency, by: Some(by) });
        }
    }

    /// The indicators of a re-INVITE or a MESSAGE, if it has any.
    pub(crate) fn on_urgency_news(&mut self, group: &Group, info: &Info) {
        if info.emergency.or(info.imminent_peril).is_some() {
            let urgency = Urgency::from_flags(info.emergency, info.imminent_peril);
            self.store_urgency(group, urgency, false);
            let by = info.calling_user.is_some().then(|| calling_user(info));
            self.events.push_back(Event::Urgency { group: group.clone(), urgency, by });
        }
    }

    pub(crate) fn raise_alert(&mut self, group: &str, location: Option<Location>) {
        self.petition(group, Info { alert: Some(true), ..Info::default() }, location);
    }

    pub(crate) fn cancel_alert(&mut self, group: &str, user: Option<&str>) {
        let originated_by = user.map(|user| self.profile.uri(user));
        self.petition(group, Info { alert: Some(false), originated_by, ..Info::default() }, None);
    }

    pub(crate) fn cancel_urgency(&mut self, group: &str) {
        let info = match self.urgent_state(&self.profile.name(group)).urgency {
            Urgency::ImminentPeril => Info { imminent_peril: Some(false), ..Info::default() },
            Urgency::Emergency | Urgency::Normal => Info { emergency: Some(false), ..Info::default() },
        };
        self.petition(group, info, None);
    }

    pub(crate) fn on_petition_outcome(&mut self, petition: Arc<Petition>, challenges: u8, response: &Response) {
        if challenges < MAX_CHALLENGES
            && self.agent.signer.as_mut().is_some_and(|signer| signer.take_challenge(response))
        {
            self.send_petition(petition, challenges + 1);
        } else if !response.is_success() {
            self.events.push_back(Event::Refused { group: petition.group.clone(), failure: Failure::of(response) });
        } else if petition.ends_urgency {
            self.on_own_urgency(&petition.group, Urgency::Normal);
        }
    }

    pub(crate) fn on_message(&mut self, message: &Incoming) {
        let info = Info::parse(message.part(Info::TYPE)).unwrap_or_default();
        let Some(group) = info.calling_group.as_deref().map(|uri| self.profile.name(uri)) else {
            return self.agent.respond(self.now, message, &Response::new(415).with("Accept", Info::TYPE));
        };
        self.agent.respond(self.now, message, &Response::new(200));
        self.on_urgency_news(&group, &info);
        let sender = calling_user(&info);
        self.events.extend(info.alert.map(|active| match &info.originated_by {
            _ if info.alert_received == Some(true) => Event::AlertAcknowledged { group, active },
            _ if active => {
                Event::Alert { group, user: sender, location: Location::parse(message.part(Location::TYPE)) }
            }
            Some(alerter) => Event::AlertCancelled {
                group,
                user: Talker { id: Some(alerter.as_str().into()), ..Talker::default() },
                by: sender,
            },
            None => Event::AlertCancelled { group, user: sender.clone(), by: sender },
        }));
    }

    fn petition(&mut self, group: &str, info: Info, location: Option<Location>) {
        let ends_urgency = info.alert.is_none();
        let info = Info { request_uri: Some(self.profile.uri(group)), client_id: Some(self.client_id.clone()), ..info };
        let parts = [info.to_part()].into_iter().chain(location.map(Location::to_part)).collect();
        self.send_petition(Arc::new(Petition { group: self.profile.name(group), parts, ends_urgency }), 0);
    }

    fn send_petition(&mut self, petition: Arc<Petition>, challenges: u8) {
        let mut message =
            self.dialog_with_service().request(Method::Message).with("P-Preferred-Service", mcptt::SERVICE);
        mcptt::add_accept_contact(&mut message.headers);
        self.agent.send(
            self.now,
            self.flow,
            message.with_parts(&petition.parts),
            Some(Note::Message(petition, challenges)),
        );
    }
}
