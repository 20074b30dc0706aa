//! `talkburst probe`: one test call through a live server, for monitoring.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use floor::Urgency;
use floor::participant::Notice;
use media::amr::{Encoder, FRAME_TIME, SAMPLE_RATE};
use radio::{Command, Event, Group, Profile};
use serde_json::json;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{interval, timeout, timeout_at};

use super::radio::uplink::{self, Server};
use super::runtime;
use crate::net::radio::{RadioHandle, Uplink, spawn};

const FRAMES: usize = 25;
const SIGN_OUT_TIME: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Who talks. The password is in TALKBURST_PASSWORD.
    #[arg(long, value_name = "ID")]
    user: String,
    /// A group that is kept for the probe, since its members hear a tone
    #[arg(long, value_name = "ID")]
    group: String,
    /// Who listens, with the password in TALKBURST_LISTENER_PASSWORD [default: a second radio of --user]
    #[arg(long, value_name = "ID")]
    listener: Option<String>,
    /// The server's SIP listener
    #[arg(long, value_name = "URL", default_value = "udp://127.0.0.1:5060")]
    server: Server,
    /// Its domain
    #[arg(long, value_name = "NAME", default_value = "example.org")]
    domain: String,
    /// Its public service identity [default: sip:mcptt@DOMAIN]
    #[arg(long, value_name = "URI")]
    service_uri: Option<String>,
    /// The PEM certificates to trust for its TLS
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The seconds after which it gives up
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=600))]
    timeout: u64,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

struct Probe {
    radios: Vec<(RadioHandle, UnboundedReceiver<(Instant, Event)>)>,
    deadline: Instant,
}

/// Status 0 means that the call was set up, the floor was granted, and every frame arrived unchanged.
pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let outcome = runtime()?.block_on(async {
        let mut probe = Probe { radios: Vec::new(), deadline: Instant::now() + Duration::from_secs(args.timeout) };
        let outcome = probe.call(&args).await;
        probe.sign_out().await;
        outcome
    });
    match (outcome.as_ref().map(|times| times.map(|time| time.as_micros() as f64 / 1e3)), args.json) {
        (Ok([sign_in, grant, speech]), true) => {
            println!(
                "{}",
                json!({ "ok": true, "sign_in_ms": sign_in, "press_to_grant_ms": grant, "talker_to_listener_ms": speech })
            )
        }
        (Ok([sign_in, grant, speech]), false) => println!(
            "OK: sign-in {sign_in:.1} ms, press to grant {grant:.1} ms, talker to listener {speech:.1} ms, all {FRAMES} frames"
        ),
        (Err(error), true) => println!("{}", json!({ "ok": false, "error": format!("{error:#}") })),
        (Err(error), false) => println!("FAILED: {error:#}"),
    }
    Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Probe {
    /// The times of the talker's sign-in, of its grant, and of the last frame's way to the listener.
    async fn call(&mut self, args: &Args) -> anyhow::Result<[Duration; 3]> {
        let password = |name| std::env::var(name).with_context(|| format!("set {name}"));
        let talker = (&args.user, password("TALKBURST_PASSWORD")?);
        let listener = args
            .listener
            .as_ref()
            .map(|user| anyhow::Ok((user, password("TALKBURST_LISTENER_PASSWORD")?)))
            .transpose()?;
        let (uplink, group) =
            (uplink::resolve(&args.server, args.ca.as_deref(), None)?, Group::from(args.group.as_str()));
        let sign_in = self.sign_in(args, &uplink, &talker).await?;
        self.sign_in(args, &uplink, listener.as_ref().unwrap_or(&talker)).await?;

        // In a chat nobody is invited, and elsewhere this starts the call.
        self.radios[1].0.send(Command::Join(group.clone()));
        self.expect(1, "the call", |event| matches!(event, Event::CallStarted(_)).then_some(())).await?;
        let pressed = Instant::now();
        self.radios[0].0.send(Command::Press(group, Urgency::Normal));
        let (granted, ()) = self
            .expect(0, "the floor", |event| {
                matches!(event, Event::Floor { notice: Notice::Granted { .. }, .. }).then_some(())
            })
            .await?;

        let (mut encoder, mut pace, mut spoken) = (Encoder::default(), interval(FRAME_TIME), Vec::new());
        let mut tone =
            (0..).map(|at| (4000.0 * (std::f32::consts::TAU * 440.0 * at as f32 / SAMPLE_RATE as f32).sin()) as i16);
        for _ in 0..FRAMES {
            let frame = encoder.encode(&std::array::from_fn(|_| tone.next().unwrap_or(0)));
            pace.tick().await;
            spoken.push((Instant::now(), frame));
            self.radios[0].0.send(Command::Speak(frame));
        }
        self.radios[0].0.send(Command::Release);
        let mut delay = Duration::ZERO;
        for (number, (sent, frame)) in spoken.into_iter().enumerate() {
            let audio = |event: &Event| if let Event::Audio { audio, .. } = event { Some(audio.frame) } else { None };
            let (at, heard) = self.expect(1, &format!("frame {} of {FRAMES}", number + 1), audio).await?;
            ensure!(heard == frame, "frame {} of {FRAMES} was lost or changed", number + 1);
            delay = at.saturating_duration_since(sent);
        }
        Ok([sign_in, granted - pressed, delay])
    }

    async fn sign_in(
        &mut self,
        args: &Args,
        uplink: &Uplink,
        (user, password): &(&String, String),
    ) -> anyhow::Result<Duration> {
        let mut profile = Profile { groups: vec![args.group.clone()], ..Profile::new(user, password, &args.domain) };
        profile.service_uri = args.service_uri.clone().unwrap_or(profile.service_uri);
        let (start, (sender, events)) = (Instant::now(), unbounded_channel());
        let radio = timeout_at(
            self.deadline.into(),
            spawn(uplink.clone(), profile, 2, move |event| drop(sender.send((Instant::now(), event)))),
        );
        self.radios.push((radio.await.context("timed out while connecting")?.map_err(uplink::explain)?, events));
        let refused =
            |event: &Event| if let Event::Affiliated { refused, .. } = event { Some(refused.len()) } else { None };
        let (at, refused) = self.expect(self.radios.len() - 1, &format!("the sign-in of {user}"), refused).await?;
        ensure!(refused == 0, "{user} cannot affiliate to {}", args.group);
        Ok(at - start)
    }

    async fn expect<T>(
        &mut self,
        radio: usize,
        what: &str,
        pick: impl Fn(&Event) -> Option<T>,
    ) -> anyhow::Result<(Instant, T)> {
        loop {
            let next = timeout_at(self.deadline.into(), self.radios[radio].1.recv()).await.ok().flatten();
            let (at, event) = next.with_context(|| format!("timed out while waiting for {what}"))?;
            match (pick(&event), event) {
                (Some(picked), _) => return Ok((at, picked)),
                (_, Event::SignInFailed { failure, .. } | Event::CallFailed { failure, .. }) => {
                    bail!("{what}: {} {}", failure.status, failure.cause)
                }
                (_, Event::Floor { notice: Notice::Denied(cause), .. }) => bail!("{what}: {}", cause.describe()),
                _ => {}
            }
        }
    }

    async fn sign_out(&mut self) {
        for (radio, events) in &mut self.radios {
            radio.send(Command::SignOut);
            let done = async { while events.recv().await.is_some_and(|(_, event)| event != Event::SignedOut) {} };
            let _ = timeout(SIGN_OUT_TIME, done).await;
        }
    }
}
