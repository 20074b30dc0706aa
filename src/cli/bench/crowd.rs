//! The load: real radios, each with its own sockets, sign-in and keys.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, bail};
use floor::Urgency;
use floor::participant::Notice;
use media::amr::{FRAME_TIME, Frame};
use radio::{Command, Event, Profile};
use sip::sdp::{Security, Suite};
use tokio::sync::mpsc;
use tokio::time::{Instant, interval, sleep, timeout};

use super::target::{DOMAIN, GROUP, Target, user};
use crate::net::radio::{self as driver, RadioHandle, Uplink};

const SIGN_INS_AT_ONCE: u32 = 100;
const PATIENCE: Duration = Duration::from_secs(40);
/// How long after a talkburst a frame still counts as delivered.
const STRAGGLERS: Duration = Duration::from_secs(2);

pub(super) struct Crowd {
    /// The talker first.
    radios: Vec<RadioHandle>,
    events: mpsc::UnboundedReceiver<Event>,
    /// Frames that decrypted, were the expected ones, and came in order.
    delivered: Arc<AtomicU64>,
    spoken: u64,
}

impl Crowd {
    /// Returns once every radio is in the call.
    pub(super) async fn gather(target: &Target, listeners: u32, suites: &'static [Suite]) -> anyhow::Result<Self> {
        let (sender, events) = mpsc::unbounded_channel();
        let mut crowd = Self { radios: Vec::new(), events, delivered: Arc::default(), spoken: 0 };
        for first in (0..=listeners).step_by(SIGN_INS_AT_ONCE as usize) {
            let wave = first..(first + SIGN_INS_AT_ONCE).min(listeners + 1);
            for number in wave.clone() {
                let mut profile = Profile::new(&user(number), &target.password, DOMAIN);
                (profile.groups, profile.security) = (vec![GROUP.into()], Security { suites, ..Security::REQUIRED });
                let (sender, delivered, mut latest) = (sender.clone(), crowd.delivered.clone(), 0);
                let on_event = move |event| match event {
                    Event::Audio { audio, .. } => {
                        let number = audio.frame.data().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
                        if number > latest && audio.frame == numbered_frame(number) {
                            latest = number;
                            delivered.fetch_add(1, Relaxed);
                        }
                    }
                    Event::Floor { notice: Notice::Taken(_) | Notice::Idle, .. } => {}
                    event => drop(sender.send(event)),
                };
                crowd.radios.push(driver::spawn(Uplink::udp(target.sip), profile, 1, on_event).await?);
            }
            crowd.wait_for(wave.len(), "sign-in", |event| matches!(event, Event::Affiliated { .. })).await?;
        }
        crowd.radios[0].send(Command::Join(GROUP.into()));
        crowd.wait_for(crowd.radios.len(), "the call", |event| matches!(event, Event::CallStarted(_))).await?;
        // The keep-alives that open a new leg's NAT come thick at first.
        sleep(Duration::from_secs(2)).await;
        Ok(crowd)
    }

    /// One talkburst, from press to release. Returns how many frames reached listeners.
    pub(super) async fn talk(&mut self, frames: u32) -> anyhow::Result<u64> {
        let before = self.delivered.load(Relaxed);
        self.radios[0].send(Command::Press(GROUP.into(), Urgency::Normal));
        self.wait_for(1, "the floor", |event| matches!(event, Event::Floor { notice: Notice::Granted { .. }, .. }))
            .await?;
        let mut clock = interval(FRAME_TIME);
        for _ in 0..frames {
            clock.tick().await;
            self.spoken += 1;
            self.radios[0].send(Command::Speak(numbered_frame(self.spoken)));
        }
        let (expected, give_up) = (u64::from(frames) * (self.radios.len() as u64 - 1), Instant::now() + STRAGGLERS);
        while self.delivered.load(Relaxed) - before < expected && Instant::now() < give_up {
            sleep(FRAME_TIME).await;
        }
        self.radios[0].send(Command::Release);
        // The Floor Idle to every listener is part of what a talkburst costs.
        sleep(5 * FRAME_TIME).await;
        Ok(self.delivered.load(Relaxed) - before)
    }

    pub(super) fn listener_addresses(&self) -> Vec<SocketAddr> {
        self.radios[1..].iter().filter_map(|radio| radio.audio_address).collect()
    }

    async fn wait_for(
        &mut self,
        mut count: usize,
        what: &str,
        is_awaited: impl Fn(&Event) -> bool,
    ) -> anyhow::Result<()> {
        while count > 0 {
            match timeout(PATIENCE, self.events.recv())
                .await
                .ok()
                .flatten()
                .with_context(|| format!("{count} radios are still waiting for {what}"))?
            {
                Event::SignInFailed { failure, .. } | Event::CallFailed { failure, .. } => {
                    bail!("{what} failed: {} {}", failure.status, failure.cause)
                }
                event => count -= usize::from(is_awaited(&event)),
            }
        }
        Ok(())
    }
}

fn numbered_frame(number: u64) -> Frame {
    let mut data = [0x58; 32];
    data[..8].copy_from_slice(&number.to_be_bytes());
    Frame::new(2, &data).expect("a frame of mode 2 has 32 bytes")
}
