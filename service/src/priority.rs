//! The one rule of priority: for the floor, for admission, and for what a busy radio hears (TS 22.179 §6.10).

use std::collections::{BTreeSet, HashMap};
use std::sync::LazyLock;

use floor::Urgency;
use sip::body::Row;

use crate::fleet::{Area, Fleet, GroupId, Hours, OrganizationId, Password, Place, Reporting, Right, User, UserId};
use crate::whereabouts::Privacy;

/// The longest listening order.
pub const MAX_LISTEN_ORDER: usize = 250;

/// The attributes that change while the service runs.
#[derive(Debug, Default)]
pub(crate) struct Live {
    pub users: HashMap<UserId, LiveUser>,
    pub incidents: HashMap<GroupId, u8>,
    /// Of the day, in local time.
    pub minute: u16,
}

#[derive(Debug, Default)]
pub(crate) struct LiveUser {
    pub off_duty: bool,
    pub incident: u8,
    pub area: Option<Area>,
    /// The areas that the user's last location was in, in order. `None` without one.
    pub inside: Option<Vec<Area>>,
    pub privacy: Privacy,
    /// Replaces the fleet's.
    pub reporting: Option<Reporting>,
    /// Replaces the fleet's.
    pub listen_order: Option<Vec<Option<GroupId>>>,
}

/// One user's call, or talkburst.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Case<'a> {
    pub user: &'a UserId,
    /// `None` for a private call.
    pub group: Option<&'a GroupId>,
    pub urgency: Urgency,
    /// Whose choice among calls it is, if anybody's.
    pub listener: Option<&'a UserId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize, serde::Serialize)]
pub(crate) enum Class {
    Normal,
    ImminentPeril,
    Emergency,
    System,
}

/// Compared field by field, and higher wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize, serde::Serialize)]
pub(crate) struct Priority {
    pub class: Class,
    tier: u8,
    preference: u8,
    level: i16,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Judgement {
    pub priority: Priority,
    pub floor: u8,
    pub preempts: bool,
    pub preemptible: bool,
    pub top_of_queue: bool,
    terms: [Term; 10],
}

/// An attribute's name, its points for the call's level, and its points on the floor.
type Term = (&'static str, i16, i16);

pub(crate) fn judge(fleet: &Fleet, live: &Live, case: Case) -> Judgement {
    // A call outlasts its caller's removal from the fleet.
    static REMOVED: LazyLock<User> = LazyLock::new(|| User::new(Password::None));
    let (user, role) = (fleet.users.get(case.user).unwrap_or_else(|| &REMOVED), fleet.role(case.user, case.group));
    let group = case.group.map(|id| &fleet.groups[id]);
    let state = live.users.get(case.user);
    let organization = |id: &Option<_>| fleet.organizations.get(id.as_ref()?);
    let employer = organization(&user.organization);
    let owner = group.and_then(|group| organization(&group.organization)).or(employer);
    let of_group = group.map(|group| (&group.jurisdiction, &group.organization));
    let mut jurisdictions = of_group.into_iter().chain(employer.map(|it| (&it.jurisdiction, &user.organization)));
    let jurisdiction = jurisdictions.find(|(areas, _)| !areas.is_empty());
    let is_abroad = state.zip(jurisdiction).is_some_and(|(state, (own, owner))| state.is_outside(fleet, own, owner));
    let is_outside = |hours: Option<Hours>| hours.is_some_and(|hours| !hours.contain(live.minute));
    let penalty = |applies, points: u8| if applies { -i16::from(points) } else { 0 };
    let points = |points: Option<u8>| i16::from(points.unwrap_or(0));
    let (call, both) = (|name, points| (name, points, 0), |name, points| (name, points, points));
    let penalties = fleet.penalties;
    let terms = [
        (
            "user",
            points(user.call_priority.or(role.map(|role| role.call_priority))),
            points(user.floor_priority.or(role.map(|role| role.floor_priority))),
        ),
        call("group", points(group.map(|group| group.call_priority))),
        call("private-call", points(group.is_none().then_some(user.private_priority))),
        call("organization", points(owner.map(|owner| owner.call_priority))),
        both("user-incident", points(state.map(|state| state.incident))),
        call("group-incident", points(case.group.and_then(|id| live.incidents.get(id).copied()))),
        both("off-duty", penalty(state.is_some_and(|state| state.off_duty), penalties.off_duty)),
        both("outside-user-hours", penalty(is_outside(user.hours), penalties.outside_hours)),
        call("outside-group-hours", penalty(is_outside(group.and_then(|group| group.hours)), penalties.outside_hours)),
        both("outside-jurisdiction", penalty(is_abroad, penalties.outside_jurisdiction)),
    ];
    let broadcast = group.and_then(|group| group.broadcast.as_ref());
    let class = match case.urgency {
        Urgency::Emergency => Class::Emergency,
        _ if broadcast.is_some_and(|broadcast| broadcast.system) => Class::System,
        Urgency::ImminentPeril => Class::ImminentPeril,
        Urgency::Normal => Class::Normal,
    };
    let place = case.listener.and_then(|listener| {
        let chosen = live.users.get(listener).and_then(|state| state.listen_order.as_deref());
        chosen.unwrap_or(&fleet.users[listener].listen_order).iter().position(|entry| entry.as_ref() == case.group)
    });
    let permits = |right| role.is_some_and(|role| role.allow.contains(&right));
    Judgement {
        priority: Priority {
            class,
            tier: broadcast.map_or(0, |broadcast| broadcast.tier),
            preference: place.map_or(0, |place| MAX_LISTEN_ORDER.saturating_sub(place) as u8),
            level: terms.iter().map(|&(_, level, _)| level).sum(),
        },
        floor: terms.iter().map(|&(.., floor)| floor).sum::<i16>().clamp(0, 255) as u8,
        preempts: class > Class::Normal || group.is_some_and(|group| group.preempts) || permits(Right::Preempt),
        preemptible: group.map_or(user.private_preemptible, |group| group.preemptible),
        top_of_queue: group.is_some_and(|group| group.top_of_queue) || permits(Right::TopOfQueue),
        terms,
    }
}

impl LiveUser {
    /// Only if that is known: by the area that was set, or else by a location and areas that have shapes.
    fn is_outside(&self, fleet: &Fleet, areas: &BTreeSet<Area>, owner: &Option<OrganizationId>) -> bool {
        let is_drawn =
            |area| fleet.areas.get(area).is_some_and(|it: &Place| it.shape.is_some() && it.counts_for(owner));
        match (&self.area, &self.inside) {
            (Some(named), _) => !areas.contains(named),
            (None, Some(inside)) => areas.iter().all(|area| is_drawn(area) && !inside.contains(area)),
            (None, None) => false,
        }
    }
}

impl Priority {
    /// From 0 to 15, for a mobile network. Ordinary calls have the lower half.
    pub(crate) fn network_level(self) -> u8 {
        match self.class {
            Class::Normal => (self.level.clamp(0, 255) / 32) as u8,
            Class::ImminentPeril => 8,
            Class::Emergency | Class::System => 15,
        }
    }

    /// One number that sorts the same way, for radios.
    pub(crate) fn number(self) -> u32 {
        let Self { class, tier, preference, level } = self;
        class as u32 * 100_000_000
            + u32::from(tier) * 10_000_000
            + u32::from(preference) * 10_000
            + (level + 5000) as u32
    }
}

impl Judgement {
    /// For a partner's user. An urgent call keeps its class.
    pub(crate) fn capped(self, most: u8) -> Self {
        Self {
            priority: Priority { level: self.priority.level.min(most.into()), ..self.priority },
            floor: self.floor.min(most),
            preempts: self.priority.class > Class::Normal,
            top_of_queue: false,
            ..self
        }
    }

    /// Whether this call may take what another one has. A higher class sets that call's protection aside.
    pub(crate) fn may_preempt(&self, other: &Self) -> bool {
        self.preempts && self.may_end(other) && (other.preemptible || self.priority.class > other.priority.class)
    }

    /// Nothing ends an emergency.
    pub(crate) fn may_end(&self, other: &Self) -> bool {
        self.priority > other.priority && other.priority.class != Class::Emergency
    }

    /// The result, and then each attribute that counted.
    pub(crate) fn explain(&self) -> Vec<Row> {
        let Priority { class, tier, level, .. } = self.priority;
        let result = Row::default()
            .with("class", ["normal", "imminent-peril", "emergency", "system"][class as usize])
            .with("tier", tier)
            .with("level", level)
            .with("floor", self.floor)
            .with("preempts", self.preempts)
            .with("preemptible", self.preemptible && class != Class::Emergency)
            .with("top_of_queue", self.top_of_queue);
        let counted = self.terms.iter().filter(|&&(_, level, floor)| (level, floor) != (0, 0));
        let rows = counted
            .map(|(name, level, floor)| Row::default().with("term", name).with("level", level).with("floor", floor));
        [result].into_iter().chain(rows).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::Role;

    const CLASSES: [Class; 4] = [Class::Normal, Class::ImminentPeril, Class::Emergency, Class::System];

    /// Ann has 200 for calls and the floor, and every right.
    fn fleet() -> Fleet {
        let (mut fleet, allow) = (Fleet::default(), Right::NAMES.iter().map(|&(right, _)| right).collect());
        fleet.roles.insert("top".into(), Role { floor_priority: 200, call_priority: 200, allow, ..Role::default() });
        fleet.users.insert("ann".into(), User { role: Some("top".into()), ..User::new(Password::None) });
        fleet
    }

    fn anns(urgency: Urgency) -> Judgement {
        judge(&fleet(), &Live::default(), Case { user: &"ann".into(), group: None, urgency, listener: None })
    }

    #[test]
    fn a_partners_user_is_capped_and_only_an_urgent_call_of_theirs_preempts() {
        for urgency in [Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency] {
            let (own, capped) = (anns(urgency), anns(urgency).capped(100));
            assert!(own.preempts && own.top_of_queue && !capped.top_of_queue);
            assert_eq!((capped.priority, capped.floor), (Priority { level: 100, ..own.priority }, 100));
            assert_eq!(capped.preempts, urgency > Urgency::Normal);
        }
    }

    #[test]
    fn an_emergency_is_explained_as_not_preemptible_and_a_right_to_declare_reaches_the_floor() {
        let explained = [Urgency::Normal, Urgency::Emergency].map(|urgency| anns(urgency).explain().remove(0));
        assert_eq!(explained.each_ref().map(|row| row.get("preemptible")), [Some("true"), Some("false")]);
        let standing = fleet().standing(&"ann".into(), None, 0);
        assert!(standing.may_claim_emergency && standing.may_claim_imminent_peril);
    }

    #[test]
    fn the_number_for_radios_sorts_as_priorities_do() {
        let mut all = Vec::new();
        for (class, tier) in CLASSES.into_iter().flat_map(|class| [0, 1, 9].map(|tier| (class, tier))) {
            for preference in [0, 1, MAX_LISTEN_ORDER as u8] {
                all.extend([-1020, 0, 1275].map(|level| Priority { class, tier, preference, level }));
            }
        }
        assert!(all.is_sorted() && all.is_sorted_by(|a, b| a.number() < b.number()));
    }

    #[test]
    fn ordinary_calls_spread_over_the_lower_half_of_a_networks_levels() {
        let level = |level| Priority { level, ..anns(Urgency::Normal).priority }.network_level();
        assert_eq!([-20, 31, 32, 100, 255, 900].map(level), [0, 0, 1, 3, 7, 7]);
    }

    #[test]
    fn nobody_is_outside_a_jurisdiction_that_has_no_shape() {
        let (mut fleet, located) = (fleet(), LiveUser { inside: Some(Vec::new()), ..LiveUser::default() });
        fleet.areas.insert("county".into(), Place::default());
        assert!(!located.is_outside(&fleet, &["county".into()].into(), &None));
    }
}
