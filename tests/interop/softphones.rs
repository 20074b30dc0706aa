//! Real softphones and our radios talk to each other through a real server.

use std::thread::sleep;
use std::time::Duration;

use crate::baresip::Baresip;
use crate::capture::Capture;
use crate::linphone::Linphone;
use crate::site::{self, Radio, Site};
use crate::tools::installed;
use crate::wav::{Notes, write_tone};

pub(crate) const PHONE_PITCH: u32 = 440;
pub(crate) const RADIO_PITCH: u32 = 2000;
const GRANT_PITCH: u32 = 1000;
/// Each side speaks for 50 frames or more. A busy machine makes the phones drop some.
pub(crate) const ENOUGH: usize = 25;
const SERVER: &str = "127.0.0.1:5060";
const FLEET: &str = r#"
role = [{ id = "crew", allow = ["private-call"] }]
user = [
    { id = "ann", role = "crew", password = "p" },
    { id = "desk", role = "crew", password = "p" },
]
group = [{ id = "ops", number = "100", members = ["ann", "desk"] }]
"#;

pub(crate) trait Softphone {
    fn dial(&mut self, number: &str);
    fn await_call(&mut self);
    fn key(&mut self, key: &str);
    fn hang_up(&mut self);
    /// Returns what it heard in its last call.
    fn quit(self) -> Notes;
}

pub(crate) fn radio(site: &Site, options: &str) -> Radio {
    write_tone(&site.path("ann.wav"), RADIO_PITCH, 16_000, 1);
    site.affiliated(&format!("--user ann --record heard.wav {options}"))
}

fn phone_talks(phone: &mut impl Softphone, ann: &mut Radio, release: &str) {
    phone.key("*");
    ann.next("floor_taken");
    sleep(Duration::from_millis(1200));
    phone.key(release);
    assert_eq!(ann.next("talkburst_heard")["talker"]["id"], "sip:desk@example.org");
}

pub(crate) fn radio_talks(ann: &mut Radio) {
    assert_eq!(ann.tell("play ann.wav", "talkburst_sent")["frames"], 50);
    sleep(Duration::from_millis(600));
}

fn assert_both_heard(site: &Site, mut phone: impl Softphone, ann: Radio) -> Notes {
    phone.hang_up();
    ann.quit();
    Notes::of(&site.path("heard.wav")).assert_has(PHONE_PITCH, ENOUGH).assert_lacks(RADIO_PITCH);
    let heard = phone.quit();
    heard.assert_has(RADIO_PITCH, ENOUGH).assert_lacks(PHONE_PITCH);
    heard
}

fn dial_in_and_talk(site: &Site, mut phone: impl Softphone, number: &str, release: &str) -> Notes {
    let mut ann = radio(site, "");
    phone.dial(number);
    phone_talks(&mut phone, &mut ann, release);
    radio_talks(&mut ann);
    assert_both_heard(site, phone, ann)
}

/// The server's answer chose SRTP and this codec.
fn assert_answered(capture: &Capture, codec: &str) {
    let answer = r#"udp.dstport == 5080 && sip.Status-Code == 200 && sdp.media.proto == "RTP/SAVP""#;
    let codecs = capture.distinct(answer, &["sdp.mime.type"]);
    assert_eq!(codecs, [format!("{codec},telephone-event")]);
}

fn with_baresip(name: &str, fleet: &str, act: impl FnOnce(&mut Site)) -> Option<Capture> {
    installed(&["baresip", "stdbuf"]).then(|| site::run(name, "", fleet, act))?
}

#[test]
fn baresip_and_a_radio_talk_both_ways_over_srtp_in_amr_wb() {
    let act = |site: &mut Site| {
        dial_in_and_talk(site, Baresip::start(site, SERVER, "AMR-WB/16000", ""), "ops", "#").assert_has(GRANT_PITCH, 2);
    };
    let Some(capture) = with_baresip("baresip-amr-wb", FLEET, act) else { return };
    assert_answered(&capture, "AMR-WB");
}

#[test]
fn baresip_and_a_radio_talk_both_ways_over_srtp_in_g711() {
    for codec in ["PCMA", "PCMU"] {
        let act = |site: &mut Site| {
            dial_in_and_talk(site, Baresip::start(site, SERVER, &format!("{codec}/8000"), ""), "100", "*")
                .assert_has(GRANT_PITCH, 2);
        };
        let Some(capture) = with_baresip(&format!("baresip-{}", codec.to_lowercase()), FLEET, act) else { return };
        assert_answered(&capture, codec);
    }
}

#[test]
fn baresip_is_rung_for_its_group_and_replies_in_g722() {
    let fleet = FLEET.replace(r#""desk", role"#, r#""desk", auto_affiliate = ["ops"], role"#);
    with_baresip("baresip-rung-g722", &fleet, |site| {
        let (mut phone, mut ann) = (Baresip::start(site, SERVER, "G722/16000", ""), radio(site, ""));
        radio_talks(&mut ann);
        phone.await_call();
        phone_talks(&mut phone, &mut ann, "#");
        assert_both_heard(site, phone, ann);
    });
}

#[test]
fn baresip_makes_a_private_call_in_which_both_talk_at_once() {
    with_baresip("baresip-private", FLEET, |site| {
        let (mut phone, mut ann) = (Baresip::start(site, SERVER, "PCMA/8000", ""), radio(site, "--voice ann.wav"));
        phone.dial("ann");
        assert_eq!(ann.next("call_started")["caller"]["id"], "sip:desk@example.org");
        ann.0.write_line("press");
        sleep(Duration::from_millis(1500));
        assert_both_heard(site, phone, ann);
    });
}

#[test]
fn linphonec_and_a_radio_talk_both_ways_over_srtp_in_opus() {
    if !installed(&["linphonec", "stdbuf"]) {
        return;
    }
    let act = |site: &mut Site| {
        let phone = Linphone::start(site);
        // It plays a key tone of its own, in place of the grant's.
        dial_in_and_talk(site, phone, "100", "#");
    };
    let Some(capture) = site::run("linphonec-opus", "", FLEET, act) else { return };
    assert_answered(&capture, "opus");
}
