//! Keeps every talkburst, and the audio of those that are to be recorded (TS 22.179 §6.17.4).

mod backlog;
mod retention;
pub(crate) mod sealed;
pub(crate) mod sound;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use media::plane::{Note, Noted, Opening, Speaker};
use service::fleet::Fleet;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

pub(crate) use retention::keep_limits;

use crate::admin::Admin;
use crate::admin::access::{owner_of, owner_of_call};
use crate::observe::{Duty, Metrics};
use crate::store::{self, AudioPart, Talkburst};

/// Notes that wait for the database. More are dropped and counted, and no call waits.
const QUEUE: usize = 131_072;
/// A crash loses what came within this time, and within that of one write.
const INTERVAL: Duration = Duration::from_millis(250);
const WRITE_TIME: Duration = Duration::from_secs(30);
/// A longer one, as in a duplex call, goes on as another record.
const LONGEST: Duration = Duration::from_secs(600);
/// One whose end was dropped is forgotten after this.
const FORGOTTEN: Duration = Duration::from_secs(2 * 3600);

/// A media thread's end.
#[derive(Clone)]
pub(crate) struct NoteSink {
    notes: mpsc::Sender<(usize, Note)>,
    metrics: Arc<Metrics>,
    plane: usize,
}

pub(crate) struct Notes(mpsc::Receiver<(usize, Note)>);

pub(crate) fn channel(metrics: Arc<Metrics>) -> (NoteSink, Notes) {
    let (notes, receiver) = mpsc::channel(QUEUE);
    (NoteSink { notes, metrics, plane: 0 }, Notes(receiver))
}

impl NoteSink {
    pub(crate) fn for_plane(&self, plane: usize) -> Self {
        Self { plane, ..self.clone() }
    }

    pub(crate) fn send(&self, note: Note) {
        if self.notes.try_send((self.plane, note)).is_err() {
            self.metrics.count_lost_records(1);
        }
    }
}

struct Open {
    record: Talkburst,
    speaker: Speaker,
    began: Instant,
    heard_at: Instant,
    /// Not yet stored.
    audio: Vec<u8>,
    parts: i64,
    has_news: bool,
    has_ended: bool,
    /// Some of it may not have been stored.
    has_gaps: bool,
}

#[derive(Default)]
struct Scribe {
    /// By plane and number.
    open: HashMap<(usize, u64), Open>,
    /// The earlier records of long ones.
    closed: Vec<Open>,
}

/// Writes what is left once `stop` completes.
pub(crate) async fn keep(admin: Arc<Admin>, Notes(mut notes): Notes, mut stop: oneshot::Receiver<()>) {
    let (mut scribe, mut backlog, mut lost) = (Scribe::default(), backlog::Backlog::default(), 0);
    loop {
        let is_last = tokio::select! {
            () = sleep(INTERVAL) => false,
            _ = &mut stop => true,
        };
        let (fleet, clock) = (admin.fleet(), (Instant::now(), store::now()));
        std::iter::from_fn(|| notes.try_recv().ok()).take(QUEUE).for_each(|(plane, note)| {
            match (&note.what, &admin.interception) {
                (Noted::Intercepted(packet), Some(interception)) => interception.add_sound(note.at, packet),
                _ => scribe.take(&fleet, clock, plane, note),
            }
        });
        drop(fleet);
        if std::mem::replace(&mut lost, admin.metrics.lost_records()) < lost {
            scribe.open.values_mut().for_each(|open| open.has_gaps = true);
        }
        admin.metrics.count_lost_records(backlog.add(scribe.news()));
        while let Some((talkbursts, audio)) = backlog.oldest() {
            let outcome = timeout(WRITE_TIME, admin.store.add_records(talkbursts, audio)).await;
            let error = outcome.unwrap_or_else(|late| Err(late.into())).err();
            admin.metrics.report_storage(Duty::Records, error.as_ref());
            if error.is_some() {
                break;
            }
            backlog.forget_oldest();
            // New notes must not wait for all of it.
            if !is_last && notes.len() > QUEUE / 4 {
                break;
            }
        }
        if is_last {
            return;
        }
    }
}

impl Scribe {
    /// `clock` is one moment on both clocks.
    fn take(&mut self, fleet: &Fleet, clock: (Instant, i64), plane: usize, Note { at, talkburst, what }: Note) {
        let time = clock.1 - clock.0.saturating_duration_since(at).as_millis() as i64;
        if let Noted::Began(opening) = what {
            self.open.insert((plane, talkburst), Open::new(describe(fleet, &opening), opening.speaker, at, time));
            return;
        }
        let Some(open) = self.open.get_mut(&(plane, talkburst)) else { return };
        if at - open.began > LONGEST && matches!(what, Noted::Audio { .. } | Noted::Sealed { .. }) {
            let next = Open::new(open.record.clone(), open.speaker.clone(), at, time);
            self.closed.push(Open { has_ended: true, has_news: true, ..std::mem::replace(open, next) });
        }
        // An unheard one is over with its last packet, whenever its talker lets go.
        if open.record.flags & Talkburst::UNHEARD == 0 || matches!(what, Noted::Audio { .. } | Noted::Sealed { .. }) {
            open.record.ended = open.record.started + (at - open.began).as_millis() as i64;
        }
        (open.heard_at, open.has_news) = (at, true);
        match what {
            Noted::Audio { codec, timestamp, payload } => {
                sound::add(&mut open.audio, at - open.began, codec, timestamp, &payload)
            }
            Noted::Sealed { format, timestamp, packet } => {
                sealed::add(&mut open.audio, &open.speaker, at - open.began, format, timestamp, &packet)
            }
            Noted::Overridden => open.record.flags |= Talkburst::OVERRIDDEN,
            Noted::Ended => open.has_ended = true,
            Noted::Began(_) | Noted::Intercepted(_) => {}
        }
    }

    /// The records that have changed, and their new parts of audio.
    fn news(&mut self) -> (Vec<Talkburst>, Vec<AudioPart>) {
        let (mut talkbursts, mut audio) = (Vec::new(), Vec::new());
        for open in self.open.values_mut().chain(&mut self.closed).filter(|open| open.has_news) {
            open.has_news = false;
            open.record.audio_bytes += open.audio.len() as i64;
            open.record.flags |= if open.has_ended && !open.has_gaps { Talkburst::COMPLETE } else { 0 };
            if !open.audio.is_empty() {
                audio.push((open.record.id.clone(), open.parts, std::mem::take(&mut open.audio)));
                open.parts += 1;
            }
            talkbursts.push(open.record.clone());
        }
        self.closed.clear();
        self.open.retain(|_, open| !open.has_ended && open.heard_at.elapsed() < FORGOTTEN);
        (talkbursts, audio)
    }
}

impl Open {
    fn new(record: Talkburst, speaker: Speaker, began: Instant, time: i64) -> Self {
        let record = Talkburst { id: Talkburst::new_id(time), started: time, ended: time, audio_bytes: 0, ..record };
        Self {
            record,
            speaker,
            began,
            heard_at: began,
            audio: Vec::new(),
            parts: 0,
            has_news: true,
            has_ended: false,
            has_gaps: false,
        }
    }
}

fn describe(
    fleet: &Fleet,
    Opening { room, speaker, peer, urgency, location, is_unheard, is_sealed }: &Opening,
) -> Talkburst {
    let degrees = location.map(|octets| sip::body::Location::from_octets(octets).degrees());
    Talkburst {
        call: format!("{:016x}", room.0),
        group: speaker.group.as_deref().unwrap_or_default().into(),
        talker: speaker.user.to_string(),
        alias: fleet.users.get(&*speaker.user).and_then(|user| user.alias.clone()).unwrap_or_default(),
        peer: peer.as_deref().unwrap_or_default().into(),
        organization: owner_of_call(fleet, speaker.group.as_deref(), &speaker.user).into(),
        peer_organization: peer.as_deref().map_or("", |peer| owner_of(fleet, peer)).into(),
        urgency: urgency.name().into(),
        location: degrees.map(|(latitude, longitude)| format!("{latitude:.5} {longitude:.5}")).unwrap_or_default(),
        flags: (i64::from(*is_unheard) * Talkburst::UNHEARD) | (i64::from(*is_sealed) * Talkburst::SEALED),
        ..Talkburst::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_past_a_full_queue_are_counted_and_no_media_thread_waits() {
        let metrics = Arc::new(Metrics::new(1));
        let (sink, Notes(mut notes)) = channel(metrics.clone());
        (0..1_000_000).for_each(|talkburst| sink.send(Note { at: Instant::now(), talkburst, what: Noted::Overridden }));
        assert_eq!(metrics.lost_records(), 1_000_000 - 131_072);
        assert!(std::iter::from_fn(|| notes.try_recv().ok()).map(|(_, note)| note.talkburst).eq(0..131_072));
    }
}
