//! baresip is the far end of an RTP bridge: it sends all the time, so its voice must key the channel.
//!
//! It sends RTP only in a call. So SIPp answers it, and names the bridge's port.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::process::Process;
use crate::site::{self, Site};
use crate::softphones::{ENOUGH, PHONE_PITCH, RADIO_PITCH, radio};
use crate::sound::sine;
use crate::tools::installed;
use crate::wav::Notes;

const FLEET: &str = r#"
user = [{ id = "ann", password = "p" }, { id = "vhf", external = true }]
group = [{ id = "ops", members = ["ann", "vhf"] }]
"#;
const ANSWER: &str = r#"<?xml version="1.0"?>
<scenario name="point at the bridge">
<recv request="INVITE"/>
<send retrans="500"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:];tag=1
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:[local_ip]:[local_port]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 127.0.0.1
s=-
c=IN IP4 127.0.0.1
t=0 0
m=audio 7100 RTP/AVP PAYLOAD_TYPE
]]></send>
<recv request="ACK"/>
<recv request="BYE"/>
<send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

]]></send>
</scenario>
"#;

/// A second of tone in every four.
fn write_microphone(path: &Path, sample_rate: u32) {
    let spec =
        hound::WavSpec { channels: 1, sample_rate, bits_per_sample: 16, sample_format: hound::SampleFormat::Int };
    let mut wav = hound::WavWriter::create(path, spec).unwrap();
    let sound = (0..6000).flat_map(|frame| if frame % 200 < 150 { [0; 320] } else { sine(PHONE_PITCH, frame) });
    sound.step_by(16_000 / sample_rate as usize).for_each(|sample| wav.write_sample(sample).unwrap());
    wav.finalize().unwrap();
}

fn start_baresip(site: &Site, codec: &str, sample_rate: u32) -> Process {
    write_microphone(&site.path("mic.wav"), sample_rate);
    let modules = ["g711", "g722", "aufile", "aubridge", "sndfile"].map(|name| format!("module {name}.so\n")).concat();
    let config = format!(
        "sip_listen 127.0.0.1:5080\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:53\nrtp_ports 7000-7001\nsnd_path .\n\
         audio_source aufile,mic.wav\naudio_player aubridge,speaker\naudio_alert aubridge,bell\n\
         module_path /usr/lib/baresip/modules\n{modules}module_tmp account.so\nmodule_app menu.so\n"
    );
    fs::write(site.path("config"), config).unwrap();
    fs::write(site.path("accounts"), format!("<sip:far@127.0.0.1>;regint=0;audio_codecs={codec}/{sample_rate}/1\n"))
        .unwrap();
    let arguments = ["-oL", "baresip", "-4", "-f", ".", "-e", "/dial sip:bridge@127.0.0.1:5090"];
    Process::start(site.inside.command("stdbuf").current_dir(site.path("")).args(arguments))
}

fn converse(codec: &str, payload_type: &str, sample_rate: u32) {
    let config = format!(
        "sip.listen = ['udp://127.0.0.1:5060']\n[[bridge]]\nid = 'vhf'\nuser = 'vhf'\ngroup = 'ops'\n\
         rtp = '127.0.0.1:7000'\nlisten = '127.0.0.1:7100'\ncodec = '{codec}'"
    );
    let capture = site::run(&format!("bridge-{codec}"), &config, FLEET, |site| {
        fs::write(site.path("answer.xml"), ANSWER.replace("PAYLOAD_TYPE", payload_type)).unwrap();
        let arguments = "-sf answer.xml -i 127.0.0.1 -p 5090 -m 1 -nostdin".split(' ');
        let _sipp = Process::start(site.inside.command("sipp").current_dir(site.path("")).args(arguments));
        let (mut ann, mut baresip) = (radio(site, ""), start_baresip(site, codec, sample_rate));
        // Its pause gives the floor back, and its next word takes it again.
        for _ in 0..2 {
            assert_eq!(ann.next("talkburst_heard")["talker"]["id"], "sip:vhf@example.org");
        }
        ann.tell("play ann.wav", "talkburst_sent");
        ann.next("floor_taken");
        ann.quit();
        baresip.signal(Signal::TERM);
        baresip.wait();
        Notes::of(&site.path("heard.wav")).assert_has(PHONE_PITCH, ENOUGH).assert_lacks(RADIO_PITCH);
        let mut files = fs::read_dir(site.path("")).unwrap().map(|entry| entry.unwrap().path());
        let recording = files.find(|path| path.to_string_lossy().ends_with("-dec.wav")).expect("a recording");
        Notes::of(&recording).assert_has(RADIO_PITCH, ENOUGH).assert_lacks(PHONE_PITCH);
    });
    let Some(capture) = capture else { return };
    let ours = "udp.srcport == 7100 && udp.length > 8";
    assert_eq!(
        capture.distinct(ours, &["rtp.p_type", "udp.length", "ip.dsfield.dscp"]),
        [format!("{payload_type} 180 46")]
    );
    assert_eq!(capture.rows(ours, &["rtp.marker"])[..2], ["1", "0"]);
}

#[test]
fn baresips_voice_keys_an_rtp_bridge_and_it_hears_the_group() {
    if installed(&["baresip", "sipp"]) {
        converse("PCMU", "0", 8000);
        converse("G722", "9", 16_000);
    }
}
