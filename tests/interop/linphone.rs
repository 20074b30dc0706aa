//! Runs linphonec as the user "desk", with Opus only. Its microphone hums, and what it hears is recorded.

use std::fs;
use std::path::PathBuf;

use crate::process::Process;
use crate::site::Site;
use crate::softphones::{PHONE_PITCH, Softphone};
use crate::wav::{Notes, write_tone};

const SETTINGS: &str = "
[sip]
sip_port=5080
sip_tcp_port=0
sip_tls_port=0
bind_address=127.0.0.1
use_ipv6=0
media_encryption=srtp
media_encryption_mandatory=1
use_rfc2833=1
use_info=0
default_proxy=0
register_only_when_network_is_up=0

[sound]
echocancellation=0

[rtp]
audio_rtp_port=7000

[proxy_0]
reg_proxy=<sip:127.0.0.1:5060>
reg_route=<sip:127.0.0.1:5060;lr>
reg_identity=sip:desk@example.org
reg_sendregister=1

[auth_info_0]
username=desk
passwd=p
realm=example.org
";

pub(crate) struct Linphone {
    process: Process,
    folder: PathBuf,
}

impl Linphone {
    pub(crate) fn start(site: &mut Site) -> Self {
        let folder = site.path("linphone");
        fs::create_dir_all(folder.join(".local/share/linphone")).unwrap();
        fs::write(folder.join("rc"), SETTINGS).unwrap();
        write_tone(&folder.join("mic.wav"), PHONE_PITCH, 48_000, 30);
        let mut stdbuf = site.inside.command("stdbuf");
        stdbuf.current_dir(&folder).env("HOME", &folder).env_remove("XDG_DATA_HOME").env_remove("XDG_CONFIG_HOME");
        let mut process = Process::start(stdbuf.args(["-oL", "linphonec", "-c", "rc", "-a"]));
        for command in ["soundcard use files", "play mic.wav", "record heard.wav"] {
            process.write_line(command);
        }
        site.server.stderr.find("signed in user=desk");
        Self { process, folder }
    }
}

impl Softphone for Linphone {
    fn dial(&mut self, number: &str) {
        self.process.write_line(&format!("call sip:{number}@example.org"));
        self.await_call();
    }

    fn await_call(&mut self) {
        self.process.stdout.find("Media streams established");
    }

    fn key(&mut self, key: &str) {
        self.process.write_line(key);
    }

    fn hang_up(&mut self) {
        self.process.write_line("terminate");
        self.process.stdout.find("ended");
    }

    fn quit(mut self) -> Notes {
        self.process.write_line("quit");
        self.process.wait();
        Notes::of(&self.folder.join("heard.wav"))
    }
}
