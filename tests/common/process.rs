//! Runs programs for whole-program tests, and ends them when the test does.
#![allow(dead_code, unreachable_pub, reason = "each test file uses its own part of this")]

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// Only a test that fails waits this long.
const TIMEOUT: Duration = Duration::from_secs(60);

/// The `talkburst` program, without the settings of whoever runs the tests.
pub fn talkburst() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_talkburst"));
    command.env_remove("TALKBURST_LOG").env_remove("TALKBURST_PASSWORD");
    command
}

/// A running program. It is killed on drop, and a failing test prints what it wrote.
pub struct Process {
    name: String,
    child: Child,
    pub stdout: Lines,
    pub stderr: Lines,
}

pub struct Lines {
    incoming: Receiver<String>,
    /// Every line that has been read so far.
    pub seen: Vec<String>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let name = format!("{command:?}");
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        let (stdout, stderr) = (Lines::of(child.stdout.take().unwrap()), Lines::of(child.stderr.take().unwrap()));
        Self { name, child, stdout, stderr }
    }

    pub fn write_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().expect("standard input is open"), "{line}").unwrap();
    }

    /// The next JSON event of this kind, of a radio.
    #[track_caller]
    pub fn next_event(&mut self, event: &str) -> serde_json::Value {
        serde_json::from_str(&self.stdout.find(&format!(r#""event":"{event}""#))).unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn close_stdin(&mut self) {
        self.child.stdin = None;
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Reads all output, and waits for the exit.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let deadline = Instant::now() + TIMEOUT;
        while self.stdout.next_before(deadline).is_some() {}
        while self.stderr.next_before(deadline).is_some() {}
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}", self.name);
            for lines in [&self.stdout, &self.stderr] {
                lines.seen.iter().cloned().chain(lines.incoming.try_iter()).for_each(|line| eprintln!("{line}"));
            }
        }
    }
}

impl Lines {
    fn of(pipe: impl Read + Send + 'static) -> Self {
        let (sender, incoming) = mpsc::channel();
        std::thread::spawn(move || {
            let mut lines = BufReader::new(pipe).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Self { incoming, seen: Vec::new() }
    }

    /// Reads on, up to the next line that contains `text`.
    #[track_caller]
    pub fn find(&mut self, text: &str) -> String {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            match self.next_before(deadline) {
                Some(line) if line.contains(text) => return line.to_owned(),
                Some(_) => {}
                None => panic!("the output ended without {text:?}"),
            }
        }
    }

    /// `None` at the end of the output.
    #[track_caller]
    fn next_before(&mut self, deadline: Instant) -> Option<&str> {
        match self.incoming.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(line) => self.seen.push(line),
            Err(RecvTimeoutError::Disconnected) => return None,
            Err(RecvTimeoutError::Timeout) => panic!("the program did not get there within {TIMEOUT:?}"),
        }
        self.seen.last().map(String::as_str)
    }
}

/// A running `talkburst serve`, with its files in a temporary folder.
pub struct Served {
    pub process: Process,
    folder: TempDir,
}

impl Served {
    /// Serves the `talkburst.toml` in `folder`, as it is.
    pub fn in_folder(folder: TempDir) -> Self {
        let mut process =
            Process::start(talkburst().args(["serve", "--config"]).arg(folder.path().join("talkburst.toml")));
        process.stderr.find(" ready ");
        Self { process, folder }
    }

    /// Serves a configuration whose listeners have port 0, and the `fleet.toml` that it names.
    pub fn with(config: &str, fleet: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("talkburst.toml"), config).unwrap();
        fs::write(folder.path().join("fleet.toml"), fleet).unwrap();
        Self::in_folder(folder)
    }

    /// Serves what `talkburst init` writes, on free ports of `host`: `127.0.0.1` or `[::1]`.
    pub fn initialized(host: &str) -> Self {
        Self::in_folder(Self::initial_files(host))
    }

    pub fn initial_files(host: &str) -> TempDir {
        let folder = TempDir::new().unwrap();
        assert!(talkburst().arg("init").arg(folder.path()).output().unwrap().status.success());
        let path = folder.path().join("talkburst.toml");
        let free = |config: String, port| config.replace(&format!("127.0.0.1:{port}"), &format!("{host}:0"));
        fs::write(&path, [5060, 5061, 8080].into_iter().fold(fs::read_to_string(&path).unwrap(), free)).unwrap();
        folder
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Where the first `udp`, `tcp`, `tls` or `http` listener is bound.
    pub fn address(&self, scheme: &str) -> SocketAddr {
        let prefix = format!("listening on {scheme}://");
        let address = self.process.stderr.seen.iter().find_map(|line| line.split_once(&prefix)?.1.trim().parse().ok());
        address.unwrap_or_else(|| panic!("the server has no {scheme} listener"))
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{}", self.address(scheme))
    }

    pub fn password(&self, user: &str) -> String {
        let fleet: toml::Table = fs::read_to_string(self.folder().join("fleet.toml")).unwrap().parse().unwrap();
        let entry = fleet["user"].as_array().unwrap().iter().find(|entry| entry["id"].as_str() == Some(user));
        entry.and_then(|entry| entry["password"].as_str()).expect("the user has a password").to_owned()
    }
}
