//! Makes an analog or bridged radio channel a member of a group (TS 22.179 §6.18.2.4).
//!
//! Each runs an MCPTT radio for a user of the fleet, so rights, priority, override and records are that user's.

mod channel;
mod link;
mod member;
mod usrp;
mod wire;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use media::amr::FRAME_TIME;
use service::Settings;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, timeout};
use tracing::{info, warn};

use crate::admin::Admin;
use crate::config::{BridgeConfig, Framing};
use crate::net::InnerDoor;
use crate::observe::{BridgeDrops, Dropped, PeerHealth};
use channel::{Channel, Output, Signal};
use link::Link;
use member::Member;

/// How often the fleet is looked at, and the health is told.
const REVIEW: Duration = Duration::from_secs(1);
/// After a longer stall the lost time is not made up for, since AllStarLink throws away a queue of 25 frames.
const MAX_CATCH_UP: Duration = Duration::from_millis(200);
const LAST_WORDS: Duration = Duration::from_secs(1);

pub(crate) struct Bridges {
    tasks: JoinSet<()>,
    running: watch::Sender<()>,
}

struct Bridge {
    id: String,
    link: Link,
    channel: Channel,
    member: Member,
    health: PeerHealth,
    drops: BridgeDrops,
}

impl Bridges {
    pub(crate) fn start(
        configs: Vec<BridgeConfig>,
        admin: &Arc<Admin>,
        door: &Arc<InnerDoor>,
        settings: &Settings,
    ) -> anyhow::Result<Self> {
        let (mut tasks, running) = (JoinSet::new(), watch::Sender::new(()));
        for config in configs {
            let (id, drops) = (config.id.clone(), admin.metrics.bridges.add(&config.id));
            let link = Link::open(&config, drops.clone())
                .with_context(|| format!("bridge {id} cannot listen on {}", config.listen))?;
            info!(bridge = id, address = %link.address()?, "a bridge listens");
            let kind = if matches!(config.framing, Framing::Usrp) { "usrp" } else { "rtp" };
            let health = admin.metrics.peers.add(kind, &id, &config.peer.to_string());
            let channel = Channel::new(config.home.clone(), config.keying);
            let member = Member::new(config, admin.clone(), door.clone(), settings.clone());
            tasks.spawn(Bridge { id, link, channel, member, health, drops }.run(running.subscribe()));
        }
        Ok(Self { tasks, running })
    }

    /// Unkeys the transmitters, and signs the channels out.
    pub(crate) async fn stop(self) {
        drop(self.running);
        let _ = timeout(LAST_WORDS, self.tasks.join_all()).await;
    }
}

impl Bridge {
    async fn run(mut self, mut running: watch::Receiver<()>) {
        let (mut frames, mut reviews) = (interval(FRAME_TIME), interval(REVIEW));
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                due = frames.tick() => {
                    if due.elapsed() > MAX_CATCH_UP {
                        frames.reset();
                    }
                    self.on_frame(Instant::now());
                }
                _ = reviews.tick() => {
                    self.member.review(Instant::now()).await;
                    self.report_health(Instant::now());
                }
                _ = running.changed() => break,
            }
        }
        self.link.send(Instant::now(), &Signal::Unkey);
        self.member.leave().await;
    }

    fn on_frame(&mut self, now: Instant) {
        while let Some(event) = self.member.poll_event() {
            self.channel.handle_event(now, event);
        }
        for signal in self.link.receive(now) {
            match signal {
                signal if self.member.is_ready() => self.channel.handle_signal(now, signal),
                Signal::Sound(_) => self.drops.add(Dropped::NoFloor, 1),
                Signal::Unkey => {}
            }
        }
        self.channel.tick(now);
        while let Some(output) = self.channel.poll_output() {
            match output {
                Output::Radio(command) => self.member.send(command),
                Output::Air(signal) => self.link.send(now, &signal),
                Output::Dropped(reason, frames) => self.drops.add(reason, frames),
                Output::Loop { guard } => warn!(
                    bridge = self.id,
                    "the channel answers each transmission with an echo or a tail; \
                     set `echo_guard` to {} ms or more, and `full_duplex` to false",
                    guard.as_millis()
                ),
            }
        }
    }

    fn report_health(&self, now: Instant) {
        let stuck = || self.channel.is_stuck().then_some("a transmitter is stuck: it has outlasted the talk limit");
        match self.member.problem().or(self.link.problem(now)).or_else(stuck) {
            Some(problem) => self.health.set(Err(&anyhow!("{problem}"))),
            None if self.member.is_ready() => self.health.set(Ok(())),
            None => {}
        }
    }
}
