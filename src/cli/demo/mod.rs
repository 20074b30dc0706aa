//! `talkburst demo`: the real server, and radios that talk through it over real sockets.

mod actor;
mod direct;
mod incident;
mod narrator;
mod railway;
mod tally;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use service::{Encryption, Settings};
use sip::sdp::{Keying, Security, Suite};
use tokio::time::sleep;

use super::site::Site;
use super::{interrupted, runtime};
use crate::admin::access::ALL_RIGHTS;
use crate::admin::{Admin, Caller};
use crate::config::{
    Blueprint, CaptureConfig, Config, FleetText, HttpConfig, ImsConfig, MediaConfig, Operations, RecordsConfig,
    SipConfig,
};
use crate::http::console::{self, Link};
use crate::net::Server;
use crate::store::Session;
use actor::{Stage, Way};
use narrator::say;

const DOMAIN: &str = "example.org";
const GROUP: &str = "fire-ops";
const PASSWORD: &str = "demo";
const DISPATCHER: &str = "dispatcher";
const FLEET: &str = include_str!("fleet.toml");
/// Of recordings, and of captures. They go when the demo stops.
const KEPT_MEGABYTES: u32 = 100;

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
    /// Show radios that talk to each other with no server
    #[arg(long, conflicts_with_all = ["port", "encrypt"])]
    off_network: bool,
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
    if args.off_network {
        return runtime()?.block_on(direct::run(args.seconds));
    }
    runtime()?.block_on(async {
        let interrupted = interrupted()?;
        let folder =
            tempfile::Builder::new().prefix("talkburst-demo-").tempdir().context("cannot make a temporary folder")?;
        let mut site = Site::start(configure(&args, folder.path())?).await?;
        let (fleet, link) = (site.admin.fleet(), link(&site.admin).await?);
        let address = site.server.sip[0].address;
        let introduction = introduction(&site.server, args.encrypt, &link.key);
        site.serve_http(Some(link));
        say(format_args!("{introduction}"));

        let (stage, show) = Stage::new(Way::Server(address, args.encrypt.settings().1), fleet);
        let mut cast = incident::enter(&stage).await?;
        let mut trains = [
            stage.enter("train-1", "line").await?,
            stage.enter("train-2", "line").await?,
            stage.enter("train-3", "line").await?,
        ];
        let ending = async {
            let failure = tokio::select! {
                () = interrupted => None,
                () = time_up(args.seconds) => None,
                error = site.server.failure() => Some(error),
            };
            show.stop();
            failure
        };
        let (failure, (), ()) =
            tokio::join!(ending, incident::play(&stage, &mut cast), railway::play(&stage, &mut trains));
        failure.map_or(Ok(()), Err)?;

        // The last frames are still on their way.
        sleep(Duration::from_millis(300)).await;
        for actor in cast.iter_mut().chain(&mut trains) {
            actor.sign_out().await;
        }
        site.stop().await?;
        drop((cast, trains));
        show.conclude(stage).await
    })
}

async fn time_up(seconds: Option<u32>) {
    match seconds {
        Some(seconds) => sleep(Duration::from_secs(seconds.into())).await,
        None => std::future::pending().await,
    }
}

/// It signs in as the dispatcher, with an administrator's token.
async fn link(admin: &Admin) -> anyhow::Result<Link> {
    let secret = || hex::encode(rand::random::<[u8; 16]>());
    let token = admin.create_token(&Caller::server(), "demo", &secret(), None, &[ALL_RIGHTS.into()]).await;
    let token = token.map_err(|refusal| anyhow!("cannot make the demo's token: {refusal:?}"))?.hash;
    let password = admin.fleet().users[DISPATCHER].password.fingerprint();
    Ok(Link { key: secret(), session: Session { user: DISPATCHER.into(), password, token, ..Session::default() } })
}

fn configure(args: &Args, folder: &Path) -> anyhow::Result<Config> {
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
    let name = ["required", "audio", "optional"][encryption as usize];
    let blueprint = Blueprint::new(&format!("domain = '{DOMAIN}'\nmedia.encryption = '{name}'"), FLEET);
    let records = Some(RecordsConfig { max_audio_megabytes: KEPT_MEGABYTES, ..RecordsConfig::default() });
    Ok(Config {
        sign_on: None,
        interception: None,
        bridges: Vec::new(),
        carriers: Vec::new(),
        partners: Vec::new(),
        mb2: Vec::new(),
        vault_key: Default::default(),
        cluster: None,
        data_dir: folder.into(),
        service: Settings { encryption, ..Settings::new(DOMAIN) },
        fleet: Arc::default(),
        fleet_file: FleetText { name: "fleet.toml".into(), text: FLEET.into() },
        operations: Operations { records, ..Operations::default() },
        sip,
        media: MediaConfig { threads: Some(1), port_sets: 16, ..MediaConfig::default() },
        ims: ImsConfig::default(),
        capture: Some(CaptureConfig { per_call: true, max_bytes: u64::from(KEPT_MEGABYTES) * 1_000_000, blueprint }),
        http: HttpConfig {
            listen: on_loopback(if args.port.is_some() { 0 } else { free_from(8080)? }),
            ..HttpConfig::default()
        },
    })
}

fn introduction(server: &Server, encrypt: Encrypt, key: &str) -> String {
    let program = std::env::args().next().unwrap_or_else(|| "talkburst".into());
    let (sip, http) = (server.sip[0].address, server.http);
    let protection = if encrypt == Encrypt::None { "unencrypted" } else { "over SRTP" };
    let console = match console::IS_BUILT {
        true => format!("Open the dispatcher's console, on this machine:\n\n    http://{http}/#key={key}"),
        false => "This build has no console, which needs Node.js and npm to build.".into(),
    };
    format!(
        "An MCPTT server is running at udp://{sip}, and seven radios talk through it {protection}.\n\
         Metrics are at http://{http}/metrics. Ctrl-C stops it.\n\n\
         {console}\n\n\
         To join in, run this in another terminal, and press Space to talk:\n\n    \
         {program} radio --user guest --password {PASSWORD} --server udp://{sip}\n\n\
         Or register a SIP phone there as phone@{DOMAIN}, with the password {PASSWORD}. Dial 100, and\n\
         press * to talk and # to stop. docs/softphones.md has the settings.\n"
    )
}
