//! The off-network part of a user profile (TS 24.484 §8.3). One element of ours has all that a radio must decide by itself.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::xml::{self, Node, Writer};

/// After a group's ID, it names the key that the group has for use off the network. No ID has a tilde.
pub const OFF_NETWORK_KEY: &str = "~off";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OffNetwork {
    pub alias: Option<String>,
    pub organization: Option<String>,
    pub hides_identity: bool,
    pub hides_location: bool,
    pub answers_manually: bool,
    /// As URIs. With `None`, anybody.
    pub may_call: Option<Vec<String>>,
    pub called_by: Option<Vec<String>>,
    pub emergency_group: Option<String>,
    pub peril_group: Option<String>,
    pub alert_group: Option<String>,
    pub private: Terms,
    pub groups: Vec<OffNetworkGroup>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OffNetworkGroup {
    pub uri: String,
    pub alias: Option<String>,
    pub address: Ipv4Addr,
    pub terms: Terms,
}

/// The user's standing in a call, and its rules.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    pub priority: u8,
    /// By their names in the fleet file.
    pub rights: Vec<String>,
    pub is_receive_only: bool,
    pub is_broadcast: bool,
    pub talk_limit: Duration,
    pub talk_warning: Duration,
    pub queue_depth: u8,
    pub queue_timeout: Duration,
    pub is_dual: bool,
    pub hears: String,
    pub hang_time: Duration,
    pub emergency_timeout: Option<Duration>,
}

impl OffNetwork {
    /// The prefix `tb` must be declared.
    pub fn write(&self, xml: &mut Writer) {
        xml.element("OffNetwork", &[("index", "0")], |xml| {
            xml.element("MCPTTGroupInfo", &[], |xml| {
                for group in &self.groups {
                    xml.element("entry", &[], |xml| {
                        xml.value("uri-entry", &group.uri);
                        xml.text("display-name", group.alias.as_deref());
                    });
                }
            });
            xml.element("tb:terms", &[], |xml| self.write_terms(xml));
        });
    }

    fn write_terms(&self, xml: &mut Writer) {
        xml.text("tb:alias", self.alias.as_deref());
        xml.text("tb:organization", self.organization.as_deref());
        xml.value("tb:hides-identity", self.hides_identity);
        xml.value("tb:hides-location", self.hides_location);
        xml.value("tb:answers-manually", self.answers_manually);
        xml.text("tb:may-call", self.may_call.as_ref().map(|list| list.join(" ")).as_deref());
        xml.text("tb:called-by", self.called_by.as_ref().map(|list| list.join(" ")).as_deref());
        xml.text("tb:emergency-group", self.emergency_group.as_deref());
        xml.text("tb:peril-group", self.peril_group.as_deref());
        xml.text("tb:alert-group", self.alert_group.as_deref());
        xml.element("tb:private", &[], |xml| self.private.write(xml));
        for OffNetworkGroup { uri, alias, address, terms } in &self.groups {
            xml.element("tb:group", &[("uri", uri), ("address", &address.to_string())], |xml| {
                xml.text("tb:group-alias", alias.as_deref());
                terms.write(xml);
            });
        }
    }

    /// From the root of a profile. `None` if the user has no such part.
    pub fn read(profile: Node) -> Option<Self> {
        let root = xml::elements(xml::elements(profile, "OffNetwork").next()?, "terms").next()?;
        let group = |node: Node| {
            Some(OffNetworkGroup {
                uri: node.attribute("uri")?.into(),
                alias: xml::text(node, "group-alias"),
                address: node.attribute("address")?.parse().ok().filter(Ipv4Addr::is_multicast)?,
                terms: Terms::read(node)?,
            })
        };
        Some(Self {
            alias: xml::text(root, "alias"),
            organization: xml::text(root, "organization"),
            hides_identity: parsed(root, "hides-identity")?,
            hides_location: parsed(root, "hides-location")?,
            answers_manually: parsed(root, "answers-manually")?,
            may_call: words(root, "may-call"),
            called_by: words(root, "called-by"),
            emergency_group: xml::text(root, "emergency-group"),
            peril_group: xml::text(root, "peril-group"),
            alert_group: xml::text(root, "alert-group"),
            private: Terms::read(xml::elements(root, "private").next()?)?,
            groups: xml::elements(root, "group").filter_map(group).collect(),
        })
    }
}

impl Terms {
    pub fn allow(&self, right: &str) -> bool {
        self.rights.iter().any(|own| own == right)
    }

    fn write(&self, xml: &mut Writer) {
        xml.value("tb:priority", self.priority);
        xml.value("tb:allow", self.rights.join(" "));
        xml.value("tb:receive-only", self.is_receive_only);
        xml.value("tb:broadcast", self.is_broadcast);
        xml.value("tb:queue-depth", self.queue_depth);
        xml.value("tb:dual", self.is_dual);
        xml.value("tb:hears", &self.hears);
        for (name, time) in [
            ("tb:talk-limit-ms", Some(self.talk_limit)),
            ("tb:talk-warning-ms", Some(self.talk_warning)),
            ("tb:queue-timeout-ms", Some(self.queue_timeout)),
            ("tb:hang-time-ms", Some(self.hang_time)),
            ("tb:emergency-timeout-ms", self.emergency_timeout),
        ] {
            xml.text(name, time.map(|time| time.as_millis().min(u32::MAX.into()).to_string()).as_deref());
        }
    }

    fn read(node: Node) -> Option<Self> {
        let time = |name| parsed::<u32>(node, name).map(|milliseconds| Duration::from_millis(milliseconds.into()));
        Some(Self {
            priority: parsed(node, "priority")?,
            rights: words(node, "allow")?,
            is_receive_only: parsed(node, "receive-only")?,
            is_broadcast: parsed(node, "broadcast")?,
            talk_limit: time("talk-limit-ms")?,
            talk_warning: time("talk-warning-ms")?,
            queue_depth: parsed(node, "queue-depth")?,
            queue_timeout: time("queue-timeout-ms")?,
            is_dual: parsed(node, "dual")?,
            hears: xml::text(node, "hears")?,
            hang_time: time("hang-time-ms")?,
            emergency_timeout: time("emergency-timeout-ms"),
        })
    }
}

fn parsed<T: std::str::FromStr>(node: Node, name: &'static str) -> Option<T> {
    xml::text(node, name)?.parse().ok()
}

fn words(node: Node, name: &'static str) -> Option<Vec<String>> {
    Some(xml::elements(node, name).next()?.text().unwrap_or_default().split_whitespace().map(Into::into).collect())
}
