//! A real server and real radios in a network namespace.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::capture::{Capture, Namespace};
use crate::process::Process;

/// Names a folder that is to receive the captures of each test. See docs/testing.md.
const KEEP: &str = "TALKBURST_KEEP_CAPTURES";

pub(crate) struct Site<'a> {
    pub inside: &'a Namespace,
    pub server: Process,
    folder: &'a Path,
}

pub(crate) struct Captures {
    /// By dumpcap.
    pub wire: Capture,
    /// By the server.
    pub own: Capture,
}

pub(crate) fn run(name: &str, config: &str, fleet: &str, act: impl FnOnce(&mut Site)) -> Option<Capture> {
    record(name, config, fleet, act).map(|captures| captures.wire)
}

/// Serves example.org while `act` runs. `config` is the rest of talkburst.toml.
pub(crate) fn record(name: &str, config: &str, fleet: &str, act: impl FnOnce(&mut Site)) -> Option<Captures> {
    let folder = TempDir::new().unwrap();
    let (folder, config_name) = (folder.path(), format!("{name}.toml"));
    let config = format!("domain = 'example.org'\nfleet = '{name}.fleet.toml'\n{config}\n");
    fs::write(folder.join(&config_name), format!("capture.mode = 'all'\n{config}")).unwrap();
    fs::write(folder.join(format!("{name}.fleet.toml")), fleet).unwrap();
    let wire = Capture::of(|inside| {
        let mut server = Process::start(inside.talkburst().args(["serve", "--config"]).arg(folder.join(&config_name)));
        server.stderr.find(" ready ");
        let mut site = Site { inside, server, folder };
        act(&mut site);
        site.server.signal(Signal::TERM);
        assert!(site.server.wait().success());
    })?;
    let own = fs::read_dir(folder.join("data/captures")).unwrap().next().unwrap().unwrap().path();
    let own = Capture::of_bytes(&fs::read(own).unwrap());
    if let Some(kept) = std::env::var_os(KEEP).map(|kept| Path::new(&kept).join(name)) {
        fs::copy(own.path(), kept.with_extension("pcapng")).unwrap();
        fs::copy(wire.path(), kept.with_extension("pcap")).unwrap();
        fs::write(kept.with_extension("toml"), config).unwrap();
        fs::write(kept.with_extension("fleet.toml"), fleet).unwrap();
    }
    Some(Captures { wire, own })
}

impl Site<'_> {
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// Its password is "p", its group is "ops", and its files are in the site's folder.
    pub(crate) fn radio(&self, options: &str) -> Radio {
        let arguments = format!("radio --json --password p --group ops {options}");
        Radio(Process::start(self.inside.talkburst().current_dir(self.folder).args(arguments.split_whitespace())))
    }

    pub(crate) fn affiliated(&self, options: &str) -> Radio {
        let mut radio = self.radio(options);
        radio.next("affiliated");
        radio
    }
}

pub(crate) struct Radio(pub Process);

impl Radio {
    #[track_caller]
    pub(crate) fn next(&mut self, event: &str) -> Value {
        self.0.next_event(event)
    }

    /// Gives a command, and waits for an event.
    #[track_caller]
    pub(crate) fn tell(&mut self, command: &str, event: &str) -> Value {
        self.0.write_line(command);
        self.next(event)
    }

    #[track_caller]
    pub(crate) fn quit(mut self) {
        self.0.write_line("quit");
        assert!(self.0.wait().success());
    }
}
