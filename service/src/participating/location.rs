//! Location reports, and what follows when a user has moved (§13.2).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use sip::body::{Fix, Info, Inquiry, Location, LocationInfo, Report, Reporting, Row, Verb};
use sip::mcptt::Warning;
use sip::{Headers, Incoming, Request, Response};

use super::publication::Package;
use super::radios::Radio;
use super::{Failure, Participating};
use crate::fleet::{Area, Audience, Fleet, GroupId, Place, Right, UserId};
use crate::geography::Position;
use crate::messages::{Hazard, Notice, RadioId, Subject, Up};
use crate::whereabouts::{Atlas, Privacy};
use crate::{Denial, Shared};

/// Of those who wait for one user's answer, the latest.
const MAX_SEEKERS: usize = 8;
const REQUEST_ID: &str = "once";
const ASKED_AT_ONCE: usize = 16;
const BETWEEN_ASKS: Duration = Duration::from_millis(5);

/// The radios that have yet to be asked where they are.
#[derive(Default)]
pub(super) struct Survey {
    radios: Vec<RadioId>,
    pub due: Option<Instant>,
}

impl Participating {
    pub(super) fn on_location_report(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        request: &Incoming,
        body: &[u8],
    ) -> Result<(), Failure> {
        let LocationInfo::Report { request: answered, fix, .. } = LocationInfo::parse(body)? else {
            return Err(Failure::new(400, "the server takes only a Report"));
        };
        self.radios.of(user.as_str()).next().ok_or(Warning::UNKNOWN_USER)?;
        fix.into_iter().try_for_each(|fix| self.take_fix(cx, user, fix))?;
        self.agent.respond(cx.now, request, &Response::new(200));
        let seekers =
            self.personal.get_mut(user).filter(|_| answered.is_some()).map(|it| std::mem::take(&mut it.seekers));
        if seekers.as_ref().is_some_and(|seekers| !seekers.is_empty()) {
            cx.share_position(user, true);
            cx.touch(user);
        }
        for seeker in seekers.into_iter().flatten().filter(|seeker| may_locate(cx, seeker, user)) {
            let inquiry = Inquiry::new(Verb::Locate, Some(user.as_str()), None);
            let notice = Notice::Report(Report { inquiry, rows: vec![describe(cx, user)], more: false });
            self.radios_of(&seeker).into_iter().for_each(|radio| self.notify_radio(cx, radio, &notice));
        }
        Ok(())
    }

    /// One that comes with a call or an alert. It never stops that.
    pub(super) fn take_attached_fix(&mut self, cx: &mut Shared, user: &UserId, request: &Request) {
        let _ = Fix::parse(request.part(Location::TYPE)).map(|fix| self.take_fix(cx, user, fix));
    }

    /// A fix that is older than the known one changes nothing, and one from the future is of now.
    pub(crate) fn take_fix(&mut self, cx: &mut Shared, user: &UserId, fix: Fix) -> Result<(), Denial> {
        if !cx.fleet.users.contains_key(user) || cx.privacy(user) == Privacy::Off {
            return Err(Denial::new(403, "100 function not allowed due to the user having turned location off"));
        }
        let now = cx.clock.milliseconds(cx.now);
        let time = fix.time.map_or(now, |time| time.as_millisecond().min(now));
        if cx.positions.of(user).is_none_or(|known| known.time <= time) {
            self.move_user(cx, user, Some(Position { location: fix.location, accuracy: fix.accuracy, time }));
        }
        Ok(())
    }

    pub(super) fn move_user(&mut self, cx: &mut Shared, user: &UserId, position: Option<Position>) {
        // A position is stored only when it has come into another cell of about 2 km.
        let cell =
            |position: Position| <[f64; 2]>::from(position.location.degrees()).map(|degrees| (degrees * 50.0).floor());
        if position.map(cell) != cx.positions.of(user).map(cell) {
            cx.touch(user);
        }
        cx.positions.set(user, position);
        cx.share_position(user, false);
        self.follow_areas(cx, user, None);
        self.follow_regroups(cx, user);
        self.send_seats(cx, user);
    }

    /// After a change of the fleet, for those whom a changed area is about.
    pub(super) fn follow_atlas(&mut self, cx: &mut Shared, old: &Fleet) {
        if old.areas == cx.fleet.areas {
            return;
        }
        cx.atlas = Atlas::of(&cx.fleet);
        let places = old.areas.iter().chain(cx.fleet.areas.iter());
        let changed = Vec::from_iter(places.filter(|(id, _)| old.areas.get(*id) != cx.fleet.areas.get(*id)));
        let nearby =
            changed.iter().flat_map(|(_, place)| &place.shape).flat_map(|shape| cx.positions.among(shape.bounds()));
        let was_inside = |inside: &Vec<Area>| changed.iter().any(|(id, _)| inside.contains(id));
        let known = cx.live.users.iter().filter(|(_, state)| state.inside.as_ref().is_some_and(was_inside));
        let dispatchers = changed.iter().flat_map(|(_, place)| &place.dispatchers);
        let users = BTreeSet::from_iter(nearby.chain(known.map(|(user, _)| user)).chain(dispatchers).cloned());
        for user in users.iter().filter(|&user| cx.fleet.users.contains_key(user)).collect::<Vec<_>>() {
            self.follow_areas(cx, user, Some(old));
            self.reaffiliate(cx, user);
        }
    }

    /// `old` is the fleet that the user's areas were found in, if that is another.
    fn follow_areas(&mut self, cx: &mut Shared, user: &UserId, old: Option<&Fleet>) {
        let before = cx.live.users.get(user).and_then(|state| state.inside.clone());
        let inside = match (cx.positions.of(user), old) {
            (Some(position), _) => Some(cx.areas_at(position, before.as_deref().unwrap_or_default())),
            // After a restart the areas are known, and the position is not.
            (None, Some(_)) => {
                before.clone().map(|areas| areas.into_iter().filter(|it| cx.fleet.areas.contains_key(it)).collect())
            }
            (None, None) => None,
        };
        if inside == before && old.is_none() {
            return;
        }
        let hazards = |fleet: &Fleet, areas: &Option<Vec<Area>>| {
            let places = areas.iter().flatten().filter_map(|area| fleet.areas.get_key_value(area));
            let zones = places.flat_map(|(id, place)| place.hazard_for.iter().map(move |group| (id, place, group)));
            let own = zones.filter(|(.., group)| cx.fleet.membership(user, group).is_some());
            Vec::from_iter(own.map(|(id, place, group)| ((id.clone(), group.clone()), place.clone())))
        };
        let (were, are) = (hazards(old.unwrap_or(&cx.fleet), &before), hazards(&cx.fleet, &inside));
        let confined = self.confined_groups(cx, user);
        cx.live.users.entry(user.clone()).or_default().inside = inside.clone();
        if inside != before && !cx.fleet.areas.is_empty() {
            cx.touch(user);
            self.tell_of_confinement(cx, user, confined);
            self.reseat_user(cx, user);
            cx.up.extend(self.is_calling(user).then(|| Up::Reconsider(Subject::User(user.clone()))));
        }
        for (key, place) in are.iter().filter(|(key, _)| were.iter().all(|(other, _)| other != key)) {
            self.enter_hazard(cx, user, key, place);
        }
        for ((zone, group), place) in were.iter().filter(|(key, _)| are.iter().all(|(other, _)| other != key)) {
            if place.hazard_alerts != Audience::Dispatcher || cx.hides_location(user) {
                let info =
                    Info { in_alert_area: Some(false), hazard: Some(name(zone, place)), ..cx.describe_group(group) };
                self.tell_user(cx, user, &info, None);
            }
        }
    }

    /// A dispatcher would learn a restricted location by it, so then the radio is alerted instead.
    fn enter_hazard(&mut self, cx: &mut Shared, user: &UserId, (zone, group): &(Area, GroupId), place: &Place) {
        let audience = if cx.hides_location(user) { Audience::Radio } else { place.hazard_alerts };
        let hazard = Hazard { name: name(zone, place), tells_radio: audience != Audience::Dispatcher };
        let (alerter, by, location) = (user.clone(), user.clone(), cx.current_location(user));
        let notice = Notice::Alert {
            group: group.clone(),
            alerter,
            by,
            active: true,
            location,
            sealed_location: None,
            hazard: Some(hazard.clone()),
        };
        // The controlling role tells the radios that are affiliated.
        let is_told_there = |radio: &RadioId| audience == Audience::Both && self.radios[*radio].groups.contains(group);
        for radio in Vec::from_iter(self.radios_of(user).into_iter().filter(|radio| !is_told_there(radio))) {
            self.notify_radio(cx, radio, &notice);
        }
        cx.up.extend((audience != Audience::Radio).then(|| Up::Hazard {
            group: group.clone(),
            user: user.clone(),
            hazard,
        }));
    }

    /// The groups with an area that the user's radios have asked for, each with whether it keeps the user out.
    fn confined_groups(&self, cx: &Shared, user: &UserId) -> Vec<(GroupId, bool)> {
        let has_area = |group: &&GroupId| cx.fleet.groups.get(*group).is_some_and(|rules| rules.area.is_some());
        let groups = self.radios.groups_of(user, None).into_iter().filter(has_area);
        groups.map(|group| (group.clone(), cx.is_confined_out(user, group))).collect()
    }

    fn tell_of_confinement(&mut self, cx: &mut Shared, user: &UserId, before: Vec<(GroupId, bool)>) {
        for (group, was_out) in before {
            if cx.is_confined_out(user, &group) != was_out {
                self.tell_user(cx, user, &Info { in_group_area: Some(was_out), ..cx.describe_group(&group) }, None);
                self.reaffiliate(cx, user);
            }
        }
    }

    /// Asks the user's radios where they are. `seeker` is told when one answers.
    pub(super) fn locate(&mut self, cx: &mut Shared, seeker: &UserId, user: &UserId) -> Result<(), Warning> {
        if !may_locate(cx, seeker, user) {
            return Err(Warning::FORBIDDEN);
        }
        let seekers = &mut self.personal(user).seekers;
        seekers.retain(|other| other != seeker);
        seekers.insert(0, seeker.clone());
        seekers.truncate(MAX_SEEKERS);
        cx.touch(user);
        self.tell_user(cx, user, &Info::default(), Some(LocationInfo::Request(REQUEST_ID.into()).to_part()));
        Ok(())
    }

    /// After a restart, a radio that stands still would not report by itself.
    pub(crate) fn plan_survey(&mut self, cx: &Shared) {
        let is_asked = |radio: &Radio| !radio.binding.flow.transport.is_reliable() && is_unlocated(cx, radio);
        self.survey.radios = self.radios.iter().filter(|(_, radio)| is_asked(radio)).map(|(id, _)| id).collect();
        self.survey.due = (!self.survey.radios.is_empty()).then_some(cx.now);
    }

    pub(super) fn go_on_with_survey(&mut self, cx: &Shared) {
        if self.survey.due.take_if(|due| *due <= cx.now).is_some() {
            let rest = self.survey.radios.len().saturating_sub(ASKED_AT_ONCE);
            self.survey.radios.split_off(rest).into_iter().for_each(|radio| self.ask_if_unlocated(cx, radio));
            self.survey.due = (rest > 0).then_some(cx.now + BETWEEN_ASKS);
        }
    }

    pub(super) fn ask_if_unlocated(&mut self, cx: &Shared, radio: RadioId) {
        if self.radios.get_mut(radio).is_some_and(|radio| is_unlocated(cx, radio)) {
            self.send_message(
                cx,
                radio,
                Headers::default(),
                Info::default(),
                Some(LocationInfo::Request(REQUEST_ID.into()).to_part()),
            );
        }
    }

    /// With `None`, the fleet's triggers hold again.
    pub(super) fn track(
        &mut self,
        cx: &mut Shared,
        by: &UserId,
        user: &UserId,
        reporting: Option<Reporting>,
    ) -> Result<(), Warning> {
        if !may_locate(cx, by, user) {
            return Err(Warning::FORBIDDEN);
        }
        cx.live.users.entry(user.clone()).or_default().reporting = reporting;
        cx.touch(user);
        self.configure_user(cx, user);
        Ok(())
    }

    pub(super) fn set_privacy(&mut self, cx: &mut Shared, user: &UserId, privacy: Privacy) -> Result<(), Warning> {
        if privacy != Privacy::Share && !cx.fleet.permits(user, None, Right::RestrictLocation) {
            return Err(Warning::FORBIDDEN);
        }
        cx.live.users.entry(user.clone()).or_default().privacy = privacy;
        self.move_user(cx, user, cx.positions.of(user).filter(|_| privacy != Privacy::Off));
        self.configure_user(cx, user);
        self.notify_watchers(cx, user, Package::Affiliation, None);
        Ok(())
    }

    pub(super) fn configure_user(&mut self, cx: &Shared, user: &UserId) {
        self.radios_of(user).into_iter().for_each(|radio| self.configure(cx, radio));
    }

    /// Tells a radio when to report, unless it knows that.
    pub(super) fn configure(&mut self, cx: &Shared, radio: RadioId) {
        let wanted = reporting(cx, &self.radios[radio].user);
        if !self.radios[radio].is_phone && std::mem::replace(&mut self.radios[radio].reporting, wanted) != wanted {
            let configuration = LocationInfo::Configuration(wanted).to_part();
            self.send_message(cx, radio, Headers::default(), Info::default(), Some(configuration));
        }
    }
}

impl Shared {
    /// A zone of this group that the user is in, and that dispatchers are told of.
    pub(crate) fn hazard_around(&self, user: &UserId, group: &GroupId) -> Option<Hazard> {
        let is_told = |place: &Place| place.hazard_for.contains(group) && place.hazard_alerts != Audience::Radio;
        let (zone, place) = self.places_of(user).find(|(_, place)| is_told(place))?;
        (!self.hides_location(user) && self.fleet.membership(user, group).is_some())
            .then(|| Hazard { name: name(zone, place), tells_radio: place.hazard_alerts == Audience::Both })
    }
}

pub(super) fn reporting(cx: &Shared, user: &UserId) -> Reporting {
    let ordered = cx.live.users.get(user).and_then(|state| state.reporting);
    let profile = cx.fleet.users[user].reporting.as_deref().or(cx.fleet.role(user, None).map(|role| &role.reporting));
    ordered.or(profile.copied()).filter(|_| cx.privacy(user) != Privacy::Off).unwrap_or_default()
}

fn is_unlocated(cx: &Shared, radio: &Radio) -> bool {
    !radio.is_phone && reporting(cx, &radio.user).is_on() && cx.current_location(&radio.user).is_none()
}

/// The last known location, if there is one.
pub(super) fn describe(cx: &Shared, user: &UserId) -> Row {
    let row = Row::default().with("id", cx.uri(user));
    cx.location_view(user).into_iter().fold(row, |row, view| {
        row.with("latitude", format!("{:.5}", view.latitude))
            .with("longitude", format!("{:.5}", view.longitude))
            .with_some("accuracy", view.accuracy)
            .with("age_seconds", view.age_seconds)
            .with("stale", view.stale)
    })
}

/// A user whose location is restricted and one who does not exist are alike.
fn may_locate(cx: &Shared, seeker: &UserId, user: &UserId) -> bool {
    let is_permitted = |user: &crate::fleet::User| cx.fleet.permits_over(seeker, Right::Locate, &user.organization);
    cx.fleet.users.contains_key(seeker)
        && cx.fleet.users.get(user).is_some_and(is_permitted)
        && !cx.hides_location(user)
}

fn name(zone: &Area, place: &Place) -> String {
    place.name.clone().unwrap_or_else(|| zone.to_string())
}
