//! The server under test: one that is running, or `talkburst serve` in a process of its own.

use std::fmt::Write as _;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use sip::Transport;

use super::cores::Cores;
use super::fleet::Fleet;
use crate::cli::init::self_signed;
use crate::cli::radio::uplink::{self, Server};
use crate::net::radio::Uplink;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[group(id = "target")]
#[command(next_help_heading = "The server")]
pub(super) struct Args {
    /// A running server, with the fleet of --print-fleet and its password in TALKBURST_PASSWORD [default: start one]
    #[arg(long, global = true, value_name = "URL")]
    server: Option<Server>,
    /// Its domain
    #[arg(long, global = true, value_name = "NAME", default_value = "example.org")]
    domain: String,
    /// The PEM certificates to trust for its TLS
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Its HTTP listener, for CPU time and memory
    #[arg(long, global = true, value_name = "IP:PORT")]
    metrics: Option<SocketAddr>,
    /// Without --server: what carries SIP
    #[arg(long, global = true, default_value = "udp", value_parser = ["udp", "tcp", "tls"], conflicts_with = "server")]
    transport: String,
    /// Without --server: its media threads. With more than one, nothing is pinned.
    #[arg(long, global = true, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=64), conflicts_with = "server")]
    threads: u8,
    /// Without --server: its capacity.max_load. With 100, busy media threads refuse no call.
    #[arg(long, global = true, value_name = "PERCENT", value_parser = clap::value_parser!(u8).range(10..=100), conflicts_with = "server")]
    max_load: Option<u8>,
}

impl Args {
    pub(super) fn shared_password(&self) -> anyhow::Result<String> {
        let password = std::env::var("TALKBURST_PASSWORD").ok().filter(|password| !password.is_empty());
        password.context("set TALKBURST_PASSWORD to the password that the fleet's users share")
    }
}

pub(super) struct Target {
    pub uplink: Uplink,
    pub domain: String,
    pub password: String,
    pub cores: Cores,
    http: Option<SocketAddr>,
    process: Option<Process>,
}

/// What the whole process has used. Each is NaN, and so null in a report, if the server does not tell.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub cpu_microseconds: f64,
    pub bytes: f64,
    pub code_bytes: f64,
    pub peak_bytes: f64,
    pub audio_packets: f64,
    /// From waking for talkers' packets to passing them on.
    pub forward_microseconds: f64,
    pub multicast_listeners: f64,
}

struct Process {
    child: Child,
    /// It has the database.
    _folder: tempfile::TempDir,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Target {
    pub(super) fn open(args: &Args, fleet: &Fleet) -> anyhow::Result<Self> {
        let Some(server) = &args.server else { return Self::start(args, fleet) };
        let (uplink, password) = (uplink::resolve(server, args.ca.as_deref(), None)?, args.shared_password()?);
        Ok(Self { uplink, domain: args.domain.clone(), password, cores: Cores::ANY, http: args.metrics, process: None })
    }

    fn start(
        Args { domain, transport, threads, max_load, ca, metrics, .. }: &Args,
        fleet: &Fleet,
    ) -> anyhow::Result<Self> {
        anyhow::ensure!(ca.is_none() && metrics.is_none(), "--ca and --metrics need --server");
        let (folder, password) = (tempfile::tempdir()?, format!("{:032x}", rand::random::<u128>()));
        let (certificate, key) = self_signed("localhost")?;
        let capacity = max_load.map(|percent| format!("[capacity]\nmax_load = {percent}\n")).unwrap_or_default();
        let sign_on = if fleet.is_sealed { "http.url = 'http://127.0.0.1:0'\n" } else { "" };
        let multicast = if fleet.is_multicast { multicast_entry(fleet.groups.len()) } else { String::new() };
        let config = format!(
            "domain = {}\nmedia.threads = {threads}\nhttp.listen = '127.0.0.1:0'\n{sign_on}\
             [sip]\nlisten = ['{transport}://127.0.0.1:0']\ncertificate = 'certificate.pem'\nkey = 'key.pem'\n{capacity}{multicast}",
            toml::Value::from(domain.as_str())
        );
        for (name, text) in [
            ("talkburst.toml", config),
            ("fleet.toml", fleet.to_toml(&password)),
            ("certificate.pem", certificate),
            ("key.pem", key),
        ] {
            fs::write(folder.path().join(name), text)?;
        }

        let cores = if *threads == 1 { Cores::choose() } else { Cores::ANY };
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--config"]).arg(folder.path().join("talkburst.toml")).env("TALKBURST_LOG", "info");
        command.env("TALKBURST_ADMIN_TOKEN", &password);
        // The server inherits the core of the thread that starts it.
        cores.pin_to_server();
        let child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn();
        cores.pin_to_generator();
        let ca = (transport == Transport::Tls.name()).then(|| folder.path().join("certificate.pem"));
        let mut process = Process { child: child.context("cannot start the server")?, _folder: folder };

        let mut log = BufReader::new(process.child.stderr.take().context("the server has no log")?);
        let mut said = String::new();
        let mut address = |scheme: &str| loop {
            let Some(line) = log.by_ref().lines().next().transpose()? else {
                bail!("the server did not start:\n{said}")
            };
            match line.split_once(&format!("listening on {scheme}://")) {
                Some((_, address)) => return Ok(address.trim().parse::<SocketAddr>()?),
                None => writeln!(said, "{line}")?,
            }
        };
        let (sip, http) = (address(transport)?, address("http")?);
        std::thread::spawn(move || std::io::copy(&mut log, &mut std::io::sink()));
        let server: Server = format!("{transport}://{sip}").parse().map_err(|error| anyhow!("{error}"))?;
        let uplink = uplink::resolve(&server, ca.as_deref(), None)?;
        Ok(Self { uplink, domain: domain.clone(), password, cores, http: Some(http), process: Some(process) })
    }

    /// Its API takes the users' password as a token.
    pub(super) fn own_url(&self) -> Option<String> {
        self.http.filter(|_| self.is_own()).map(|http| format!("http://{http}"))
    }

    pub(super) fn is_own(&self) -> bool {
        self.process.is_some()
    }

    pub(super) fn usage(&self) -> anyhow::Result<Usage> {
        let read = |http| fetch_metrics(http).with_context(|| format!("cannot read http://{http}/metrics"));
        let page = self.http.map(read).transpose()?.unwrap_or_default();
        let value = |name: &str| {
            let line = page.lines().find_map(|line| line.strip_prefix("talkburst_")?.strip_prefix(name));
            line.and_then(|number| number.trim().parse().ok()).unwrap_or(f64::NAN)
        };
        anyhow::ensure!(value("storage_up ") != 0.0, "the server's storage is failing, so its figures would mislead");
        Ok(Usage {
            cpu_microseconds: value("cpu_seconds_total ") * 1e6,
            bytes: value("resident_memory_bytes "),
            code_bytes: value("resident_code_bytes "),
            peak_bytes: value("peak_resident_memory_bytes "),
            audio_packets: value("audio_packets_sent_total "),
            forward_microseconds: value("kpi3_forward_seconds_sum ") * 1e6,
            multicast_listeners: value("multicast_listeners "),
        })
    }
}

/// The address is random, so that two runs do not meet.
fn multicast_entry(groups: usize) -> String {
    let (network, port, calls) = (rand::random::<u8>(), rand::random_range(10_000..20_000), groups.min(255));
    format!(
        "[[multicast]]\nid = 'bench'\nnetworks = '127.0.0.0/8'\naddress = '239.193.{network}.0:{port}'\n\
         max_calls = {calls}\nmin_listeners = 1\n"
    )
}

fn fetch_metrics(http: SocketAddr) -> std::io::Result<String> {
    let (mut stream, mut page) = (TcpStream::connect_timeout(&http, PATIENCE)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    Ok(page)
}
