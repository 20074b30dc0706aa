//! A radio on real sockets, in the test's own process.

use std::sync::LazyLock;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use floor::Urgency;
use floor::participant::Notice;
use media::amr::{Encoder, FRAME_TIME, Frame};
use radio::{Command, Event, Profile};
use talkburst::net::radio::{RadioHandle, Uplink, spawn};
use tokio::runtime::Runtime;

use crate::site::Site;

pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub(crate) struct Handset {
    pub radio: RadioHandle,
    pub events: Receiver<Event>,
}

/// A second of a tone, over and over.
pub(crate) fn speech() -> impl Iterator<Item = Frame> {
    static FRAMES: LazyLock<Vec<Frame>> = LazyLock::new(|| {
        let (mut encoder, mut tone) = (Encoder::default(), (0..).map(|at| (6000.0 * (at as f32 * 0.17).sin()) as i16));
        (0..50).map(|_| encoder.encode(&std::array::from_fn(|_| tone.next().unwrap()))).collect()
    });
    FRAMES.iter().copied().cycle()
}

impl Handset {
    pub(crate) fn switch_on(site: &Site, user: &str, password: &str, groups: &[&str]) -> Self {
        let (sender, events) = channel();
        let profile = Profile {
            groups: groups.iter().map(|&it| it.into()).collect(),
            ..Profile::new(user, password, "example.org")
        };
        let radio =
            RUNTIME.block_on(spawn(Uplink::udp(site.sip), profile, 3, move |event| drop(sender.send(event)))).unwrap();
        Self { radio, events }
    }

    pub(crate) fn signed_in(site: &Site, user: &str, groups: &[&str]) -> Self {
        let handset = Self::switch_on(site, user, &format!("secret-{user}"), groups);
        handset.expect(|event| matches!(event, Event::Affiliated { .. }));
        handset
    }

    pub(crate) fn can_sign_in(site: &Site, user: &str, password: &str) -> bool {
        let is_outcome = |event: &Event| matches!(event, Event::SignedIn | Event::SignInFailed { .. });
        Self::switch_on(site, user, password, &[]).expect(is_outcome) == Event::SignedIn
    }

    #[track_caller]
    pub(crate) fn expect(&self, is_it: impl Fn(&Event) -> bool) -> Event {
        let (deadline, mut passed) = (Instant::now() + Duration::from_secs(60), Vec::new());
        loop {
            match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(event) if is_it(&event) => return event,
                Ok(Event::Audio { .. }) => {}
                Ok(event) => passed.push(event),
                Err(_) => panic!("it never came, after {passed:#?}"),
            }
        }
    }

    #[track_caller]
    pub(crate) fn press(&self, group: &str, urgency: Urgency) {
        self.radio.send(Command::Press(group.into(), urgency));
        self.expect(|event| matches!(event, Event::Floor { notice: Notice::Granted { .. }, .. }));
    }

    pub(crate) fn talk(&self, frames: usize) {
        let start = Instant::now();
        for (frame, number) in speech().take(frames).zip(1..) {
            self.radio.send(Command::Speak(frame));
            std::thread::sleep((start + FRAME_TIME * number).saturating_duration_since(Instant::now()));
        }
    }

    #[track_caller]
    pub(crate) fn hear(&self, frames: usize) {
        for _ in 0..frames {
            self.expect(|event| matches!(event, Event::Audio { .. }));
        }
    }

    /// A whole talkburst, which the listener gets.
    #[track_caller]
    pub(crate) fn say(&self, group: &str, frames: usize, listener: &Self) {
        self.press(group, Urgency::Normal);
        self.talk(frames);
        self.radio.send(Command::Release);
        listener.hear(frames);
    }
}
