//! Real radios make every kind of call through a real server. tshark and xmllint then read what they sent.

use serde_json::{Value, json};
use sip::body::{Affiliations, Info, Location, ResourceList};

use crate::capture::Capture;
use crate::site::{self, Radio, Site};
use crate::xmllint::{Xmllint, bodies};

const CONFIG: &str = "media.encryption = 'optional'";
const FLEET: &str = r#"
    user = [
        { id = "ann", role = "crew", password = "p", alias = "Ann <&>", alert_styles = ["audible", "visual"] },
        { id = "ben", role = "crew", password = "p", floor_fields = "full", max_heard = 2 },
        { id = "chief", role = "chief", password = "p" },
    ]
    group = [
        { id = "ops", members = ["ann", "ben", "chief"], on_override = "dual", open_alerts = true },
        { id = "roll", members = ["ann", "ben", "chief"], required_count = 3, required_timeout = "never" },
        { id = "all", members = ["chief"], broadcast = "groups", subgroups = ["ops"], ends_calls = "all" },
    ]
    functional_alias = [{ id = "driver", users = ["ben"] }]

    [[role]]
    id = "crew"
    allow = ["private-call", "emergency-call", "emergency-alert", "hide-refusals"]

    [[role]]
    id = "chief"
    floor_priority = 100
    allow = ["broadcast", "override", "revoke", "call-back", "see-groups", "see-presence", "set-priority"]
"#;

fn start(site: &Site, options: &str) -> Radio {
    site.radio(&format!("--encryption off --octet-aligned {options}"))
}

fn ask_and_set([ann, ben, chief]: &mut [Radio; 3]) {
    assert_eq!(ann.tell("groups", "report")["rows"][1]["id"], "sip:ops@example.org");
    assert_eq!(ann.tell("members", "inquiry_refused")["status"], 403);
    assert_eq!(chief.tell("members", "report")["rows"][0]["alias"], "Ann <&>");
    assert_eq!(chief.tell("presence ben", "report")["rows"][0]["callable"], true);
    for command in ["duty ann off", "incident ann 25", "area ann north tunnel"] {
        chief.tell(command, "report");
    }
    assert_eq!(ann.tell("priority", "report")["rows"][0]["level"], 5);
    for command in ["listen-order @,ops", "alert-style visual", "hide-refusals on"] {
        ann.tell(command, "report");
    }
    assert_eq!(chief.tell("call-back ben urgent", "call_back")["kind"], "request-delivered");
    assert_eq!(ben.next("call_back")["urgency"], "urgent");
    assert_eq!(ben.tell("take-alias driver", "aliases")["held"], json!(["driver"]));
}

fn call_privately([ann, ben, _]: &mut [Radio; 3]) {
    ann.tell("call driver manual", "ringing");
    ben.next("ringing");
    ben.tell("answer", "call_started");
    assert_eq!(ann.next("call_started")["answered_by"], "sip:ben@example.org");
    ben.tell("press", "floor_granted");
    assert_eq!(ann.next("floor_taken")["talker"]["functional_alias"], "sip:driver@example.org");
    ben.tell("leave", "call_ended");
    ann.next("call_ended");
}

fn override_and_broadcast([ann, ben, chief]: &mut [Radio; 3]) {
    ann.tell("press ops", "floor_granted");
    ben.next("floor_taken");
    chief.next("floor_taken");
    chief.tell("press", "floor_granted");
    ann.next("floor_overridden");
    chief.0.write_line("release\nrevoke");
    assert_eq!(ann.next("floor_revoked")["code"], 7);
    chief.tell("press all", "floor_granted");
    while ben.next("call_started")["broadcast"] != true {}
    while ben.next("floor_taken")["group"] != "all" {}
    ben.tell("press all", "floor_denied");
    chief.0.write_line("release");
    for radio in [ann, ben, chief] {
        while radio.next("call_ended")["group"] != "all" {}
    }
}

fn declare_an_emergency([ann, ben, chief]: &mut [Radio; 3], site: &Site) {
    ben.tell("alert 50.94 6.96", "alert_acknowledged");
    assert_eq!(ann.next("alert")["style"], "visual");
    ben.tell("press ops emergency", "floor_granted");
    assert_eq!(chief.next("call_started")["urgency"], "emergency");
    assert_eq!(chief.tell("cancel", "refused")["status"], 403);
    ben.tell("release\ncancel-alert", "alert_acknowledged");
    ann.next("alert_cancelled");
    ben.0.write_line("cancel");
    assert_eq!(ann.next("urgency")["urgency"], "normal");
    assert!(start(site, "--unauthenticated-alert=-33.4,-70.6").0.wait().success());
    assert_eq!(ann.next("alert")["user"]["id"], Value::Null);
}

fn wait_and_sign_out([ann, _, chief]: &mut [Radio; 3], site: &Site) {
    ann.tell("affiliate roll", "affiliated");
    ann.0.write_line("press roll");
    while ann.next("call_notice")["notice"] != "waiting 3" {}
    assert_eq!(ann.tell("proceed roll", "call_started")["group"], "roll");
    let mut spare = start(site, "--user chief");
    spare.next("affiliated");
    assert_eq!(spare.tell("sign-out-others", "report")["rows"][0]["radios"], 1);
    assert_eq!(chief.next("evicted")["replaced"], false);
    assert_eq!(chief.0.wait().code(), Some(1));
}

fn incident(site: &mut Site) {
    let options = ["--user ann", "--user ben --pre-established", "--user chief"];
    let mut radios = options.map(|options| start(site, options));
    for (radio, event) in radios.iter_mut().zip(["affiliated", "pre_established", "affiliated"]) {
        radio.next(event);
    }
    ask_and_set(&mut radios);
    call_privately(&mut radios);
    override_and_broadcast(&mut radios);
    declare_an_emergency(&mut radios, site);
    wait_and_sign_out(&mut radios, site);
}

fn assert_decoded(capture: &Capture) {
    capture.assert_nothing_is_wrong();
    for filter in [
        r#"sip.Method == "INVITE" && xml.cdata == "private" && sip.Answer-Mode == "Manual""#,
        r#"sip.Method == "INVITE" && xml.tag contains "emergency-ind" && sip.Resource-Priority == "mcpttp.15""#,
        r#"sip.Method == "INVITE" && xml.tag contains "broadcast-ind""#,
        r#"sip.Method == "MESSAGE" && xml.tag contains "alert-ind" && xml.tag contains "latitude""#,
        r#"sip.Method == "BYE" && sip.Reason contains "preemption""#,
        r#"sip.Method == "REFER""#,
        r#"rtcp.app.name == "MCPC" && frame contains "sip:ops@example.org""#,
        "rtcp.app_data.mcptt.floor_ind == 0x1000",
        "rtcp.app_data.mcptt.floor_ind == 0x4000 && rtcp.app_data.mcptt.perm_to_req_floor == 0",
        "rtcp.app_data.mcptt.floor_ind & 0x0200",
        "rtcp.app_data.mcptt.rej_cause.floor_revoke == 7",
    ] {
        capture.assert_has(filter);
    }
}

fn assert_valid(capture: &Capture, xmllint: &Xmllint) {
    let messages = capture.sip();
    let of_type = |content_type| bodies(&messages, content_type).into_iter().map(|(_, xml)| xml);
    let written = Vec::from_iter([Info::TYPE, Location::TYPE, ResourceList::TYPE].into_iter().flat_map(of_type));
    for part in ["<alert-ind-rcvd", "<threebytes>", "<entry ", "call-back-request", "functional-alias-URI", "<tb:row"] {
        assert!(written.iter().any(|xml| xml.contains(part)), "no body has {part}");
    }
    written.iter().for_each(|xml| xmllint.validate(xml));
    of_type(Affiliations::TYPE).for_each(|xml| xmllint.validate_pidf(&xml));
}

#[test]
fn every_kind_of_call_passes_over_sockets_decodes_in_tshark_and_has_valid_bodies() {
    let Some(xmllint) = Xmllint::find() else { return };
    let Some(capture) = site::run("incident", CONFIG, FLEET, incident) else { return };
    assert_decoded(&capture);
    assert_valid(&capture, &xmllint);
}
