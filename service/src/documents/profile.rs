//! A user's profile (TS 24.484 §8.3).

use sip::body::Part;
use sip::body::xml::Writer;

use super::{EXTENSION, Library, limit};
use crate::fleet::{AnswerMode, GroupId, Right, User, UserId};

/// Each name follows `allow-`.
const RIGHTS: &[(&str, Right)] = &[
    ("request-presence", Right::SeePresence),
    ("private-call", Right::PrivateCall),
    ("force-auto-answer", Right::ForceAutoAnswer),
    ("failure-restriction", Right::HideRefusals),
    ("emergency-group-call", Right::EmergencyCall),
    ("emergency-private-call", Right::EmergencyCall),
    ("cancel-group-emergency", Right::CancelEmergency),
    ("cancel-private-emergency-call", Right::CancelEmergency),
    ("imminent-peril-call", Right::ImminentPerilCall),
    ("cancel-imminent-peril", Right::CancelEmergency),
    ("activate-emergency-alert", Right::EmergencyAlert),
    ("cancel-emergency-alert", Right::EmergencyAlert),
    ("request-affiliated-groups", Right::SeeGroups),
    ("request-to-affiliate-other-users", Right::ChangeGroups),
    ("regroup", Right::Regroup),
    ("override-of-transmission", Right::Override),
    ("revoke-transmit", Right::Revoke),
    ("offnetwork", Right::OffNetwork),
    ("manual-off-network-switch", Right::OffNetworkSwitch),
    ("off-network-group-call-change-to-emergency", Right::EmergencyCall),
];
/// Those of later releases, which go in `anyExt`.
const LATER_RIGHTS: &[(&str, Right)] = &[
    ("request-private-call-call-back", Right::CallBack),
    ("cancel-private-call-call-back", Right::CallBack),
    ("request-remote-initiated-ambient-listening", Right::AmbientListen),
    ("request-locally-initiated-ambient-listening", Right::AmbientSend),
    ("request-first-to-answer-call", Right::PrivateCall),
    ("request-remote-init-private-call", Right::RemoteCall),
    ("request-remote-init-group-call", Right::RemoteCall),
];

impl Library<'_> {
    pub(super) fn profile(&self, id: &UserId) -> Part {
        let (user, uri) = (&self.fleet.users[id], self.uri(id));
        let attributes = [
            ("xmlns", "urn:3gpp:mcptt:user-profile:1.0"),
            ("xmlns:cp", "urn:ietf:params:xml:ns:common-policy"),
            EXTENSION,
            ("XUI-URI", &uri),
            ("user-profile-index", "0"),
        ];
        Writer::document("application/vnd.3gpp.mcptt-user-profile+xml", "mcptt-user-profile", &attributes, |xml| {
            xml.value("Status", user.restraint.is_none());
            xml.element("Common", &[("index", "0")], |xml| self.common(xml, id, user));
            xml.element("OnNetwork", &[("index", "0")], |xml| {
                xml.element("MCPTTGroupInfo", &[], |xml| {
                    self.fleet.groups_of(id).for_each(|group| self.group_entry(xml, group, &[]))
                });
                xml.value("MaxAffiliationsN2", user.max_affiliations);
                xml.value("MaxSimultaneousTransmissionsN7", limit(user.max_heard));
                xml.element("ImplicitAffiliations", &[], |xml| {
                    user.auto_affiliate.iter().for_each(|group| self.group_entry(xml, group, &[]))
                });
            });
            self.fleet.off_network(id, &self.settings.domain).iter().for_each(|part| part.write(xml));
            xml.element("cp:ruleset", &[], |xml| {
                xml.element("cp:rule", &[("id", "own")], |xml| {
                    xml.element("cp:actions", &[], |xml| self.actions(xml, id, user))
                })
            });
            xml.value("tb:end-to-end-private", user.end_to_end_private);
        })
    }

    fn common(&self, xml: &mut Writer, id: &UserId, user: &User) {
        xml.element("UserAlias", &[], |xml| xml.text("alias-entry", user.alias.as_deref()));
        xml.element("MCPTTUserID", &[], |xml| xml.value("uri-entry", self.uri(id)));
        if let Some(callees) = user.may_call.as_ref().filter(|callees| !callees.is_empty()) {
            let entry = |xml: &mut Writer, callee| {
                xml.element("PrivateCallURI", &[], |xml| xml.value("uri-entry", self.uri(callee)))
            };
            xml.element("PrivateCall", &[], |xml| {
                xml.element("PrivateCallList", &[], |xml| callees.iter().for_each(|it| entry(xml, it)))
            });
        }
        xml.element("MCPTT-group-call", &[], |xml| {
            xml.value("MaxSimultaneousCallsN6", limit(user.max_calls));
            let target = |xml: &mut Writer, fixed: &Option<GroupId>| {
                let kind = if fixed.is_some() { "DedicatedGroup" } else { "UseCurrentlySelectedGroup" };
                let fallback = self.fleet.groups_of(id).next().cloned().unwrap_or(sip::mcptt::LOCAL_DISPATCHER.into());
                self.group_entry(xml, fixed.as_ref().unwrap_or(&fallback), &[("entry-info", kind)])
            };
            for (name, fixed) in [("EmergencyCall", &user.emergency_group), ("ImminentPerilCall", &user.peril_group)] {
                xml.element(name, &[], |xml| xml.element("MCPTTGroupInitiation", &[], |xml| target(xml, fixed)));
            }
            xml.element("EmergencyAlert", &[], |xml| target(xml, &user.alert_group));
        });
        xml.text(
            "MissionCriticalOrganization",
            user.organization.as_ref().map(|id| &*self.fleet.organizations[id].name),
        );
        xml.text("ParticipantType", user.role.as_ref().map(|role| role.as_str()));
    }

    fn actions(&self, xml: &mut Writer, id: &UserId, user: &User) {
        let write = |xml: &mut Writer, rights: &[(&str, Right)]| {
            rights
                .iter()
                .for_each(|&(name, right)| xml.value(&format!("allow-{name}"), self.fleet.permits(id, None, right)))
        };
        write(xml, RIGHTS);
        xml.value("allow-presence-status", !user.hide_presence);
        xml.value("allow-manual-commencement", user.private_modes.contains(&AnswerMode::Manual));
        xml.value("allow-automatic-commencement", user.private_modes.contains(&AnswerMode::Automatic));
        xml.value("allow-private-call-to-any-user", user.may_call.is_none());
        xml.value("allow-private-call-participation", user.takes_private_calls);
        xml.value("allow-private-call-media-protection", true);
        xml.value("allow-private-call-floor-control-protection", true);
        xml.element("anyExt", &[], |xml| write(xml, LATER_RIGHTS));
    }

    fn group_entry(&self, xml: &mut Writer, id: &GroupId, attributes: &[(&str, &str)]) {
        xml.element("entry", attributes, |xml| {
            xml.value("uri-entry", self.uri(id));
            xml.text("display-name", self.fleet.groups.get(id).and_then(|group| group.alias.as_deref()));
        });
    }
}
