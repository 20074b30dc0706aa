//! A group's document, and that of its keys (TS 24.481 §7.2, §7.7).

use sip::body::xml::Writer;
use sip::body::{GroupKey, Part};

use super::{Library, duration, off_network};
use crate::fleet::{Group, GroupId, GroupMode, Membership, OnOverride, Right, UNLIMITED, UserId};

const TYPE: &str = "application/vnd.oma.poc.groups+xml";
const NAMESPACES: [(&str, &str); 5] = [
    ("xmlns", "urn:oma:xml:poc:list-service"),
    ("xmlns:rl", "urn:ietf:params:xml:ns:resource-lists"),
    ("xmlns:cp", "urn:ietf:params:xml:ns:common-policy"),
    ("xmlns:oxe", "urn:oma:xml:xdm:extensions"),
    ("xmlns:mcpttgi", "urn:3gpp:ns:mcpttGroupInfo:1.0"),
];
const ACTIONS: [(&str, Right); 6] = [
    ("mcpttgi:on-network-allow-getting-member-list", Right::SeeGroups),
    ("mcpttgi:on-network-allow-getting-affiliation-list", Right::SeeGroups),
    ("mcpttgi:on-network-allow-conference-state", Right::SeeGroups),
    ("mcpttgi:allow-MCPTT-emergency-call", Right::EmergencyCall),
    ("mcpttgi:allow-imminent-peril-call", Right::ImminentPerilCall),
    ("mcpttgi:allow-MCPTT-emergency-alert", Right::EmergencyAlert),
];

impl Library<'_> {
    pub fn group_keys(&self, id: &GroupId, key: &GroupKey) -> Part {
        self.list_service(id, |xml| key.write(xml))
    }

    /// As this member sees it: with the member's own rule, and with the others only by right.
    pub(super) fn group(&self, reader: &UserId, id: &GroupId) -> Part {
        let group = &self.fleet.groups[id];
        let sees_all = self.fleet.permits(reader, id, Right::SeeGroups);
        let is_shown = |(user, _): &(&UserId, _)| *user == reader || sees_all && !self.fleet.users[*user].hide_identity;
        self.list_service(id, |xml| {
            xml.text("display-name", group.alias.as_deref());
            xml.element("list", &[], |xml| {
                group.members.iter().filter(is_shown).for_each(|(user, seat)| self.member(xml, id, user, seat))
            });
            xml.element("cp:ruleset", &[], |xml| {
                xml.element("cp:rule", &[("id", "own")], |xml| self.rule(xml, id, reader))
            });
            xml.element("oxe:supported-services", &[], |xml| {
                xml.element("oxe:service", &[("enabler", sip::mcptt::SERVICE)], |xml| {
                    xml.element("oxe:group-media", &[], |xml| xml.empty("mcpttgi:mcptt-speech", &[]))
                })
            });
            settings(xml, group);
            if self.fleet.goes_off_network(reader, id) {
                xml.value("mcpttgi:off-network-IP-multicast-address", off_network::address(&self.uri(id)));
                xml.value("mcpttgi:off-network-queue-usage", group.queue_depth > 0);
                duration(xml, "mcpttgi:off-network-hang-timer", group.hang_time);
                duration(
                    xml,
                    "mcpttgi:off-network-in-progress-emergency-state-cancellation-timeout",
                    group.emergency_timeout,
                );
            }
        })
    }

    fn list_service(&self, id: &GroupId, content: impl FnOnce(&mut Writer)) -> Part {
        Writer::document(TYPE, "group", &NAMESPACES, |xml| {
            xml.element("list-service", &[("uri", &self.uri(id))], content)
        })
    }

    fn member(&self, xml: &mut Writer, group: &GroupId, id: &UserId, seat: &Membership) {
        let user = &self.fleet.users[id];
        xml.element("entry", &[("uri", &self.uri(id))], |xml| {
            xml.text("rl:display-name", user.alias.as_deref());
            xml.value("mcpttgi:user-priority", self.fleet.floor_priority(id, Some(group)));
            xml.text("mcpttgi:participant-type", seat.role.as_deref().or(user.role.as_ref()).map(|role| role.as_str()));
            flag(xml, "mcpttgi:on-network-required", self.fleet.groups[group].acknowledgement.members.contains(id));
            flag(xml, "mcpttgi:on-network-recvonly", seat.receive_only);
        });
    }

    fn rule(&self, xml: &mut Writer, group: &GroupId, user: &UserId) {
        xml.element("cp:conditions", &[], |xml| {
            xml.element("cp:identity", &[], |xml| xml.empty("cp:one", &[("id", &self.uri(user))]))
        });
        xml.element("cp:actions", &[], |xml| {
            xml.value(
                "allow-initiate-conference",
                self.fleet.membership(user, group).is_some_and(|seat| !seat.receive_only),
            );
            xml.value("join-handling", true);
            ACTIONS.iter().for_each(|&(name, right)| xml.value(name, self.fleet.permits(user, group, right)));
        });
    }
}

fn settings(xml: &mut Writer, group: &Group) {
    flag(xml, "mcpttgi:on-network-disabled", group.disabled);
    xml.text("mcpttgi:owner", group.organization.as_ref().map(|id| id.as_str()));
    xml.value("mcpttgi:on-network-invite-members", group.mode == GroupMode::Prearranged);
    xml.value("mcpttgi:on-network-group-priority", group.call_priority);
    if group.max_participants != UNLIMITED {
        xml.value("mcpttgi:on-network-max-participant-count", group.max_participants);
    }
    xml.element("mcpttgi:preferred-voice-encodings", &[], |xml| {
        group.codecs.iter().for_each(|codec| xml.empty("mcpttgi:encoding", &[("name", codec.name())]))
    });
    duration(xml, "mcpttgi:on-network-hang-timer", group.hang_time);
    duration(xml, "mcpttgi:on-network-maximum-duration", group.max_duration);
    duration(xml, "mcpttgi:on-network-in-progress-emergency-state-cancellation-timeout", group.emergency_timeout);
    xml.value("mcpttgi:on-network-minimum-number-to-start", group.acknowledgement.count);
    duration(xml, "mcpttgi:on-network-timeout-for-acknowledgement-of-required-members", group.acknowledgement.timeout);
    xml.value("mcpttgi:preconfigured-group-use-only", false);
    xml.value("mcpttgi:max-number-simultaneous-talkers", if group.on_override == OnOverride::Dual { 2 } else { 1 });
    // Radios take either for true if it is left out.
    xml.value("mcpttgi:protect-media", group.end_to_end);
    xml.value("mcpttgi:protect-floor-control-signalling", true);
}

fn flag(xml: &mut Writer, name: &str, is_set: bool) {
    if is_set {
        xml.empty(name, &[]);
    }
}
