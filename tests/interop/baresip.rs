//! Runs baresip as the user "desk". Its microphone hums, and what it hears is recorded.

use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::capture::{CONTROL_PORT, Namespace};
use crate::process::Process;
use crate::site::Site;
use crate::softphones::{PHONE_PITCH, Softphone};
use crate::wav::{Notes, write_tone};

const MODULES: [&str; 8] = ["g711", "g722", "amr", "aufile", "aubridge", "sndfile", "srtp", "uuid"];

pub(crate) struct Baresip<'a> {
    process: Process,
    inside: &'a Namespace,
    folder: PathBuf,
}

impl<'a> Baresip<'a> {
    /// `codec` is like `PCMA/8000`, and `account` has further parameters. Returns once it has registered.
    pub(crate) fn start(site: &Site<'a>, server: &str, codec: &str, account: &str) -> Self {
        let folder = site.path("baresip");
        fs::create_dir(&folder).unwrap();
        write_tone(&folder.join("mic.wav"), PHONE_PITCH, codec.split('/').nth(1).unwrap().parse().unwrap(), 120);
        let modules = String::from_iter(MODULES.map(|name| format!("module {name}.so\n")));
        let config = format!(
            "sip_listen 127.0.0.1:5080\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:{CONTROL_PORT}\n\
             ctrl_tcp_listen 127.0.0.1:{CONTROL_PORT}\nrtp_ports 7000-7099\nsnd_path .\n\
             audio_source aufile,mic.wav\naudio_player aubridge,speaker\naudio_alert aubridge,bell\n\
             module_path /usr/lib/baresip/modules\n{modules}\
             module_tmp account.so\nmodule_app menu.so\nmodule_app ctrl_tcp.so\n"
        );
        let account = format!(
            "<sip:desk@example.org>;outbound=\"sip:{server}\";auth_pass=p;regint=600;answermode=auto;\
             mediaenc=srtp-mand;audio_codecs={codec}/1{account}\n"
        );
        fs::write(folder.join("config"), config).unwrap();
        fs::write(folder.join("accounts"), account).unwrap();
        let mut stdbuf = site.inside.command("stdbuf");
        let mut process = Process::start(stdbuf.current_dir(&folder).args(["-oL", "baresip", "-4", "-f", "."]));
        process.stdout.find("200 OK");
        Self { process, inside: site.inside, folder }
    }

    fn tell(&self, command: &str, params: &str) {
        let json = serde_json::json!({ "command": command, "params": params }).to_string();
        let script = r#"exec 3<>"/dev/tcp/127.0.0.1/$0" && printf %s "$1" >&3 && read -r -n 1 <&3"#;
        let netstring = format!("{}:{json},", json.len());
        crate::tools::run(self.inside.command("bash").args(["-c", script, &CONTROL_PORT.to_string(), &netstring]));
    }
}

impl Softphone for Baresip<'_> {
    fn dial(&mut self, number: &str) {
        self.tell("dial", &format!("sip:{number}@example.org"));
        self.await_call();
    }

    fn await_call(&mut self) {
        self.process.stdout.find("Call established");
    }

    fn key(&mut self, key: &str) {
        self.tell("sndcode", key);
    }

    fn hang_up(&mut self) {
        self.tell("hangup", "");
    }

    fn quit(mut self) -> Notes {
        self.process.signal(Signal::TERM);
        self.process.wait();
        let files = fs::read_dir(&self.folder).unwrap().map(|entry| entry.unwrap().path());
        Notes::of(&files.filter(|path| path.to_string_lossy().ends_with("-dec.wav")).max().expect("a recording"))
    }
}
