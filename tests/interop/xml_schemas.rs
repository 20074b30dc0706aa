//! xmllint checks the bodies that the service and the radio write against the 3GPP and IETF schemas.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use bytes::Bytes;
use floor::Urgency;
use sip::Message;
use sip::body::{Affiliations, Info};
use tempfile::NamedTempFile;

use crate::exchange::{self, GROUP_ALIAS, ORGANIZATION, USER_ALIAS};
use crate::shared::shared;
use crate::tools::{installed, run, succeeds};

struct Xmllint {
    schema: PathBuf,
}

impl Xmllint {
    fn find() -> Option<Self> {
        shared("data/xsd/all.xsd").filter(|_| installed(&["xmllint"])).map(|schema| Self { schema })
    }

    fn validator(&self, file: &NamedTempFile) -> Command {
        let mut command = Command::new("xmllint");
        command.args(["--nonet", "--noout", "--schema"]).arg(&self.schema).arg(file.path());
        command
    }

    fn validate(&self, xml: &str) {
        run(&mut self.validator(&save(xml)));
    }

    /// The text of the first element with this name, as libxml2 reads it.
    fn text(&self, xml: &str, element: &str) -> String {
        let (file, path) = (save(xml), format!("string(//*[local-name()='{element}'])"));
        run(Command::new("xmllint").args(["--nonet", "--xpath", &path]).arg(file.path())).trim_end().to_owned()
    }
}

fn save(xml: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, xml).unwrap();
    file
}

/// The distinct bodies of one type, each with the method or status of its message.
fn bodies(messages: &[Bytes], content_type: &str) -> BTreeSet<(String, String)> {
    let body = |bytes: &Bytes| {
        let message = Message::parse(bytes).unwrap();
        let (carrier, part) = match &message {
            Message::Request(request) => (request.method.to_string(), request.part(content_type)),
            Message::Response(response) => (response.status.to_string(), response.part(content_type)),
        };
        Some((carrier, String::from_utf8(part?.to_vec()).unwrap()))
    };
    messages.iter().filter_map(body).collect()
}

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
    assert!(!succeeds(&mut xmllint.validator(&save(&misspelt))), "the schema checks nothing");
}

#[test]
fn every_pidf_is_valid_apart_from_the_client_id() {
    let Some(xmllint) = Xmllint::find() else { return };
    let bodies = bodies(&exchange::of_all_calls(), Affiliations::TYPE);
    assert_eq!(carriers(&bodies), ["NOTIFY", "PUBLISH"].into());
    for (_, xml) in bodies {
        // TS 24.379 puts a URN where RFC 3863 has an xs:ID, which cannot hold a colon.
        xmllint.validate(&xml.replace("<tuple id=\"urn:uuid:", "<tuple id=\"client-"));
    }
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
fn the_bodies_of_an_incident_are_valid() {
    let Some(xmllint) = Xmllint::find() else { return };
    let messages = exchange::of_incident();
    let types = [Info::TYPE, sip::body::Location::TYPE, sip::body::ResourceList::TYPE];
    let written: Vec<_> =
        types.into_iter().flat_map(|content_type| bodies(&messages, content_type)).map(|(_, xml)| xml).collect();
    for part in [">private<", "<broadcast-ind>true", "<alert-ind-rcvd", "<originated-by", "<threebytes>", "<entry "] {
        assert!(written.iter().any(|xml| xml.contains(part)), "no body has {part}");
    }
    written.iter().for_each(|xml| xmllint.validate(xml));
}
