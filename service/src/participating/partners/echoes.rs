//! What we have been told of a partner's groups, for the console: who talks there, and who needs help.

use std::collections::HashMap;

use floor::Urgency;
use media::plane::{Holder, LegId};
use sip::body::{Info, Location};

use super::super::Participating;
use super::super::media::session_id;
use crate::Shared;
use crate::board::{Distress, Person, Talker, Tile};
use crate::fleet::{GroupId, UserId};

/// In each group. Past it, the oldest gives way.
const MAX_CRIES: usize = 256;
const MAX_TEXT: usize = 255;

#[derive(Default)]
pub(super) struct Echoes(HashMap<GroupId, Vec<Cry>>);

/// One user's alert, urgent call, or both.
struct Cry {
    /// An MCPTT ID.
    user: String,
    who: Person,
    since: i64,
    alert: bool,
    call: Urgency,
    location: Option<Location>,
    acknowledged_by: Option<UserId>,
}

/// By our own entry if there is one, and else as the partner has put it.
fn person(cx: &Shared, id: Option<&str>, info: &Info) -> Person {
    let short = |text: &str| text.chars().take(MAX_TEXT).collect::<String>();
    id.and_then(|id| cx.user_id(id)).map(|user| cx.person(&user, false)).unwrap_or_else(|| Person {
        id: None,
        name: short(info.user_alias.as_deref().or(id).unwrap_or("Unidentified")),
        organization: info.organization.as_deref().map(short),
        functional_alias: None,
    })
}

impl Echoes {
    /// An mcptt-info that the partner has sent or accepted. With `is_whole`, a flag that it lacks is off.
    pub(super) fn note(
        &mut self,
        cx: &Shared,
        group: &GroupId,
        info: &Info,
        location: Option<Location>,
        is_whole: bool,
    ) {
        let (cries, urgency) =
            (self.0.entry(group.clone()).or_default(), Urgency::from_flags(info.emergency, info.imminent_peril));
        let user = info.originated_by.as_deref().or(info.calling_user.as_deref()).filter(|id| id.len() <= MAX_TEXT);
        let is_off = |cry: &Cry| match cry.call {
            Urgency::Emergency => info.emergency == Some(false),
            Urgency::ImminentPeril | Urgency::Normal => info.imminent_peril == Some(false) || urgency > cry.call,
        };
        for cry in cries.iter_mut() {
            if is_off(cry) || is_whole && cry.call > urgency {
                cry.call = Urgency::Normal;
            }
            // An INVITE for an emergency says false whether there is an alert or not.
            cry.alert &= !(info.alert == Some(false) && urgency == Urgency::Normal && user == Some(&cry.user));
        }
        if let Some(user) = user.filter(|_| info.alert == Some(true) || urgency > Urgency::Normal) {
            let place = cries.iter().position(|cry| cry.user == user).unwrap_or_else(|| {
                cries.drain(..cries.len().saturating_sub(MAX_CRIES - 1));
                let (who, since) = (person(cx, Some(user), info), cx.clock.milliseconds(cx.now));
                cries.push(Cry {
                    user: user.into(),
                    who,
                    since,
                    alert: false,
                    call: Urgency::Normal,
                    location,
                    acknowledged_by: None,
                });
                cries.len() - 1
            });
            let cry = &mut cries[place];
            let state = (cry.alert || info.alert == Some(true), cry.call.max(urgency));
            cry.acknowledged_by.take_if(|_| state != (cry.alert, cry.call));
            ((cry.alert, cry.call), cry.location) = (state, location.or(cry.location));
        }
        cries.retain(|cry| cry.alert || cry.call > Urgency::Normal);
        self.0.retain(|_, cries| !cries.is_empty());
    }

    pub(super) fn has_any(&self) -> bool {
        !self.0.is_empty()
    }

    pub(super) fn keep_only(&mut self, is_followed: impl Fn(&GroupId) -> bool) {
        self.0.retain(|group, _| is_followed(group));
    }
}

impl Participating {
    pub(crate) fn on_relayed_floor(&mut self, cx: &Shared, leg: LegId, holder: Holder) {
        let relay = self.partners.relays.with_session(session_id(leg)).filter(|it| it.far.session == session_id(leg));
        relay.into_iter().for_each(|relay| relay.holder = (holder.clone(), cx.clock.milliseconds(cx.now)));
    }

    /// Fills in the tile of a partner's group, by the viewer's own radios. How long a talker may go on is our entry's guess.
    pub(crate) fn echo(&self, cx: &Shared, viewer: &UserId, tile: Tile) -> Tile {
        let relays = self.radios.of(viewer.as_str()).flat_map(|(radio, _)| self.partners.relays.of(radio));
        let relay = relays.map(|(_, relay)| relay).find(|relay| relay.group.as_ref() == Some(&tile.id));
        let talker = relay.and_then(|relay| {
            let (who, since) = match &relay.holder {
                (Holder::Nobody, _) => return None,
                (Holder::Receiver, since) => (cx.person(viewer, true), *since),
                (Holder::Other(id), since) => (person(cx, id.as_deref(), &Info::default()), *since),
            };
            let until = since + cx.fleet.groups[&tile.id].talk_limit.as_millis() as i64;
            Some(Talker { who, since, until, latitude: None, longitude: None })
        });
        let distress = |cry: &Cry| {
            let (latitude, longitude) = cry.location.map(|location| location.degrees()).unzip();
            Distress {
                who: cry.who.clone(),
                since: cry.since,
                alert: cry.alert,
                hazard: None,
                call: (cry.call > Urgency::Normal).then(|| cry.call.name()),
                latitude,
                longitude,
                acknowledged_by: cry.acknowledged_by.as_ref().map(|by| cx.person(by, by == viewer)),
            }
        };
        let distresses = self.partners.echoes.0.get(&tile.id).into_iter().flatten().map(distress).collect();
        Tile { has_call: relay.is_some(), talkers: Vec::from_iter(talker), distresses, ..tile }
    }

    /// Only our own dispatchers learn of it.
    pub(crate) fn acknowledge_echo(&mut self, group: &GroupId, since: i64, by: &UserId) {
        let cries = self.partners.echoes.0.get_mut(group).into_iter().flatten();
        cries
            .filter(|cry| cry.since == since)
            .for_each(|cry| _ = cry.acknowledged_by.get_or_insert_with(|| by.clone()));
    }
}
