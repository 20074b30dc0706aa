//! Radios that reach each other over shared links, with seeded loss and reordering. Some reach the server too.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use floor::Urgency;
use floor::participant::Notice;
use keys::{Identity, Kms};
use radio::off_network::{Equipment, LinkDatagram, OffNetwork};
use radio::{Command, Credentials, Event, Profile};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sip::body::OFF_NETWORK_KEY;

use super::{Handset, World, frame, frame_origin, ms, secs};

const TIME_MS: i64 = 1_900_000_000_000;
const TICK: Duration = ms(2);
static KMS: LazyLock<Kms> = LazyLock::new(|| Kms::new(&[7; 32], "kms.example.org", 7 * 86_400).unwrap());

fn identity(user: &str) -> Arc<Identity> {
    static MADE: LazyLock<Mutex<HashMap<String, Arc<Identity>>>> = LazyLock::new(Mutex::default);
    let period = KMS.certificate.period_at(TIME_MS / 1000);
    let make = || Arc::new(KMS.identity(&format!("sip:{user}@example.org"), [period]).unwrap());
    MADE.lock().unwrap().entry(user.into()).or_insert_with(make).clone()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Portable(pub usize);

pub struct Carrier {
    radio: OffNetwork,
    pub handset: Option<Handset>,
    /// The link that each of its interfaces is on. Radios on different ones are out of each other's range.
    pub links: Vec<u32>,
    pub events: Vec<(Instant, Event)>,
    /// It speaks whenever it has the floor.
    is_speaking: bool,
    frames: u32,
}

pub struct Field {
    pub world: World,
    pub radios: Vec<Carrier>,
    pub loss: f64,
    pub jitter: Duration,
    /// Pairs on one link that still do not hear each other.
    pub hidden: Vec<[Portable; 2]>,
    /// All that was sent, with its link.
    pub sent: Vec<(u32, LinkDatagram)>,
    pub random: StdRng,
    began: Instant,
    in_flight: BTreeMap<(Instant, usize, usize), LinkDatagram>,
}

impl Field {
    pub fn new(seed: u64, more_fleet: &str) -> Self {
        let world = World::with(seed, more_fleet, |_| {});
        let (began, random, (radios, hidden, sent, in_flight)) =
            (world.now, StdRng::seed_from_u64(seed), Default::default());
        Self { world, radios, loss: 0.0, jitter: Duration::ZERO, hidden, sent, random, began, in_flight }
    }

    /// What the server would have given the user, with this generation of its groups' keys.
    pub fn credentials(&self, user: &str, key: u32) -> Box<Credentials> {
        let plan = self.world.fleet().off_network(&user.into(), "example.org");
        let names = plan
            .iter()
            .flat_map(|plan| &plan.groups)
            .map(|group| group.uri[4..].replace("@example.org", OFF_NETWORK_KEY));
        let group_keys = names.map(|name| (name.as_str().into(), vec![KMS.group_key(&name, key)])).collect();
        Box::new(Credentials {
            identity: Some(identity(user)),
            group_keys,
            off_network: plan.map(Arc::new),
            ..Credentials::default()
        })
    }

    /// On link 0, with no server.
    pub fn radios<const N: usize>(&mut self, users: [&str; N]) -> [Portable; N] {
        let radios = users.map(|user| self.power_on(user, &[0], false, None));
        self.run(secs(3));
        radios
    }

    /// With `groups`, it signs in to the server too.
    pub fn power_on(&mut self, user: &str, links: &[u32], relays: bool, groups: Option<&[&str]>) -> Portable {
        let mut profile = Profile::new(user, "", "example.org");
        profile.credentials = Some(self.credentials(user, 1));
        let (time, equipment) =
            (TIME_MS + (self.world.now - self.began).as_millis() as i64, Equipment { links: links.len(), relays });
        let radio = OffNetwork::new(self.world.now, time, self.random.random(), profile, equipment);
        let handset = groups.map(|groups| self.world.power_on(user, groups, None, |it| it.watches_server = true));
        self.radios.push(Carrier {
            radio,
            handset,
            links: links.into(),
            events: Vec::new(),
            is_speaking: false,
            frames: 0,
        });
        Portable(self.radios.len() - 1)
    }

    pub fn set_coverage(&mut self, radio: Portable, covered: bool) {
        self.world.set_coverage(self.radios[radio.0].handset.unwrap(), covered);
    }

    pub fn command(&mut self, radio: Portable, command: Command) {
        self.radios[radio.0].radio.handle_command(self.world.now, command);
        self.flush(radio.0);
    }

    /// Gives a command, and lets what follows from it finish.
    pub fn tell(&mut self, radio: Portable, command: Command) {
        self.command(radio, command);
        self.run(ms(400));
    }

    pub fn press(&mut self, radio: Portable, group: &str) {
        self.tell(radio, Command::Press(group.into(), Urgency::Normal));
    }

    pub fn release(&mut self, radio: Portable) {
        self.tell(radio, Command::Release);
    }

    /// As if it came over the radio's first link.
    pub fn inject(&mut self, radio: Portable, datagram: &LinkDatagram) {
        self.radios[radio.0].radio.handle_datagram(self.world.now, &LinkDatagram { link: 0, ..datagram.clone() });
        self.flush(radio.0);
    }

    pub fn run(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / TICK.as_millis() {
            self.world.run(TICK);
            let now = self.world.now;
            while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= now) {
                let ((.., number), datagram) = entry.remove_entry();
                self.radios[number].radio.handle_datagram(now, &datagram);
                self.flush(number);
            }
            for number in 0..self.radios.len() {
                let Carrier { radio, handset, is_speaking, frames, .. } = &mut self.radios[number];
                for (_, event) in handset.map(|handset| self.world.take_log(handset)).unwrap_or_default() {
                    radio.handle_network_event(now, event);
                }
                if radio.poll_timeout().is_some_and(|due| due <= now) {
                    radio.handle_timeout(now);
                    assert!(radio.poll_timeout().is_none_or(|due| due > now), "a timer does not move on");
                }
                if *is_speaking && (now - self.began).as_millis().is_multiple_of(20) {
                    radio.handle_command(now, Command::Speak(frame(number, *frames)));
                    *frames += 1;
                }
                self.flush(number);
            }
        }
    }

    fn flush(&mut self, number: usize) {
        let (now, own) = (self.world.now, &mut self.radios[number]);
        while let Some(event) = own.radio.poll_event() {
            match event {
                Event::Floor { notice: Notice::Granted { .. }, .. } => own.is_speaking = true,
                Event::Spoke { .. } | Event::Floor { notice: Notice::Revoked(_) | Notice::Idle, .. } => {
                    own.is_speaking = false
                }
                _ => {}
            }
            own.events.push((now, event));
        }
        while let Some(command) = own.radio.poll_command() {
            own.handset.into_iter().zip([command]).for_each(|(handset, command)| self.world.command(handset, command));
        }
        while let Some(datagram) = self.radios[number].radio.poll_datagram() {
            let on = self.radios[number].links[datagram.link];
            for (other, carrier) in self.radios.iter().enumerate() {
                let is_hidden =
                    self.hidden.iter().any(|pair| [number, other].iter().all(|&it| pair.contains(&Portable(it))));
                let link = carrier.links.iter().position(|&link| link == on).filter(|_| !is_hidden);
                if let Some(link) = link.filter(|_| !self.random.random_bool(self.loss)) {
                    let arrival = now + ms(1) + self.jitter.mul_f64(self.random.random());
                    self.in_flight.insert((arrival, self.sent.len(), other), LinkDatagram { link, ..datagram.clone() });
                }
            }
            self.sent.push((on, datagram));
        }
    }

    pub fn select<T>(&self, radio: Portable, pick: impl Fn(&Event) -> Option<T>) -> Vec<T> {
        self.radios[radio.0].events.iter().filter_map(|(_, event)| pick(event)).collect()
    }

    pub fn notices(&self, radio: Portable) -> Vec<Notice> {
        self.select(radio, |event| if let Event::Floor { notice, .. } = event { Some(notice.clone()) } else { None })
    }

    pub fn has_floor(&self, radio: Portable) -> bool {
        self.radios[radio.0].is_speaking
    }

    pub fn call_name(&self, radio: Portable, group: &str) -> Option<(u64, u16)> {
        self.radios[radio.0].radio.call_of(group)
    }

    /// The numbers of the speaker's frames, in order of arrival.
    pub fn heard(&self, listener: Portable, speaker: usize) -> Vec<u32> {
        let origins = self.select(listener, |it| {
            if let Event::Audio { audio, .. } = it { Some(frame_origin(&audio.frame)) } else { None }
        });
        origins.into_iter().filter(|&(from, _)| from == speaker).map(|(_, number)| number).collect()
    }

    pub fn spoken(&self, radio: Portable) -> Vec<u32> {
        Vec::from_iter(0..self.radios[radio.0].frames)
    }

    /// Runs on, and returns whose speech each radio has played meanwhile.
    pub fn listen(&mut self, time: Duration) -> Vec<Vec<usize>> {
        let marks = Vec::from_iter(self.radios.iter().map(|radio| radio.events.len()));
        self.run(time);
        let speaker = |(_, event): &(_, Event)| {
            if let Event::Audio { audio, .. } = event { Some(frame_origin(&audio.frame).0) } else { None }
        };
        let speakers = |(radio, mark): (&Carrier, usize)| {
            std::collections::BTreeSet::from_iter(radio.events[mark..].iter().filter_map(speaker))
        };
        self.radios.iter().zip(marks).map(speakers).map(Vec::from_iter).collect()
    }

    /// Its events but speech since the last call, in short.
    pub fn news(&mut self, radio: Portable) -> Vec<String> {
        let events = &mut self.radios[radio.0].events;
        Vec::from_iter(
            events.extract_if(.., |(_, event)| !matches!(event, Event::Audio { .. })).filter_map(|it| brief(&it.1)),
        )
    }

    pub fn forget_news(&mut self) {
        (0..self.radios.len()).for_each(|number| drop(self.news(Portable(number))));
    }
}

fn brief(event: &Event) -> Option<String> {
    let who = |user: &floor::participant::Talker| {
        user.id.as_deref().map_or("?".into(), |id| id[4..].replace("@example.org", ""))
    };
    Some(match event {
        Event::CallStarted(call) => {
            format!("call {} by {}{}", call.group, who(&call.caller), if call.broadcast { ", broadcast" } else { "" })
        }
        Event::CallEnded { group } => format!("end {group}"),
        Event::Ringing { group, .. } => format!("ringing {group}"),
        Event::CallFailed { failure, .. } | Event::Refused { failure, .. } | Event::InquiryRefused { failure, .. } => {
            format!("{} {}", failure.status, failure.cause)
        }
        Event::Floor { notice: Notice::Taken(talker), .. } => format!("taken {}", who(talker)),
        Event::Floor { notice: Notice::Granted { .. }, .. } => "granted".into(),
        Event::Floor { notice: Notice::Queued { position }, .. } => format!("queued {position}"),
        Event::Floor { notice: Notice::Denied(cause), .. } => format!("denied: {}", cause.describe()),
        Event::Floor { notice: Notice::Revoked(cause), .. } => format!("revoked: {}", cause.describe()),
        Event::Floor { notice: Notice::TimeWarning { .. }, .. } => "warning".into(),
        Event::Floor { notice, .. } => format!("{notice:?}").to_lowercase(),
        Event::Urgency { urgency, by, .. } => {
            format!("{} by {}", urgency.name(), by.as_ref().map_or("timeout".into(), who))
        }
        Event::Alert { user, location, .. } => {
            format!("alert {}{}", who(user), if location.is_some() { ", located" } else { "" })
        }
        Event::AlertCancelled { user, by, .. } => format!("alert {} cancelled by {}", who(user), who(by)),
        Event::AlertAcknowledged { active, .. } => format!("acknowledged {active}"),
        Event::Redirected { to, .. } => format!("to {to}"),
        Event::Direct(radio::Direct::Switched { groups, .. }) => format!("off {groups:?}").replace('"', ""),
        Event::Direct(radio::Direct::Relay { is_there, .. }) => format!("relay {is_there}"),
        _ => return None,
    })
}
