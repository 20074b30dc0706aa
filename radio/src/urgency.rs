//! Emergency alerts, and what the radio knows of its groups' urgent states (§12.1.1).

use floor::Urgency;
use floor::participant::Talker;
use sip::body::{AlertStyle, Fix, Info, Location};
use sip::mcptt;

use crate::errand::Purpose;
use crate::{Event, Group, Shared};

/// A group that is not in its ordinary state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct State {
    pub urgency: Urgency,
    /// This radio is among those who declared it.
    pub is_ours: bool,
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
        functional_alias: info.functional_alias.as_deref().map(Into::into),
        ..Talker::default()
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
        let fix = location.map(Fix::at).filter(|_| !self.locator.is_withheld).or(self.current_fix());
        self.petition(group, Info { alert: Some(true), ..Info::default() }, fix);
    }

    pub(crate) fn cancel_alert(&mut self, group: &str, user: Option<&str>) {
        let originated_by =
            user.map(|user| if user == "anonymous" { mcptt::ANONYMOUS.into() } else { self.profile.uri(user) });
        self.petition(group, Info { alert: Some(false), originated_by, ..Info::default() }, None);
    }

    /// If the named group has none, it is that of a fixed group, or one that this radio has declared.
    pub(crate) fn cancel_urgency(&mut self, group: &str) {
        let named = self.profile.name(group);
        let candidates = [Urgency::Normal, Urgency::Emergency, Urgency::ImminentPeril];
        let candidates = candidates.map(|urgency| self.provisioned.destination(Some(&named), urgency));
        let declared = self.urgent.iter().filter(|(group, state)| state.is_ours && !crate::is_private(group));
        let mut candidates = candidates.into_iter().flatten().chain(declared.map(|(group, _)| group.clone()));
        let group = &candidates.find(|group| self.urgent.contains_key(group)).unwrap_or(named);
        let info = match self.urgent_state(group).urgency {
            Urgency::ImminentPeril => Info { imminent_peril: Some(false), ..Info::default() },
            Urgency::Emergency => Info { emergency: Some(false), ..Info::default() },
            // This radio may have missed the news.
            Urgency::Normal => Info { emergency: Some(false), imminent_peril: Some(false), ..Info::default() },
        };
        self.petition(group, info, None);
    }

    pub(crate) fn on_alert_news(&mut self, group: Group, info: &Info, location: Option<Location>) {
        let (sender, style) = (calling_user(info), info.alert_style.unwrap_or(AlertStyle::Audible));
        self.events.extend(info.alert.map(|active| match &info.originated_by {
            _ if info.alert_received == Some(true) => Event::AlertAcknowledged { group, active, style },
            _ if active => Event::Alert { group, user: sender, location, style, hazard: info.hazard.clone() },
            Some(alerter) => Event::AlertCancelled {
                group,
                user: Talker { id: Some(alerter.as_str().into()), ..Talker::default() },
                by: sender,
            },
            None => Event::AlertCancelled { group, user: sender.clone(), by: sender },
        }));
    }

    fn petition(&mut self, group: &str, info: Info, fix: Option<Fix>) {
        let purpose = match info.alert {
            None => Purpose::EndUrgency,
            Some(true) if self.profile.anonymous => Purpose::OpenAlert,
            Some(_) => Purpose::About,
        };
        let info = Info { request_uri: (!group.is_empty()).then(|| self.profile.uri(group)), ..info };
        self.send_message(purpose(self.profile.name(group)), info, fix.map(Fix::to_part));
    }
}
