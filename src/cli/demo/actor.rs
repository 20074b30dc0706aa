//! One of the demo's radios, and the person who holds it.

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, bail};
use floor::Urgency;
use floor::participant::{Notice, Talker};
use keys::Kms;
use media::amr::{self, FRAME_TIME, Frame};
use radio::{Command, Direct, Event, Profile};
use service::fleet::Fleet;
use sip::body::{Fix, Location};
use sip::sdp::Security;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{interval, sleep, timeout};

use super::narrator::{self, Line, say};
use super::tally::Tally;
use super::{DOMAIN, GROUP, PASSWORD, direct};
use crate::net::radio::{self as driver, RadioHandle, Uplink};

const PATIENCE: Duration = Duration::from_secs(10);
/// An actor who never talks reads none of its events.
const UNREAD: usize = 1024;

pub(super) struct Clip {
    words: &'static str,
    frames: Vec<Frame>,
    urgency: Urgency,
    /// In a private call, and not to the group.
    listener: Option<&'static str>,
    /// The pre-configured regroup that reaches `listener` and no other, in place of a private call.
    regroup: Option<&'static str>,
}

impl Clip {
    pub(super) fn new(words: &'static str, file: &[u8]) -> Self {
        Self::of(words, amr::read_storage(file).expect("the demo's speech is AMR-WB"))
    }

    pub(super) fn of(words: &'static str, frames: Vec<Frame>) -> Self {
        Self { words, frames, urgency: Urgency::Normal, listener: None, regroup: None }
    }

    pub(super) fn heard_by(self, regroup: &'static str, listener: &'static str) -> Self {
        Self { regroup: Some(regroup), ..self.only_to(listener) }
    }

    pub(super) fn only_to(self, listener: &'static str) -> Self {
        Self { listener: Some(listener), ..self }
    }

    pub(super) fn with_urgency(self, urgency: Urgency) -> Self {
        Self { urgency, ..self }
    }

    pub(super) fn duration(&self) -> Duration {
        FRAME_TIME * self.frames.len() as u32
    }
}

pub(super) enum Way {
    Server(SocketAddr, Security),
    /// With what makes the radios' keys.
    Direct(Box<Kms>),
}

/// What the actors share.
pub(super) struct Stage {
    pub way: Way,
    fleet: Arc<Fleet>,
    tally: Arc<Mutex<Tally>>,
    lines: mpsc::UnboundedSender<Line>,
    stopping: watch::Receiver<bool>,
}

/// What ends it.
pub(super) struct Show {
    stop: watch::Sender<bool>,
    narrator: JoinHandle<()>,
}

impl Show {
    pub(super) fn stop(&self) {
        self.stop.send_replace(true);
    }

    /// Once the actors are gone.
    pub(super) async fn conclude(self, stage: Stage) -> anyhow::Result<ExitCode> {
        let verdict = stage.tally.lock().expect("no radio panics").verdict();
        drop(stage);
        self.narrator.await?;
        say(format_args!("\n{}", verdict.as_ref().unwrap_or_else(|report| report)));
        Ok(if verdict.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

pub(super) struct Actor {
    name: &'static str,
    alias: String,
    radio: RadioHandle,
    /// What concerns the actor's own requests.
    events: mpsc::Receiver<Event>,
    lines: mpsc::UnboundedSender<Line>,
}

impl Stage {
    pub(super) fn new(way: Way, fleet: Arc<Fleet>) -> (Self, Show) {
        let ((stop, stopping), (lines, narration)) = (watch::channel(false), mpsc::unbounded_channel());
        let show = Show { stop, narrator: tokio::spawn(narrator::narrate(narration)) };
        (Self { way, fleet, tally: Arc::default(), lines, stopping }, show)
    }

    /// Switches a radio on, and waits until it is in its group.
    pub(super) async fn enter(&self, name: &'static str, group: &'static str) -> anyhow::Result<Actor> {
        let mut profile = Profile::new(name, PASSWORD, DOMAIN);
        profile.groups.push(group.into());
        // Wireshark expects this packing.
        profile.octet_aligned = true;
        let (tally, lines) = (self.tally.clone(), self.lines.clone());
        tally.lock().expect("no radio panics").enroll(name, group, format!("sip:{name}@{DOMAIN}"));
        let (sender, events) = mpsc::channel(UNREAD);
        let own_alias = self.alias(name).to_owned();
        let on_event = move |event| match event {
            Event::Audio { audio, .. } => tally.lock().expect("no radio panics").heard(name, audio.ssrc, &audio.frame),
            Event::Floor { notice: Notice::Taken(Talker { id: Some(id), ssrc: Some(ssrc), alias, .. }), .. } => {
                tally.lock().expect("no radio panics").announced(ssrc, &id);
                if name == "control"
                    && ["sip:guest@", "sip:phone@", "sip:dispatcher@"].iter().any(|guest| id.starts_with(guest))
                {
                    let _ = lines.send(Line { who: alias.as_deref().unwrap_or(&id).into(), what: "talks".into() });
                }
            }
            Event::Floor { notice: Notice::Taken(_) | Notice::Idle, .. } => {}
            Event::Alert { hazard: Some(zone), .. } if name == "engine-1" => {
                let _ = lines.send(Line {
                    who: own_alias.clone(),
                    what: format!("is ALERTED: it has entered the hazard zone {zone}"),
                });
            }
            Event::CallStarted(call) if name == "train-2" && call.invited => {
                let _ = lines
                    .send(Line { who: own_alias.clone(), what: "is within 5 km, and is brought into the call".into() });
            }
            // Nobody reads these.
            Event::Dispatch(_) => {}
            // One member shows what they are all told.
            Event::Alert { .. } | Event::AlertCancelled { .. } | Event::Urgency { .. } if name == "engine-1" => {
                let what = match event {
                    Event::Alert { .. } => "is told of the alert",
                    Event::AlertCancelled { .. } => "is told that the alert is over",
                    Event::Urgency { urgency: Urgency::Normal, .. } => "is told that the emergency is over",
                    _ => "is told of the emergency",
                };
                let _ = lines.send(Line { who: own_alias.clone(), what: what.into() });
            }
            event => drop(sender.try_send(event)),
        };
        let (radio, entrance) = match &self.way {
            &Way::Server(server, security) => {
                let profile = Profile { security, ..profile };
                (driver::spawn(Uplink::udp(server), profile, 2, on_event).await?, "signs in and affiliates to")
            }
            Way::Direct(kms) => {
                (direct::spawn(kms, &self.fleet, profile, on_event)?, "finds no server, and listens in")
            }
        };
        let alias = self.alias(name).to_owned();
        let mut actor = Actor { name, alias, radio, events, lines: self.lines.clone() };
        loop {
            match timeout(PATIENCE, actor.events.recv())
                .await
                .ok()
                .flatten()
                .with_context(|| format!("{name} got no answer"))?
            {
                Event::Affiliated { .. } | Event::Direct(Direct::Switched { .. }) => break,
                Event::SignInFailed { failure, .. } => bail!("{name} cannot sign in: {}", failure.cause),
                _ => {}
            }
        }
        actor.tell(format!("{entrance} {}", self.fleet.groups[group].alias.as_deref().unwrap_or(group)));
        Ok(actor)
    }

    /// Returns false, at once, when the demo is to stop.
    pub(super) async fn pause(&self, time: Duration) -> bool {
        tokio::select! {
            biased;
            () = self.stopped() => false,
            () = sleep(time) => true,
        }
    }

    fn alias(&self, name: &'static str) -> &str {
        self.fleet.users[name].alias.as_deref().unwrap_or(name)
    }

    async fn stopped(&self) {
        let _ = self.stopping.clone().wait_for(|stopping| *stopping).await;
    }
}

impl Actor {
    /// Presses after `delay`, and says the clip until it ends or the floor is taken away.
    pub(super) async fn talk(&mut self, stage: &Stage, delay: Duration, clip: &Clip) {
        if !stage.pause(delay).await {
            return;
        }
        while self.events.try_recv().is_ok() {}
        let private = clip.listener.map(|listener| format!("@{listener}").into());
        let call = clip.regroup.map(Into::into).or(private).unwrap_or(GROUP.into());
        self.radio.send(Command::Press(call, clip.urgency));
        let talks = match (clip.listener, clip.urgency) {
            _ if clip.regroup.is_some() => "makes a RAILWAY EMERGENCY CALL".into(),
            (Some(listener), _) => format!("talks privately to {}", stage.alias(listener)),
            (None, Urgency::Normal) => "talks".into(),
            (None, _) => "talks in an EMERGENCY".into(),
        };
        let (mut frames, mut clock, mut how) = (clip.frames.iter(), None, "");
        let mut sent = None;
        loop {
            let tick = async {
                match &mut clock {
                    Some(clock) => tokio::time::Interval::tick(clock).await,
                    None => std::future::pending().await,
                }
            };
            let event = tokio::select! {
                biased;
                Some(event) = self.events.recv() => event,
                () = stage.stopped() => break,
                _ = tick => match frames.next() {
                    Some(&frame) => {
                        self.radio.send(Command::Speak(frame));
                        continue;
                    }
                    None => break,
                },
            };
            match event {
                Event::CallStarted(call) if !call.invited => how = ", with call set-up",
                Event::Floor { notice: Notice::Granted { .. }, waited, .. } => {
                    let milliseconds = waited.unwrap_or_default().as_secs_f64() * 1000.0;
                    self.tell(format!("{talks} (press to grant {milliseconds:.2} ms{how}): \"{}\"", clip.words));
                    clock = Some(interval(FRAME_TIME));
                }
                // An overrider is told that it is next, just before it is granted.
                Event::Floor { notice: Notice::Queued { .. }, .. } if self.name == "chief" => how = ", by override",
                Event::Floor { notice: Notice::Queued { position }, .. } => {
                    self.tell(format!("presses, and is number {position} in the queue"));
                    how = ", from the queue";
                }
                Event::Spoke { frames, .. } => sent = Some(frames),
                event => match setback(&event) {
                    Some(setback) => break self.tell(setback),
                    None => continue,
                },
            }
        }
        self.radio.send(Command::Release);
        while sent.is_none()
            && frames.len() < clip.frames.len()
            && let Ok(Some(event)) = timeout(Duration::from_secs(1), self.events.recv()).await
        {
            if let Event::Spoke { frames, .. } = event {
                sent = Some(frames);
            }
        }
        stage.tally.lock().expect("no radio panics").sent(
            self.name,
            clip.listener,
            &clip.frames[..sent.unwrap_or(0) as usize],
        );
    }

    pub(super) async fn act(&self, stage: &Stage, delay: Duration, command: Command, what: &str) {
        if stage.pause(delay).await {
            self.tell(what.into());
            self.radio.send(command);
        }
    }

    pub(super) fn move_to(&self, latitude: f64, longitude: f64) {
        let fix = |location| Command::Locate(Fix { location, accuracy: Some(5), time: None });
        Location::from_degrees(latitude, longitude).map(fix).into_iter().for_each(|command| self.radio.send(command));
    }

    pub(super) async fn sign_out(&mut self) {
        while self.events.try_recv().is_ok() {}
        self.radio.send(Command::SignOut);
        while timeout(PATIENCE, self.events.recv())
            .await
            .is_ok_and(|event| event.is_some_and(|event| event != Event::SignedOut))
        {}
    }

    fn tell(&self, what: String) {
        let _ = self.lines.send(Line { who: self.alias.clone(), what });
    }
}

/// Why a press came to nothing, or a talkburst was cut short.
fn setback(event: &Event) -> Option<String> {
    match event {
        Event::Floor { notice: Notice::Revoked(cause), .. } => Some(format!("loses the floor: {}", cause.describe())),
        Event::Floor { notice: Notice::Denied(cause), .. } => {
            Some(format!("is denied the floor: {}", cause.describe()))
        }
        Event::Floor { notice: Notice::NoAnswer, .. } => Some("gets no answer".into()),
        Event::CallFailed { failure, .. } => Some(format!("cannot call: {}", failure.cause)),
        _ => None,
    }
}
