//! xmllint checks the bodies that the service and the radio write against the 3GPP and IETF schemas.

use std::collections::BTreeSet;

use floor::Urgency;
use sip::body::{Affiliations, Info};

use crate::exchange::{self, GROUP_ALIAS, ORGANIZATION, USER_ALIAS};
use crate::xmllint::{Xmllint, bodies};

fn carriers(bodies: &BTreeSet<(String, String)>) -> BTreeSet<&str> {
    bodies.iter().map(|(carrier, _)| carrier.as_str()).collect()
}

/// The mcptt-info that invites the recruit to a call.
fn invitation(caller: &str) -> String {
    let bodies = bodies(&exchange::of_call(caller, "ops", Urgency::Normal), Info::TYPE);
    bodies.into_iter().find(|(carrier, xml)| carrier == "INVITE" && xml.contains("sip:recruit@")).unwrap().1
}

#[test]
fn every_mcptt_info_is_valid() {
    let Some(xmllint) = Xmllint::find() else { return };
    let bodies = bodies(&exchange::of_all_calls(), Info::TYPE);
    assert!(carriers(&bodies).is_superset(&["SUBSCRIBE", "PUBLISH", "INVITE", "200", "403"].into()));
    bodies.iter().for_each(|(_, xml)| xmllint.validate(xml));

    let misspelt = invitation("chief").replace("session-type", "sesion-type");
    assert!(!xmllint.accepts(&misspelt), "the schema checks nothing");
}

#[test]
fn every_pidf_is_valid_apart_from_the_client_id() {
    let Some(xmllint) = Xmllint::find() else { return };
    let bodies = bodies(&exchange::of_all_calls(), Affiliations::TYPE);
    assert_eq!(carriers(&bodies), ["NOTIFY", "PUBLISH"].into());
    bodies.iter().for_each(|(_, xml)| xmllint.validate_pidf(xml));
}

#[test]
fn names_with_markup_and_other_scripts_stay_text() {
    let Some(xmllint) = Xmllint::find() else { return };
    let xml = invitation("chief");
    xmllint.validate(&xml);
    let names = ["user-alias", "group-alias", "mc-org"].map(|element| xmllint.text(&xml, element));
    assert_eq!(names, [USER_ALIAS, GROUP_ALIAS, ORGANIZATION]);
}

#[test]
fn a_restricted_identity_is_valid_and_names_nobody() {
    let Some(xmllint) = Xmllint::find() else { return };
    let xml = invitation("covert");
    xmllint.validate(&xml);
    let names = ["mcptt-calling-user-id", "user-alias", "mc-org"].map(|element| xmllint.text(&xml, element));
    assert_eq!(names, ["sip:anonymous@anonymous.invalid", "", ""]);
}

#[test]
fn the_refusal_of_an_emergency_call_is_valid_and_clears_both_indicators() {
    let Some(xmllint) = Xmllint::find() else { return };
    let bodies = bodies(&exchange::of_call("recruit", "ops", Urgency::Emergency), Info::TYPE);
    let (_, xml) = bodies.iter().find(|(carrier, _)| carrier == "403").unwrap();
    xmllint.validate(xml);
    assert_eq!(["emergency-ind", "alert-ind"].map(|element| xmllint.text(xml, element)), ["false", "false"]);
}

#[test]
fn a_conference_document_is_valid() {
    let Some(xmllint) = Xmllint::find() else { return };
    let users = vec![("sip:chief@example.org".into(), Some(USER_ALIAS.into())), (sip::mcptt::ANONYMOUS.into(), None)];
    let conference = sip::body::Conference { group: "sip:ops@example.org".into(), user_count: 2, users };
    let xml = String::from_utf8(conference.to_part(1).body.to_vec()).unwrap();
    xmllint.validate(&xml);
    assert_eq!(xmllint.text(&xml, "display-text"), USER_ALIAS);
}

#[test]
fn each_location_document_and_remote_request_is_valid() {
    use sip::body::{Ambient, Fix, Location, LocationInfo, Remote, Reporting, SessionType};

    let Some(xmllint) = Xmllint::find() else { return };
    let location = Location::from_degrees(-33.4489, -70.6693).unwrap();
    let fix = Some(Fix { location, accuracy: Some(12), time: "2030-01-31T12:00:00Z".parse().ok() });
    let documents = [
        LocationInfo::Configuration(Reporting { seconds: 30, metres: 100 }),
        LocationInfo::Configuration(Reporting::default()),
        LocationInfo::Request("once".into()),
        LocationInfo::Report {
            request: Some("once".into()),
            trigger: Some(Reporting::PERIODIC.into()),
            is_emergency: false,
            fix,
        },
    ];
    let infos = [
        Info { session_type: Some(SessionType::Ambient), ambient: Some(Ambient::Remote), ..Info::default() },
        Info { remote: Some(Remote::GroupCall), notify_remote_user: Some(false), ..Info::default() },
        Info { remote: Some(Remote::Select), outcome: Some(true), affiliation_required: true, ..Info::default() },
        Info {
            in_alert_area: Some(false),
            in_group_area: Some(true),
            hazard: Some(USER_ALIAS.into()),
            ..Info::default()
        },
    ];
    for part in documents.iter().map(LocationInfo::to_part).chain(infos.iter().map(Info::to_part)) {
        xmllint.validate(std::str::from_utf8(&part.body).unwrap());
    }
}
