//! The initial, radio and service configurations (TS 24.484 §7.2, §8.2, §8.4).

use std::time::Duration;

use floor::Urgency;
use sip::body::Part;
use sip::body::xml::Writer;

use super::{EXTENSION, Library, duration, limit};
use crate::fleet::{Group, GroupMode, UserId};
use crate::participating::{RESEND, SENDS};

/// In whole seconds (TS 24.380 §11.1.1).
const RADIO_TIMERS: [(&str, u8); 5] = [("T100", 1), ("T101", 1), ("T103", 4), ("T104", 1), ("T132", 2)];
/// The schema needs a network, and we are tied to none. This is the one for tests.
const PLMN: &str = "00101";

impl Library<'_> {
    pub(super) fn initial(&self) -> Part {
        let attributes =
            [("xmlns", "urn:3gpp:mcptt:mcpttUEinitConfig:1.0"), EXTENSION, ("domain", &self.settings.domain)];
        let (addresses, content_type) = (self.addresses, "application/vnd.3gpp.mcptt-ue-init-config+xml");
        let on_network = |xml: &mut Writer| {
            xml.element("Timers", &[], |xml| RADIO_TIMERS.iter().for_each(|(name, seconds)| xml.value(name, seconds)));
            xml.element("HPLMN", &[("PLMN", PLMN)], |xml| {
                let references = ["MCPTT-to-con-ref", "MC-common-core-to-con-ref", "MC-ID-to-con-ref"];
                xml.element("service", &[], |xml| references.iter().for_each(|name| xml.empty(name, &[])))
            });
            xml.element("App-Server-Info", &[], |xml| {
                xml.value("idms-auth-endpoint", &addresses.authorize);
                xml.value("idms-token-endpoint", &addresses.token);
                xml.empty("http-proxy", &[]);
                ["gms", "cms"].iter().for_each(|name| xml.value(name, &addresses.xcap_root));
                xml.value("kms", &addresses.kms);
                xml.element("tls-tunnel-auth-method", &[], |xml| xml.value("mutual-authentication", false));
            });
            xml.value("GMS-URI", &addresses.gms_uri);
            xml.value("group-creation-XUI", &addresses.gms_uri);
            ["GMS-XCAP-root-URI", "CMS-XCAP-root-URI"].iter().for_each(|name| xml.value(name, &addresses.xcap_root));
            ["integrity-protection-enabled", "confidentiality-protection-enabled"]
                .iter()
                .for_each(|name| xml.value(name, true));
            xml.element("anyExt", &[], |xml| {
                xml.element("MCPTT-Service-Details", &[], |xml| {
                    xml.value("IPv6-Required", false);
                    xml.value("Server-URI", &self.settings.service_uri);
                });
                xml.value("Idm-Client-Id", &addresses.client_id);
                addresses.sip.iter().for_each(|listener| xml.value("tb:sip-server", listener));
            });
        };
        Writer::document(content_type, "mcptt-UE-initial-configuration", &attributes, |xml| {
            xml.element("on-network", &[], on_network)
        })
    }

    pub(super) fn device(&self, id: &UserId) -> Part {
        let (limits, order) = (self.fleet.limits(id, None), &self.fleet.users[id].listen_order);
        let attributes = [("xmlns", "urn:3gpp:mcptt:mcpttUEConfig:1.0"), ("domain", &self.settings.domain)];
        // The schema needs at least one. Those of the listening order come first, and the others tie.
        let mut groups = Vec::from_iter(self.fleet.groups_of(id).cloned());
        groups.extend(groups.is_empty().then(|| sip::mcptt::LOCAL_DISPATCHER.into()));
        let priorities = |xml: &mut Writer| {
            for group in groups {
                xml.element("MCPTT-Group-Priority", &[], |xml| {
                    xml.value("MCPTT-Group-ID", self.uri(&group));
                    xml.value(
                        "group-priority-hierarchy",
                        order.iter().rev().position(|it| it.as_ref() == Some(&group)).map_or(0, |place| place + 1),
                    );
                });
            }
        };
        Writer::document("application/vnd.3gpp.mcptt-ue-config+xml", "mcptt-UE-configuration", &attributes, |xml| {
            xml.element("common", &[], |xml| {
                xml.element("private-call", &[], |xml| xml.value("Max-Simul-Call-N10", limit(limits.private_calls)));
                xml.element("MCPTT-Group-Call", &[], |xml| {
                    xml.value("Max-Simul-Call-N4", limit(limits.calls));
                    xml.value("Max-Simul-Trans-N5", limit(limits.heard));
                    xml.element("Prioritized-MCPTT-Group", &[], priorities);
                });
            });
            xml.element("on-network", &[], |xml| {
                ["IPv6Preferred", "Relay-Service"].iter().for_each(|name| xml.value(name, false))
            });
        })
    }

    /// Limits that each group sets for itself are given as a group's defaults.
    pub(super) fn service(&self) -> Part {
        let usual = Group::new(GroupMode::Prearranged);
        let on_network = |xml: &mut Writer| {
            xml.element("transmit-time", &[], |xml| {
                duration(xml, "time-limit", usual.talk_limit);
                duration(xml, "time-warning", usual.talk_warning);
            });
            xml.element("floor-control-queue", &[], |xml| {
                xml.value("depth", usual.queue_depth);
                duration(xml, "max-user-request-time", usual.queue_timeout);
            });
            xml.element("fc-timers-counters", &[], |xml| self.floor_timers(xml, usual.talk_limit));
            xml.element("signalling-protection", &[], |xml| {
                ["confidentiality-protection", "integrity-protection"].iter().for_each(|name| xml.value(name, true))
            });
            for (name, urgency) in [
                ("emergency", Urgency::Emergency),
                ("imminent-peril", Urgency::ImminentPeril),
                ("normal", Urgency::Normal),
            ] {
                let (namespace, priority) = urgency.resource_priority().split_once('.').unwrap_or_default();
                xml.element(&format!("{name}-resource-priority"), &[], |xml| {
                    xml.value("resource-priority-namespace", namespace);
                    xml.value("resource-priority-priority", priority);
                });
            }
        };
        let (content_type, namespace) =
            ("application/vnd.3gpp.mcptt-service-config+xml", "urn:3gpp:ns:mcpttServiceConfig:1.0");
        Writer::document(content_type, "service-configuration-info", &[("xmlns", namespace)], |xml| {
            xml.element("service-configuration-params", &[("domain", &self.settings.domain)], |xml| {
                xml.element("on-network", &[], on_network)
            })
        })
    }

    /// The schema needs those of multicast too, which have the standard's defaults.
    fn floor_timers(&self, xml: &mut Writer, talk_limit: Duration) {
        let (timers, half_second) = (self.settings.floor, Duration::from_millis(500));
        for (name, time) in [
            ("T1-end-of-rtp-media", timers.end_of_media),
            ("T3-stop-talking-grace", timers.revoke_grace),
            ("T7-floor-idle", timers.repeat_interval),
            ("T8-floor-revoke", timers.repeat_interval),
            ("T11-end-of-RTP-dual", timers.end_of_media),
            ("T12-stop-talking-dual", talk_limit),
            ("T15-conversation", Duration::from_secs(30)),
            ("T16-map-group-to-bearer", half_second),
            ("T17-unmap-group-to-bearer", Duration::from_millis(200)),
            ("T20-floor-granted", timers.repeat_interval),
            ("T55-connect", RESEND),
            ("T56-disconnect", RESEND),
        ] {
            duration(xml, name, time);
        }
        let counters = [
            ("C7-floor-idle", timers.idle_repeats),
            ("C17-unmap-group-to-bearer", 3),
            ("C20-floor-granted", 3),
            ("C55-connect", SENDS),
            ("C56-disconnect", SENDS),
        ];
        counters.iter().for_each(|(name, count)| xml.value(name, count));
    }
}
