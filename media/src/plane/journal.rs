//! What is said in a room, for the records (TS 22.179 §6.17.4).

use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::Urgency;

use super::leg::LegKey;
use super::speech::Speech;
use super::{Context, RoomId};
use crate::{Codec, Format};

/// How long a talker who has lost the floor is still recorded.
const LOSING_TIME: Duration = Duration::from_secs(30);

/// Whom the records name for a leg.
#[derive(Clone, Debug)]
pub struct Speaker {
    pub user: Arc<str>,
    /// `None` in a private call.
    pub group: Option<Arc<str>>,
    pub is_recorded: bool,
    /// Of lawful interception.
    pub is_target: bool,
    /// The MIKEY message of an end-to-end private call, and whether this is its caller.
    pub mikey: Option<Box<(Arc<[u8]>, bool)>>,
}

#[derive(Debug)]
pub struct Note {
    pub at: Instant,
    /// Unique in its plane.
    pub talkburst: u64,
    pub what: Noted,
}

#[derive(Debug)]
pub enum Noted {
    Began(Opening),
    /// AMR-WB is octet-aligned.
    Audio {
        codec: Codec,
        timestamp: u32,
        payload: Box<[u8]>,
    },
    /// A whole packet of an end-to-end call.
    Sealed {
        format: Format,
        timestamp: u32,
        packet: Box<[u8]>,
    },
    /// It belongs to no talkburst of the records.
    Intercepted(Box<Intercepted>),
    /// The floor was revoked, or an overriding talker speaks beside this one.
    Overridden,
    Ended,
}

/// One packet of a call that a target is in.
#[derive(Debug)]
pub struct Intercepted {
    pub target: Arc<str>,
    pub room: RoomId,
    pub speaker: Speaker,
    /// `Noted::Audio` or `Noted::Sealed`.
    pub sound: Noted,
}

#[derive(Clone, Debug)]
pub struct Opening {
    pub room: RoomId,
    pub speaker: Speaker,
    /// The other party of a private call.
    pub peer: Option<Arc<str>>,
    pub urgency: Urgency,
    pub location: Option<floor::Coordinates>,
    /// What a talker went on to say after losing the floor. Nobody heard it.
    pub is_unheard: bool,
    pub is_sealed: bool,
}

#[derive(Debug)]
struct Open {
    number: u64,
    talker: LegKey,
    is_unheard: bool,
}

#[derive(Debug)]
pub(super) struct Journal {
    room: RoomId,
    open: Vec<Open>,
    sealed: Option<Format>,
    targets: Vec<(LegKey, Arc<str>)>,
    /// The talker who last lost the floor, until it lets go of its key.
    loser: Option<(LegKey, Instant)>,
}

impl Journal {
    pub(super) fn new(room: RoomId, sealed: Option<Format>) -> Self {
        Self { room, open: Vec::new(), sealed, targets: Vec::new(), loser: None }
    }

    pub(super) fn set_target(&mut self, leg: LegKey, target: Option<&Speaker>) {
        self.targets.retain(|(other, _)| *other != leg);
        self.targets.extend(target.map(|speaker| (leg, speaker.user.clone())));
    }

    pub(super) fn begin(&mut self, cx: &mut Context, talker: LegKey, members: &[LegKey], urgency: Urgency) {
        self.let_go(cx, talker);
        self.open(cx, talker, members, urgency, false);
    }

    pub(super) fn end(&mut self, cx: &mut Context, talker: LegKey) {
        self.end_where(cx, |open| open.talker == talker);
    }

    pub(super) fn close(&mut self, cx: &mut Context) {
        self.end_where(cx, |_| true);
    }

    /// Marks whoever talks beside this talker.
    pub(super) fn override_others(&self, cx: &mut Context, talker: LegKey) {
        let others = self.open.iter().filter(|open| open.talker != talker && !open.is_unheard);
        others.for_each(|open| note(cx, open.number, Noted::Overridden));
    }

    pub(super) fn revoke(&mut self, cx: &mut Context, talker: LegKey) {
        if let Some(open) = self.open.iter().find(|open| open.talker == talker && !open.is_unheard) {
            note(cx, open.number, Noted::Overridden);
            self.end_where(cx, |open| open.is_unheard);
            self.loser = Some((talker, cx.now + LOSING_TIME));
        }
    }

    pub(super) fn let_go(&mut self, cx: &mut Context, key: LegKey) {
        if self.loser.take_if(|(loser, _)| *loser == key).is_some() {
            self.end_where(cx, |open| open.is_unheard);
        }
    }

    /// Whether audio that this leg sends without the floor is to be recorded.
    pub(super) fn keeps_unheard(&self, cx: &Context, key: LegKey, members: &[LegKey]) -> bool {
        self.loser.is_some_and(|(loser, until)| loser == key && cx.now < until) && is_recorded(cx, key, members)
    }

    /// A talkburst without a grant begins with its first packet: in a duplex call, or unheard.
    pub(super) fn add(&mut self, cx: &mut Context, speech: &Speech, members: &[LegKey], urgency: Urgency) {
        let talker = speech.talker;
        if self.sealed.is_some() && speech.sealed.is_empty() {
            return;
        }
        (0..self.targets.len()).for_each(|place| self.intercept(cx, place, speech));
        if !self.open.iter().any(|open| open.talker == talker) {
            self.open(cx, talker, members, urgency, self.loser.is_some_and(|(loser, _)| loser == talker));
        }
        if let Some(open) = self.open.iter().find(|open| open.talker == talker && is_recorded(cx, talker, members)) {
            note(cx, open.number, self.sound(speech));
        }
    }

    /// A target who answers late hears what was said before.
    pub(super) fn catch_up<'a>(&self, cx: &mut Context, leg: LegKey, missed: impl Iterator<Item = &'a Speech>) {
        if let Some(place) = self.targets.iter().position(|(own, _)| *own == leg) {
            missed
                .filter(|it| self.sealed.is_none() || !it.sealed.is_empty())
                .for_each(|it| self.intercept(cx, place, it));
        }
    }

    /// Once for each target, however many radios it has here.
    fn intercept(&self, cx: &mut Context, place: usize, speech: &Speech) {
        let target = self.targets[place].1.clone();
        let is_first = self.targets[..place].iter().all(|(_, other)| *other != target);
        if let Some(speaker) = cx.legs.get(speech.talker).and_then(|leg| leg.seat.speaker.clone()).filter(|_| is_first)
        {
            let packet = Intercepted { target, room: self.room, speaker, sound: self.sound(speech) };
            note(cx, 0, Noted::Intercepted(Box::new(packet)));
        }
    }

    fn sound(&self, &Speech { timestamp, ref payload, ref sealed, .. }: &Speech) -> Noted {
        match self.sealed {
            Some(format) => Noted::Sealed { format, timestamp, packet: sealed[..].into() },
            None => Noted::Audio { codec: payload.codec, timestamp, payload: payload.bytes().into() },
        }
    }

    fn open(&mut self, cx: &mut Context, talker: LegKey, members: &[LegKey], urgency: Urgency, is_unheard: bool) {
        let Some(speaker) = cx.legs[talker].seat.speaker.clone().filter(|_| cx.notes.is_some()) else { return };
        let peer = private_peer(cx, talker, members).map(|peer| peer.user.clone());
        *cx.talkbursts += 1;
        self.open.push(Open { number: *cx.talkbursts, talker, is_unheard });
        let location = cx.legs[talker].seat.location_at(cx.now);
        note(
            cx,
            *cx.talkbursts,
            Noted::Began(Opening {
                room: self.room,
                speaker,
                peer,
                urgency,
                location,
                is_unheard,
                is_sealed: self.sealed.is_some(),
            }),
        );
    }

    fn end_where(&mut self, cx: &mut Context, ends: impl Fn(&Open) -> bool) {
        self.open.extract_if(.., |open| ends(open)).for_each(|open| note(cx, open.number, Noted::Ended));
    }
}

fn note(cx: &mut Context, talkburst: u64, what: Noted) {
    if let Some(notes) = cx.notes {
        notes.push_back(Note { at: cx.now, talkburst, what });
    }
}

fn private_peer<'a>(cx: &'a Context, talker: LegKey, members: &[LegKey]) -> Option<&'a Speaker> {
    cx.legs[talker].seat.speaker.as_ref().filter(|speaker| speaker.group.is_none())?;
    cx.legs[*members.iter().find(|&&member| member != talker && !cx.legs[member].seat.is_discreet)?]
        .seat
        .speaker
        .as_ref()
}

/// Both sides of a private call are, if either party is.
fn is_recorded(cx: &Context, talker: LegKey, members: &[LegKey]) -> bool {
    cx.legs[talker].seat.speaker.iter().chain(private_peer(cx, talker, members)).any(|speaker| speaker.is_recorded)
}
