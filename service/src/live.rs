//! The live service, as an administrator or a dispatch system sees and sets it (TS 22.179 §5.17.3, §6.4.8).

use std::net::SocketAddr;
use std::time::Instant;

use serde::Serialize;

use crate::fleet::{AliasId, Area, GroupId, OrganizationId, UserId};
use crate::messages::{Subject, Up};
use crate::{Event, Service};

#[derive(Debug, Serialize, serde::Deserialize)]
pub struct CallView {
    pub id: String,
    pub group: Option<GroupId>,
    pub caller: UserId,
    pub organization: Option<OrganizationId>,
    pub urgency: String,
    pub broadcast: bool,
    pub duplex: bool,
    pub seconds: u64,
    /// Radios, with those being invited.
    pub legs: usize,
    pub talkers: Vec<UserId>,
    pub participants: Vec<UserId>,
    /// In a cluster, where it runs.
    pub node: Option<crate::cluster::NodeId>,
}

#[derive(Debug, Serialize)]
pub struct AlertView {
    pub group: GroupId,
    pub user: UserId,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    /// The name of the zone, if entering that has raised it.
    pub hazard: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct EmergencyView {
    pub group: GroupId,
    pub urgency: &'static str,
    pub declared_by: Vec<UserId>,
}

#[derive(Debug, Serialize)]
pub struct SignInView {
    pub user: UserId,
    pub client_id: String,
    pub address: SocketAddr,
    pub transport: &'static str,
    pub phone: bool,
    pub seconds_left: u64,
    pub groups: Vec<GroupId>,
    pub functional_aliases: Vec<AliasId>,
    pub in_emergency: bool,
}

/// Those of priority. A group has only `incident`. To set them, `None` leaves one as it is, and an empty area is none.
#[derive(Debug, Default, Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Attributes {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_duty: Option<bool>,
    pub incident: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area: Option<String>,
}

impl Service {
    /// In the order of their IDs.
    pub fn call_views(&self, now: Instant) -> impl Iterator<Item = CallView> {
        self.controlling.views(now).map(|(id, mut view, radios)| {
            (view.talkers, view.participants) = self.participating.parties(id, radios);
            view.node = self.shared.cluster.as_ref().map(|cluster| cluster.node());
            let all = view.participants.len();
            view.participants.retain(|user| view.group.as_ref().is_none_or(|group| self.shared.is_listed(user, group)));
            view.legs = view.legs.saturating_sub(all - view.participants.len());
            view
        })
    }

    /// In the order of their groups, and then of their users.
    pub fn alert_views(&self) -> impl Iterator<Item = AlertView> {
        self.controlling.alert_views(&self.shared)
    }

    pub fn emergency_views(&self) -> impl Iterator<Item = EmergencyView> {
        self.controlling.emergency_views()
    }

    pub fn sign_in_views(&self, now: Instant, user: &UserId) -> Vec<SignInView> {
        self.participating.sign_in_views(&self.shared, now, user)
    }

    /// `None` if there is no such user or group.
    pub fn attributes(&self, id: &str) -> Option<Attributes> {
        let live = &self.shared.live;
        if self.shared.fleet.groups.contains_key(id) {
            return Some(Attributes { incident: live.incidents.get(id).copied().or(Some(0)), ..Attributes::default() });
        }
        let user = self.shared.fleet.users.get(id).map(|_| live.users.get(id))?;
        Some(Attributes {
            on_duty: Some(!user.is_some_and(|user| user.off_duty)),
            incident: Some(user.map_or(0, |user| user.incident)),
            area: Some(user.and_then(|user| user.area.as_ref()).map(Area::to_string).unwrap_or_default()),
        })
    }

    /// The driver has checked that `by` may.
    pub fn set_attributes(
        &mut self,
        now: Instant,
        id: &str,
        Attributes { on_duty, incident, area }: Attributes,
        by: &str,
    ) {
        let cx = &mut self.shared;
        cx.advance(now);
        if let Some(group) = cx.group_id(id) {
            cx.live.incidents.extend(incident.map(|points| (group.clone(), points)));
            cx.up.push_back(Up::Reconsider(Subject::Group(group)));
        } else if let Some(user) = cx.user_id(id) {
            let state = cx.live.users.entry(user.clone()).or_default();
            state.off_duty = on_duty.map_or(state.off_duty, |on| !on);
            state.incident = incident.unwrap_or(state.incident);
            area.iter().for_each(|area| state.area = (!area.is_empty()).then(|| area.as_str().into()));
            self.participating.reseat_user(cx, &user);
            self.participating.reaffiliate(cx, &user);
            cx.up.push_back(Up::Reconsider(Subject::User(user)));
        }
        let duty = on_duty.map(|on| if on { "on" } else { "off" }.to_owned());
        for (name, value) in [("duty", duty), ("incident", incident.map(|points| points.to_string())), ("area", area)] {
            value
                .into_iter()
                .for_each(|value| cx.report(Event::Attribute { subject: id.into(), name, value, by: by.into() }));
        }
        self.settle();
    }
}
