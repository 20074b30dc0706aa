//! The log. Text that a peer chose is always written quoted and escaped.

use std::cell::RefCell;
use std::io::{self, IsTerminal, Write, stderr};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use media::plane::FloorChange;
use service::Event;
use service::fleet::GroupId;
use tracing::{debug, info, warn};
use tracing_subscriber::EnvFilter;

use crate::memory;

/// The target of a user's trace, which shows at every level.
pub(super) const TRACE: &str = "talkburst::trace";

/// A batch of events is written out at this size, and at its end.
const BATCH_BYTES: usize = 4096;

thread_local! {
    /// Only the thread that follows the events has one.
    static BATCH: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let held = BATCH.try_with(|batch| batch.borrow_mut().as_mut().map(|batch| batch.extend_from_slice(line)));
        if let Ok(Some(())) = held { Ok(line.len()) } else { stderr().write_all(line).map(|()| line.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_batch(at_least: usize) {
    BATCH.with_borrow_mut(|batch| {
        if let Some(batch) = batch.as_mut().filter(|batch| batch.len() >= at_least) {
            let _ = stderr().write_all(batch);
            batch.clear();
        }
    })
}

/// Logs to standard error, at the level of `TALKBURST_LOG`.
pub(crate) fn init(as_json: bool) {
    let level = std::env::var("TALKBURST_LOG").ok().filter(|level| EnvFilter::try_new(level).is_ok());
    // sqlx would log whole statements, and the client of NATS each attempt to connect.
    let filter =
        EnvFilter::new(format!("{},sqlx=error,async_nats=off,{TRACE}=info", level.as_deref().unwrap_or("info")));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(|| Lines).with_target(false);
    // A full disk under the log must not end the program.
    let log = log.log_internal_errors(false);
    if as_json { log.json().flatten_event(true).init() } else { log.with_ansi(stderr().is_terminal()).init() }
}

/// It pauses between batches, so that a busy server does not wake it for each event.
pub(crate) fn follow(events: &Receiver<Event>, mut pass_on: impl FnMut(Event)) {
    BATCH.set(Some(Vec::new()));
    loop {
        let first = match events.recv_timeout(memory::INTERVAL) {
            Err(RecvTimeoutError::Disconnected) => return,
            outcome => outcome.ok(),
        };
        for event in first.into_iter().chain(events.try_iter()) {
            write(&event);
            write_batch(BATCH_BYTES);
            pass_on(event);
        }
        write_batch(1);
        memory::tidy(Instant::now());
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn write(event: &Event) {
    match event {
        Event::SignedIn { user, from } => info!(%user, %from, "signed in"),
        Event::SignedOut { user, reason } => info!(%user, ?reason, "signed out"),
        Event::AuthenticationFailed { name, from, braked: false } => warn!(?name, %from, "authentication failed"),
        Event::AuthenticationFailed { name, from, braked: true } => debug!(?name, %from, "password guess braked"),
        Event::Affiliated { user, groups } => {
            info!(%user, groups = groups.iter().map(|group| group.as_str()).collect::<Vec<_>>().join(","), "affiliations changed");
        }
        Event::Refused { user, method, status, cause } => {
            info!(%user, %method, status, cause = cause.as_deref(), "refused")
        }
        Event::CallStarted { call, group, user } => info!(%call, group = name(group), %user, "call started"),
        Event::CallEnded { call, group, reason, .. } => info!(%call, group = name(group), ?reason, "call ended"),
        Event::Urgency { group, urgency, by } => {
            warn!(%group, ?urgency, by = by.as_ref().map_or("timeout", |user| user.as_str()), "group state changed")
        }
        Event::Alert { group, user, by, active } => warn!(%group, %user, %by, active, "emergency alert"),
        Event::Acknowledged { group, user, by } => warn!(%group, %user, %by, "emergency acknowledged"),
        Event::Regrouped { group, by, active } => {
            info!(%group, by = by.as_ref().map_or("timeout", |user| user.as_str()), active, "temporary group")
        }
        Event::Hazard { zone, group, by, active } => info!(%zone, %group, %by, active, "hazard zone"),
        Event::CallQueued { group, user, urgency } => {
            warn!(group = name(group), %user, ?urgency, "call waits for capacity")
        }
        Event::Excluded { call, radios } => warn!(%call, radios, "no room for some members"),
        Event::Attribute { subject, name, value, by } => info!(%subject, name, ?value, %by, "priority attribute set"),
        Event::Aliases { user, aliases } => {
            info!(%user, aliases = aliases.iter().map(|alias| alias.as_str()).collect::<Vec<_>>().join(","), "functional aliases changed");
        }
        Event::Core { address, is_up: true } => info!(%address, "core answers"),
        Event::Core { address, is_up: false } => warn!(%address, "core is down"),
        Event::Joined { call, user } => debug!(%call, %user, "joined"),
        Event::Left { call, user } => debug!(%call, %user, "left"),
        Event::PortsShared { call, ip } => {
            warn!(call = call.map(display), %ip, "radios behind this NAT or partner may get no audio: raise media.port_sets")
        }
        Event::NotReached { call, user, cause } => warn!(%call, %user, ?cause, "member not reached"),
        Event::Floor { call, group, user, change } => match change {
            FloorChange::Granted { rank, overriding } => {
                info!(%call, group = name(group), %user, priority = rank.priority, urgency = ?rank.urgency, overriding, "floor granted")
            }
            FloorChange::Denied(cause) => {
                info!(%call, group = name(group), %user, cause = cause.describe(), "floor denied")
            }
            FloorChange::Revoked(cause) => {
                info!(%call, group = name(group), %user, cause = cause.describe(), "floor revoked")
            }
            FloorChange::Queued { position } => {
                debug!(%call, group = name(group), %user, position, "floor request queued")
            }
            FloorChange::Ended => debug!(%call, group = name(group), %user, "talkburst ended"),
        },
    }
}

fn name(group: &Option<GroupId>) -> Option<&str> {
    group.as_ref().map(GroupId::as_str)
}
