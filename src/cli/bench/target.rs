//! The server under test: `talkburst serve` in a process of its own, so that its CPU time is its own.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};

pub(super) const DOMAIN: &str = "bench.invalid";
pub(super) const GROUP: &str = "all";

pub(super) struct Target {
    pub sip: SocketAddr,
    pub password: String,
    http: SocketAddr,
    _process: Process,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Radio 0 talks.
pub(super) fn user(number: u32) -> String {
    format!("radio-{number}")
}

impl Target {
    pub(super) fn start(listeners: u32) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let password = format!("{:032x}", rand::random::<u128>());
        let config = folder.path().join("talkburst.toml");
        std::fs::write(
            &config,
            format!(
                "domain = \"{DOMAIN}\"\n[sip]\nlisten = [\"udp://127.0.0.1:0\"]\n[media]\nthreads = 1\n[http]\nlisten = \"127.0.0.1:0\"\n"
            ),
        )?;
        std::fs::write(folder.path().join("fleet.toml"), fleet(listeners, &password))?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("serve")
            .arg("--config")
            .arg(config)
            .env("TALKBURST_LOG", "info")
            .stdin(Stdio::null())
            .stderr(Stdio::piped());
        let mut process = Process(command.spawn().context("cannot start the server")?);
        let mut log = BufReader::new(process.0.stderr.take().context("the server has no log")?).lines();
        let mut said = String::new();
        let mut address = |scheme: &str| loop {
            let Some(line) = log.next().transpose()? else { bail!("the server did not start:\n{said}") };
            match line.split_once(&format!("listening on {scheme}://")) {
                Some((_, address)) => return Ok(address.trim().parse::<SocketAddr>()?),
                None => writeln!(said, "{line}")?,
            }
        };
        let (sip, http) = (address("udp")?, address("http")?);
        std::thread::spawn(move || log.map_while(Result::ok).count());
        Ok(Self { sip, password, http, _process: process })
    }

    /// User and system time of all its threads.
    pub(super) fn cpu_time(&self) -> anyhow::Result<Duration> {
        let mut stream = TcpStream::connect(self.http)?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut page = String::new();
        stream.read_to_string(&mut page)?;
        let seconds = page.lines().find_map(|line| line.strip_prefix("talkburst_cpu_seconds_total "));
        Ok(Duration::try_from_secs_f64(seconds.context("the server reports no CPU time")?.parse()?)?)
    }
}

fn fleet(listeners: u32, password: &str) -> String {
    let users: Vec<_> = (0..=listeners).map(user).collect();
    let mut fleet =
        format!("[[group]]\nid = \"{GROUP}\"\nmembers = {users:?}\nhang_time = \"never\"\ntalk_limit = \"1h\"\n");
    for user in users {
        let _ = writeln!(fleet, "[[user]]\nid = \"{user}\"\npassword = \"{password}\"");
    }
    fleet
}
