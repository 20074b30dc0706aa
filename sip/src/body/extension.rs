//! What the standard has no element for, in one namespace. See `docs/protocol.md`.

use std::fmt;

use roxmltree::Node;

use super::named;
use super::xml::{self, Writer};

pub(super) const NAMESPACE: (&str, &str) = ("xmlns:tb", "urn:talkburst:ext:1");

/// News of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallNotice {
    /// Nobody else is in the call.
    Alone,
    /// The call goes on without this many of the invited radios.
    Missing(u32),
    /// The seconds until its time limit.
    EndsIn(u32),
    TimeUp,
    /// It waits for capacity, at this place.
    Queued(u32),
    /// It waits for this many more acknowledgements.
    Waiting(u32),
    /// To the talker: there is no room for this many radios.
    Excluded(u32),
    /// There is no room for this radio.
    LeftOut,
    /// This radio was removed, for lack of capacity.
    Removed,
    /// It gave way to a higher call of this radio or user.
    Displaced,
    /// It gave way to a broadcast.
    Interrupted,
    /// A request would have overridden the talker, but the other party's system cannot do that.
    NoOverride,
}

impl CallNotice {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (word, number) = text.split_once(' ').unwrap_or((text, "0"));
        let number = number.parse().ok()?;
        let counted = [Self::Missing, Self::EndsIn, Self::Queued, Self::Waiting, Self::Excluded];
        let plain = [
            Self::Alone,
            Self::TimeUp,
            Self::LeftOut,
            Self::Removed,
            Self::Displaced,
            Self::Interrupted,
            Self::NoOverride,
        ];
        counted.map(|notice| notice(number)).into_iter().chain(plain).find(|notice| notice.parts().0 == word)
    }

    /// In words, for a user.
    pub fn describe(self) -> String {
        match self {
            Self::Alone => "nobody else is in the call".into(),
            Self::Missing(count) => format!("{count} of the invited radios are not in the call"),
            Self::EndsIn(seconds) => format!("the call ends in {seconds} s"),
            Self::TimeUp => "the call has reached its time limit".into(),
            Self::Queued(place) => format!("the call waits for capacity, at place {place}"),
            Self::Waiting(count) => format!("the call waits for {count} more to acknowledge it"),
            Self::Excluded(count) => format!("there is no room in the call for {count} of the radios"),
            Self::LeftOut => "there is a call, but no room in it for this radio".into(),
            Self::Removed => "removed from the call, for lack of capacity".into(),
            Self::Displaced => "leaving the call for a higher one".into(),
            Self::Interrupted => "a broadcast ends the call".into(),
            Self::NoOverride => "the other radio system cannot override a talker".into(),
        }
    }

    fn parts(self) -> (&'static str, Option<u32>) {
        match self {
            Self::Alone => ("alone", None),
            Self::Missing(count) => ("missing", Some(count)),
            Self::EndsIn(seconds) => ("ends-in", Some(seconds)),
            Self::TimeUp => ("time-up", None),
            Self::Queued(place) => ("queued", Some(place)),
            Self::Waiting(count) => ("waiting", Some(count)),
            Self::Excluded(count) => ("excluded", Some(count)),
            Self::LeftOut => ("left-out", None),
            Self::Removed => ("removed", None),
            Self::Displaced => ("displaced", None),
            Self::Interrupted => ("interrupted", None),
            Self::NoOverride => ("no-override", None),
        }
    }
}

impl fmt::Display for CallNotice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            (word, Some(number)) => write!(f, "{word} {number}"),
            (word, None) => f.write_str(word),
        }
    }
}

named! {
    /// How a radio shows an alert (TS 22.179 §6.10.6.3.1).
    AlertStyle {
        Audible = "audible",
        Visual = "visual",
        Silent = "silent",
    }
}

named! {
    /// What a user can ask of the server.
    Verb {
        Groups = "groups",
        Members = "members",
        Presence = "presence",
        Priority = "priority",
        Duty = "duty",
        Incident = "incident",
        Area = "area",
        ListenOrder = "listen-order",
        Select = "select",
        AlertStyle = "alert-style",
        HideRefusals = "hide-refusals",
        SignOutOthers = "sign-out-others",
        Proceed = "proceed",
        Locate = "locate",
        Track = "track",
        LocationPrivacy = "location-privacy",
        Hazard = "hazard",
        ClearHazard = "clear-hazard",
        Affiliate = "affiliate",
        Deaffiliate = "deaffiliate",
        Listen = "listen",
    }
}

/// A question or a setting, which a `Report` answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inquiry {
    pub verb: Verb,
    /// A user or a group.
    pub subject: Option<String>,
    pub value: Option<String>,
    /// The number of rows to skip.
    pub offset: usize,
}

impl Inquiry {
    pub fn new(verb: Verb, subject: Option<&str>, value: Option<&str>) -> Self {
        Self { verb, subject: subject.map(str::to_owned), value: value.map(str::to_owned), offset: 0 }
    }

    pub(super) fn read(node: Node) -> Option<Self> {
        let offset = node.attribute("offset").map_or(Some(0), |offset| offset.parse().ok())?;
        let verb = Verb::from_name(node.attribute("name")?)?;
        Some(Self { offset, ..Self::new(verb, node.attribute("subject"), node.attribute("value")) })
    }

    pub(super) fn write(&self, xml: &mut Writer, element: &str, content: impl FnOnce(&mut Writer)) {
        let offset = (self.offset > 0).then(|| self.offset.to_string());
        let optional = [("subject", &self.subject), ("value", &self.value), ("offset", &offset)];
        let given = optional.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?)));
        xml.element(element, &[("name", self.verb.name())].into_iter().chain(given).collect::<Vec<_>>(), content);
    }
}

/// Named values, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Row(pub Vec<(String, String)>);

impl Row {
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.0.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn with_some(self, name: &str, value: Option<impl ToString>) -> Self {
        value.into_iter().fold(self, |row, value| row.with(name, value))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub inquiry: Inquiry,
    pub rows: Vec<Row>,
    /// There are rows after these.
    pub more: bool,
}

impl Report {
    pub(super) fn read(node: Node) -> Option<Self> {
        let row = |row: Node| Row(row.attributes().map(|cell| (cell.name().into(), cell.value().into())).collect());
        Some(Self {
            inquiry: Inquiry::read(node)?,
            rows: xml::elements(node, "row").map(row).collect(),
            more: xml::elements(node, "more").next().is_some(),
        })
    }

    pub(super) fn write(&self, xml: &mut Writer) {
        self.inquiry.write(xml, "tb:report", |xml| {
            for Row(cells) in &self.rows {
                xml.empty("tb:row", &cells.iter().map(|(name, value)| (&**name, &**value)).collect::<Vec<_>>());
            }
            if self.more {
                xml.empty("tb:more", &[]);
            }
        });
    }
}

/// The part of a user's profile that the radio itself must act on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Provisions {
    /// N5, or this radio's share of N7: the group talkbursts that it plays at once.
    pub max_heard: Option<usize>,
    pub emergency_group: Option<String>,
    pub peril_group: Option<String>,
    /// The identity is the radio's own, since it has no user.
    pub temporary: bool,
    /// While the user is in the emergency state: how to show that.
    pub emergency_state: Option<AlertStyle>,
    /// The groups that the radio has without having asked.
    pub added: Vec<String>,
    /// Each group whose calls go to a patch, and that patch.
    pub patches: Vec<(String, String)>,
    /// The radio must not send its location.
    pub withholds_location: bool,
}

impl Provisions {
    pub(super) fn read(root: Node) -> Self {
        Self {
            max_heard: xml::text(root, "max-heard").and_then(|count| count.parse().ok()),
            emergency_group: xml::text(root, "emergency-group"),
            peril_group: xml::text(root, "peril-group"),
            temporary: xml::text(root, "temporary").is_some(),
            emergency_state: xml::text(root, "emergency-state").as_deref().and_then(AlertStyle::from_name),
            patches: xml::elements(root, "patched")
                .filter_map(|it| Some((it.attribute("group")?.into(), it.attribute("into")?.into())))
                .collect(),
            withholds_location: xml::text(root, "withhold-location").is_some(),
            added: xml::elements(root, "added-group").filter_map(xml::value).map(Into::into).collect(),
        }
    }

    pub(super) fn write(&self, xml: &mut Writer) {
        xml.text("tb:max-heard", self.max_heard.map(|count| count.to_string()).as_deref());
        xml.text("tb:emergency-group", self.emergency_group.as_deref());
        xml.text("tb:peril-group", self.peril_group.as_deref());
        xml.text("tb:temporary", self.temporary.then_some("true"));
        xml.text("tb:emergency-state", self.emergency_state.map(AlertStyle::name));
        self.patches.iter().for_each(|(group, patch)| xml.empty("tb:patched", &[("group", group), ("into", patch)]));
        xml.text("tb:withhold-location", self.withholds_location.then_some("true"));
        self.added.iter().for_each(|group| xml.text("tb:added-group", Some(group)));
    }
}

super::named! {
    /// What an administrator has done to a user or a radio (TS 22.179 §6.15.4).
    Restraint {
        /// It keeps its keys.
        Suspended = "suspended",
        Disabled = "disabled",
        /// Disabled for good.
        Wiped = "wiped",
    }
}
