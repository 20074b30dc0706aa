//! `talkburst demo`: the real server, and radios that talk through it over real sockets.

mod actor;
mod incident;
mod narrator;
mod tally;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use service::{Encryption, Settings};
use sip::sdp::{Keying, Security, Suite};
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::{interrupted, runtime};
use crate::config::{self, Config, HttpConfig, ImsConfig, MediaConfig, SipConfig};
use crate::net::Server;
use actor::Stage;
use narrator::say;
use tally::Tally;

const DOMAIN: &str = "example.org";
const GROUP: &str = "fire-ops";
const PASSWORD: &str = "demo";

#[derive(clap::Args)]
pub(super) struct Args {
    /// Stop after this long, with status 0 only if every listener got every frame
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    seconds: Option<u32>,
    /// The SIP port [default: 5060, or a free one if that is taken]
    #[arg(long)]
    port: Option<u16>,
    /// What the radios encrypt
    #[arg(long, value_enum, default_value = "audio")]
    encrypt: Encrypt,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Encrypt {
    /// Audio and floor control, as a server requires by default
    All,
    /// Audio only, so that Wireshark can show the floor control
    Audio,
    /// Nothing
    None,
}

impl Encrypt {
    /// For the server, and for the radios.
    fn settings(self) -> (Encryption, Security) {
        match self {
            Self::All => (Encryption::Required, Security::REQUIRED),
            // Wireshark 4.0 does not know the GCM suite, and misreads the end of its SRTCP packets.
            Self::Audio => (
                Encryption::Audio,
                Security { audio: Keying::Required, floor: Keying::Off, suites: &[Suite::AesCm128HmacSha1_80] },
            ),
            Self::None => (Encryption::Optional, Security::OFF),
        }
    }
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    runtime()?.block_on(async {
        let interrupted = interrupted()?;
        let config = configure(&args)?;
        let fleet = config.fleet.clone();
        let (mut server, events) = Server::start(config)?;
        std::thread::spawn(move || events.iter().count());
        let address = server.sip[0].address;
        introduce(&server, args.encrypt);

        let (stop, stopping) = watch::channel(false);
        let (lines, narration) = mpsc::unbounded_channel();
        let narrator = tokio::spawn(narrator::narrate(narration));
        let stage = Stage {
            server: address,
            security: args.encrypt.settings().1,
            fleet,
            tally: Arc::new(Mutex::new(Tally::default())),
            lines,
            stopping,
        };
        let mut cast = [
            stage.enter("engine-1").await?,
            stage.enter("ladder-2").await?,
            stage.enter("chief").await?,
            stage.enter("control").await?,
        ];
        let time_up = async {
            match args.seconds {
                Some(seconds) => sleep(Duration::from_secs(seconds.into())).await,
                None => std::future::pending().await,
            }
        };
        let ending = async {
            let failure = tokio::select! {
                () = interrupted => None,
                () = time_up => None,
                error = server.failure() => Some(error),
            };
            stop.send_replace(true);
            failure
        };
        let (failure, ()) = tokio::join!(ending, incident::play(&stage, &mut cast));
        failure.map_or(Ok(()), Err)?;

        // The last frames are still on their way.
        sleep(Duration::from_millis(300)).await;
        for actor in &mut cast {
            actor.sign_out().await;
        }
        let verdict = stage.tally.lock().expect("no radio panics").verdict();
        server.stop().await;
        drop((cast, stage));
        narrator.await?;
        say(format_args!("\n{}", verdict.as_ref().unwrap_or_else(|report| report)));
        Ok(if verdict.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    })
}

fn configure(args: &Args) -> anyhow::Result<Config> {
    let on_loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let is_free =
        |&port: &u16| TcpListener::bind(on_loopback(port)).is_ok() && UdpSocket::bind(on_loopback(port)).is_ok();
    let free_from = |first: u16| {
        (first..first + 1000).step_by(10).find(is_free).with_context(|| format!("no port from {first} on is free"))
    };
    let port = args.port.map_or_else(|| free_from(5060), Ok)?;
    let mut sip = SipConfig::default();
    sip.listen.iter_mut().for_each(|listener| listener.address.set_port(port));
    let (encryption, _) = args.encrypt.settings();
    Ok(Config {
        data_dir: std::env::temp_dir(),
        service: Settings { encryption, ..Settings::new(DOMAIN) },
        fleet: config::parse_fleet(include_str!("fleet.toml"))?.into(),
        fleet_file: Default::default(),
        operations: Default::default(),
        sip,
        media: MediaConfig { threads: Some(1), port_sets: 16, ..MediaConfig::default() },
        ims: ImsConfig::default(),
        capture: None,
        http: HttpConfig {
            listen: on_loopback(if args.port.is_some() { 0 } else { free_from(8080)? }),
            ..HttpConfig::default()
        },
    })
}

fn introduce(server: &Server, encrypt: Encrypt) {
    let program = std::env::args().next().unwrap_or_else(|| "talkburst".into());
    let (sip, http) = (server.sip[0].address, server.http);
    let protection = if encrypt == Encrypt::None { "unencrypted" } else { "over SRTP" };
    say(format_args!(
        "An MCPTT server is running at udp://{sip}, and four radios talk through it {protection}.\n\
         Metrics are at http://{http}/metrics. Ctrl-C stops it.\n\n\
         To join in, run this in another terminal, and press Space to talk:\n\n    \
         {program} radio --user guest --password {PASSWORD} --server udp://{sip}\n\n\
         Or register a SIP phone there as phone@{DOMAIN}, with the password {PASSWORD}. Dial 100, and\n\
         press * to talk and # to stop. docs/softphones.md has the settings.\n"
    ));
}
