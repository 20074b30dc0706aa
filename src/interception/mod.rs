//! Lawful interception (TS 22.179 §6.15.5). Nothing of it reaches the log, the metrics, the events or the audit log.

mod trail;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use base64::prelude::*;
use jiff::Timestamp;
use media::plane::{Intercepted, Noted};
use serde_json::{Value, json};
use service::{CallId, Event};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

pub(crate) use trail::{Entry, Warrant};

use crate::admin::describe_event;
use crate::config::{Config, InterceptionConfig};
use crate::net::Remote;
use crate::net::web::Web;
use crate::sign_on::Vault;
use crate::store::{now, sha256, time_text};
use trail::Trail;

const TOKEN: &str = "TALKBURST_INTERCEPTION_TOKEN";
/// About twenty minutes of one target's speech. More is dropped, and shows as a gap in the numbers.
const QUEUE: usize = 65_536;
const PAUSE: Duration = Duration::from_secs(1);
const WRITE_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Interception {
    config: InterceptionConfig,
    token_hash: String,
    trail: tokio::sync::Mutex<Trail>,
    targets: Mutex<BTreeMap<String, Warrant>>,
    /// The calls that each target is in.
    calls: Mutex<HashSet<(String, CallId)>>,
    lines: mpsc::Sender<String>,
    unsent: tokio::sync::Mutex<mpsc::Receiver<String>>,
    numbered: AtomicU64,
    dropped: AtomicU64,
    is_connected: AtomicBool,
}

impl Interception {
    pub(crate) fn open(own: InterceptionConfig, config: &Config) -> anyhow::Result<Self> {
        let token = std::env::var(TOKEN).ok().filter(|token| token.trim().len() >= 20);
        let token_hash = sha256(
            token
                .with_context(|| format!("[interception] needs 20 or more random characters in {TOKEN}"))?
                .trim()
                .as_bytes(),
        );
        let (vault, path) = (Vault::open(&config.vault_key)?, config.data_dir.join("interception.trail"));
        std::fs::create_dir_all(&config.data_dir)?;
        let trail = Trail::open(&path, vault).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self::new(own, token_hash, trail))
    }

    fn new(config: InterceptionConfig, token_hash: String, trail: Trail) -> Self {
        let mut targets = BTreeMap::new();
        trail.entries.iter().for_each(|entry| apply(&mut targets, entry));
        let ((lines, unsent), (calls, numbered, dropped, is_connected)) = (mpsc::channel(QUEUE), Default::default());
        Self {
            config,
            token_hash,
            trail: trail.into(),
            targets: targets.into(),
            calls,
            lines,
            unsent: unsent.into(),
            numbered,
            dropped,
            is_connected,
        }
    }

    pub(crate) fn admits(&self, token: &str) -> bool {
        sha256(token.as_bytes()) == self.token_hash
    }

    pub(crate) fn status(&self) -> Value {
        json!({ "targets": *self.targets(), "connected": self.is_connected.load(Relaxed), "dropped": self.dropped.load(Relaxed) })
    }

    pub(crate) async fn entries(&self) -> Vec<Entry> {
        self.trail.lock().await.entries.clone()
    }

    /// Nothing takes effect unless the trail has it.
    pub(crate) async fn act(&self, remote: &Remote, entry: Entry) -> anyhow::Result<()> {
        let mut trail = self.trail.lock().await;
        tokio::task::block_in_place(|| trail.add(entry.clone()))?;
        apply(&mut self.targets(), &entry);
        self.tell_service(remote).await
    }

    pub(crate) async fn tell_service(&self, remote: &Remote) -> anyhow::Result<()> {
        let targets = BTreeSet::from_iter(self.targets().keys().map(|user| user.as_str().into()));
        remote.ask(move |service, now| service.set_targets(now, targets)).await
    }

    /// Delivers what a target does, and what happens in a call that a target is in.
    pub(crate) fn add_event(&self, event: &Event) {
        let targets = Vec::from_iter(self.targets().keys().cloned());
        let mut calls = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        for target in targets {
            let (name, mut fields) = describe_event(event);
            let is_named = ["user", "by", "caller", "subject"].iter().any(|field| fields[field] == target);
            let call = match event {
                &(Event::CallStarted { call, .. }
                | Event::CallEnded { call, .. }
                | Event::Joined { call, .. }
                | Event::Left { call, .. }
                | Event::Floor { call, .. }) => Some((target.clone(), call)),
                _ => None,
            };
            let is_in_call = call.as_ref().is_some_and(|call| calls.contains(call));
            match event {
                Event::Joined { .. } | Event::CallStarted { .. } if is_named => calls.extend(call),
                Event::Left { .. } if is_named => calls.retain(|own| Some(own) != call.as_ref()),
                _ => {}
            }
            if is_named || is_in_call {
                fields["type"] = name.into();
                self.deliver(&target, now(), fields);
            }
        }
        if let Event::CallEnded { call, .. } = event {
            calls.retain(|(_, own)| own != call);
        }
    }

    pub(crate) fn add_sound(&self, at: Instant, Intercepted { target, room, speaker, sound }: &Intercepted) {
        let mut fields = json!({ "type": "media", "call": format!("{:016x}", room.0), "group": speaker.group, "talker": speaker.user });
        let (codec, timestamp, name, bytes) = match sound {
            Noted::Audio { codec, timestamp, payload } => (codec, timestamp, "payload", payload),
            Noted::Sealed { format, timestamp, packet } => {
                fields["octet_aligned"] = (format.packing == media::amr::Packing::OctetAligned).into();
                fields["mikey"] = speaker.mikey.as_deref().map(|(mikey, _)| BASE64_STANDARD.encode(mikey)).into();
                (&format.codec, timestamp, "srtp", packet)
            }
            _ => return,
        };
        (fields["codec"], fields["timestamp"], fields[name]) =
            (codec.name().into(), (*timestamp).into(), BASE64_STANDARD.encode(bytes).into());
        self.deliver(target, now() - at.elapsed().as_millis() as i64, fields);
    }

    /// Never returns.
    pub(crate) async fn run(&self, remote: &Remote) {
        let expiry = async {
            loop {
                sleep(PAUSE).await;
                let over = Vec::from_iter(
                    self.targets().iter().filter(|(_, it)| it.until <= Timestamp::now()).map(|(user, _)| user.clone()),
                );
                for user in over {
                    let _ = self
                        .act(
                            remote,
                            Entry {
                                time: Timestamp::now(),
                                action: "expire".into(),
                                from: "(server)".into(),
                                user,
                                warrant: None,
                            },
                        )
                        .await;
                }
            }
        };
        let delivery = async {
            let (web, mut unsent, mut held) = (Web::new(self.config.ca.clone()), self.unsent.lock().await, None);
            loop {
                let _ = self.send(&web, &mut unsent, &mut held).await;
                self.is_connected.store(false, Relaxed);
                sleep(PAUSE).await;
            }
        };
        tokio::join!(expiry, delivery);
    }

    /// The connection is there with or without a target, so it gives none away.
    async fn send(
        &self,
        web: &Web,
        unsent: &mut mpsc::Receiver<String>,
        held: &mut Option<String>,
    ) -> anyhow::Result<()> {
        let (mut stream, mut ignored) = (web.connect(&self.config.destination.parse()?).await?, [0; 64]);
        self.is_connected.store(true, Relaxed);
        loop {
            if let Some(line) = held {
                timeout(WRITE_TIME, async { stream.write_all(line.as_bytes()).await.and(stream.flush().await) })
                    .await??;
            }
            *held = None;
            tokio::select! {
                biased;
                read = stream.read(&mut ignored) => anyhow::ensure!(read? > 0, "the destination has hung up"),
                line = unsent.recv() => *held = line,
            }
        }
    }

    fn deliver(&self, target: &str, time: i64, mut fields: Value) {
        let targets = self.targets();
        let Some(warrant) = targets.get(target).filter(|warrant| time < warrant.until.as_millisecond()) else { return };
        (fields["number"], fields["time"]) = (self.numbered.fetch_add(1, Relaxed).into(), time_text(time).into());
        (fields["reference"], fields["target"]) = (warrant.reference.as_str().into(), target.into());
        self.dropped.fetch_add(self.lines.try_send(format!("{fields}\n")).is_err().into(), Relaxed);
    }

    fn targets(&self) -> MutexGuard<'_, BTreeMap<String, Warrant>> {
        self.targets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn apply(targets: &mut BTreeMap<String, Warrant>, entry: &Entry) {
    targets.remove(&entry.user);
    targets.extend(entry.warrant.clone().map(|warrant| (entry.user.clone(), warrant)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_full_queue_drops_is_counted_and_leaves_a_gap_in_the_numbers() {
        let folder = tempfile::tempdir().unwrap();
        let trail = Trail::open(&folder.path().join("trail"), Vault([0; 32].into())).unwrap();
        let own = Interception::new(InterceptionConfig { destination: String::new(), ca: None }, String::new(), trail);
        own.targets().insert("bob".into(), Warrant { reference: "case".into(), until: Timestamp::MAX });
        (0..165_536).for_each(|_| own.deliver("bob", 0, json!({})));
        assert_eq!(own.status()["dropped"], 100_000);

        let mut unsent = own.unsent.try_lock().unwrap();
        let mut next_number = || serde_json::from_str::<Value>(&unsent.try_recv().ok()?).ok()?["number"].as_u64();
        assert!(std::iter::from_fn(&mut next_number).eq(0..65_536));
        own.deliver("bob", 0, json!({}));
        assert_eq!(next_number(), Some(165_536));
    }
}
