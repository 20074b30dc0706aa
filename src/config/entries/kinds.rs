//! The kinds of entry and the shapes of their keys. The fleet's reader decides what is valid.

use Shape::{Flag, Id, Ids, List, Map, Number, Text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// The `[priority]` section, whose one entry has the ID `PRIORITY_ID`.
    Priority,
    Organization,
    Role,
    User,
    Group,
    Radio,
    Alias,
    Area,
}

pub(crate) const PRIORITY_ID: &str = "penalties";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Text,
    Number,
    Flag,
    List,
    /// It names an entry of this kind.
    Id(Kind),
    Ids(Kind),
    /// By member. The values name entries, or are words.
    Map(Option<Kind>),
    /// A table with the keys of a user.
    Account,
}

const OWNER: (&str, Shape) = ("organization", Id(Kind::Organization));

#[rustfmt::skip]
const USER: &[(&str, Shape)] = &[
    ("alias", Text), OWNER, ("role", Id(Kind::Role)), ("password", Text), ("identities", List), ("record", Flag),
    ("floor_priority", Number), ("call_priority", Number), ("hours", Text), ("auto_affiliate", Ids(Kind::Group)),
    ("max_affiliations", Number), ("max_radios", Number), ("radios", Ids(Kind::Radio)), ("voice_activation", Flag),
    ("hide_presence", Flag), ("hide_identity", Flag), ("floor_fields", Text), ("listen_order", Ids(Kind::Group)),
    ("max_calls_per_radio", Number), ("max_heard_per_radio", Number), ("max_calls", Number), ("max_heard", Number),
    ("max_talkers", Number), ("max_private_calls", Number), ("emergency_group", Id(Kind::Group)),
    ("peril_group", Id(Kind::Group)), ("alert_group", Id(Kind::Group)), ("alert_styles", List),
    ("own_alert_style", Text), ("private_modes", List), ("may_call", Ids(Kind::User)), ("called_by", Ids(Kind::User)),
    ("takes_private_calls", Flag), ("hide_refusals", Flag), ("private_hang_time", Text),
    ("private_max_duration", Text), ("private_on_override", Text), ("private_priority", Number),
    ("private_preemptible", Flag), ("hide_location", Flag), ("location_interval", Text), ("location_distance", Text),
    ("state", Text), ("external", Flag), ("end_to_end_private", Flag), ("partner_id", Text),
];

#[rustfmt::skip]
const GROUP: &[(&str, Shape)] = &[
    ("alias", Text), OWNER, ("mode", Text), ("number", Text), ("members", Ids(Kind::User)), ("max_members", Number),
    ("receive_only", Ids(Kind::User)), ("roles", Map(Some(Kind::Role))), ("record", Flag), ("disabled", Flag),
    ("hidden", Flag), ("max_participants", Number), ("open_alerts", Flag), ("hang_time", Text), ("max_duration", Text),
    ("duration_warning", Text), ("ends_with_initiator", Flag), ("min_participants", Number), ("talk_limit", Text),
    ("talk_warning", Text), ("queue_depth", Number), ("queue_timeout", Text), ("on_override", Text),
    ("dual_hears", Text), ("hears", Map(None)), ("emergency_timeout", Text), ("setup_tone", Flag), ("codecs", List),
    ("call_priority", Number), ("hours", Text), ("jurisdiction", List), ("preempts", Flag), ("preemptible", Flag),
    ("top_of_queue", Flag), ("required_count", Number), ("required_members", Ids(Kind::User)), ("required_area", Text),
    ("required_timeout", Text), ("on_required_timeout", Text), ("acknowledged_by", Text), ("broadcast", Text),
    ("subgroups", Ids(Kind::Group)), ("ends_calls", Ids(Kind::Group)), ("system", Flag), ("encrypted", Flag),
    ("area", Id(Kind::Area)), ("gather_radius", Text), ("gather_area", Id(Kind::Area)),
    ("gather_roles", Ids(Kind::Role)), ("gather_dispatchers", Flag), ("end_to_end", Flag), ("trusted_endpoint", Flag),
    ("off_network", Flag), ("partner_id", Text),
];

#[rustfmt::skip]
const RADIO: &[(&str, Shape)] = &[
    ("instance", Text), OWNER, ("private_modes", List), ("takes_private_calls", Flag), ("max_calls_per_radio", Number),
    ("max_heard_per_radio", Number), ("max_private_calls", Number), ("floor_fields", Text),
    ("temporary", Shape::Account), ("state", Text),
];

#[rustfmt::skip]
const ORGANIZATION: &[(&str, Shape)] = &[
    ("name", Text), ("parent", Id(Kind::Organization)), ("call_priority", Number), ("jurisdiction", List),
    ("max_calls", Number), ("max_legs", Number),
];

#[rustfmt::skip]
const ROLE: &[(&str, Shape)] = &[
    OWNER, ("floor_priority", Number), ("call_priority", Number), ("allow", List), ("max_regroup_priority", Number),
    ("location_interval", Text), ("location_distance", Text),
];

#[rustfmt::skip]
const AREA: &[(&str, Shape)] = &[
    ("name", Text), OWNER, ("circle", Text), ("geojson", Text), ("default", Flag), ("dispatchers", Ids(Kind::User)),
    ("hazard_for", Ids(Kind::Group)), ("hazard_alerts", Text),
];

impl Kind {
    pub(crate) const ALL: [Self; 8] =
        [Self::Priority, Self::Organization, Self::Role, Self::User, Self::Group, Self::Radio, Self::Alias, Self::Area];

    /// In the fleet file, and in the database.
    pub(crate) fn name(self) -> &'static str {
        ["priority", "organization", "role", "user", "group", "radio", "functional_alias", "area"][self as usize]
    }

    /// In the API's paths.
    pub(crate) fn plural(self) -> &'static str {
        ["priority", "organizations", "roles", "users", "groups", "radios", "functional_aliases", "areas"]
            [self as usize]
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// All but `id`, in the order in which they are written.
    pub(crate) fn keys(self) -> &'static [(&'static str, Shape)] {
        match self {
            Self::Priority => &[("off_duty", Number), ("outside_hours", Number), ("outside_jurisdiction", Number)],
            Self::Organization => ORGANIZATION,
            Self::Role => ROLE,
            Self::Area => AREA,
            Self::User => USER,
            Self::Group => GROUP,
            Self::Radio => RADIO,
            Self::Alias => &[OWNER, ("users", Ids(Self::User)), ("max_holders", Number), ("take_over", Flag)],
        }
    }

    pub(crate) fn shape(self, key: &str) -> Option<Shape> {
        self.keys().iter().find(|(name, _)| *name == key).map(|&(_, shape)| shape)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_kind_lists_the_keys_that_the_reader_takes() {
        for kind in Kind::ALL {
            let header = if kind == Kind::Priority { "[priority]".into() } else { format!("[[{}]]", kind.name()) };
            let report = crate::config::parse_fleet(&format!("{header}\nqqqqqqqq = 1")).unwrap_err().to_string();
            let taken = report.split_once("the keys here are ").unwrap().1.lines().next().unwrap().split(", ");
            let listed = BTreeSet::from_iter(kind.keys().iter().map(|&(name, _)| name));
            assert_eq!(BTreeSet::from_iter(taken.filter(|&key| key != "id")), listed);
        }
    }
}
