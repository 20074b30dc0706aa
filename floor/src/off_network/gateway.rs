//! A relay's part: it asks the server for the radios that have no network, and claims the floor for the server's talkers.

use std::collections::VecDeque;
use std::time::Instant;

use super::post::{Ended, Post};
use super::queue::Queue;
use super::{Claim, LAPSE, Message, REFRESH};
use crate::participant::Notice;
use crate::{DenyCause, Rank, RevokeCause};

/// What becomes of the relay's own talk key on the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Uplink {
    Press { rank: Rank, may_override: bool },
    Release,
}

/// The radio that the key is held for.
#[derive(Debug)]
struct Speaker {
    claim: Claim,
    is_granted: bool,
    position: Option<u8>,
    until: Instant,
}

#[derive(Debug)]
pub struct Gateway {
    ssrc: u32,
    queue_depth: u8,
    refresh_at: Instant,
    /// Of several relays in range, the one with the highest SSRC serves. Each listens before it does.
    stands_by_until: Option<Instant>,
    speaker: Option<Speaker>,
    queue: Queue,
    /// The server's talker.
    talker: Option<Claim>,
    ended: Ended,
    post: Post,
    uplink: VecDeque<Uplink>,
}

impl Gateway {
    pub fn new(now: Instant, ssrc: u32, queue_depth: u8) -> Self {
        Self {
            ssrc,
            queue_depth,
            refresh_at: now,
            stands_by_until: Some(now + REFRESH * 2),
            speaker: None,
            queue: Queue::default(),
            talker: None,
            ended: Ended::default(),
            post: Post::default(),
            uplink: VecDeque::new(),
        }
    }

    pub fn is_serving(&self) -> bool {
        self.stands_by_until.is_none()
    }

    pub fn has_granted(&self) -> bool {
        self.speaker.as_ref().is_some_and(|speaker| speaker.is_granted)
    }

    /// Returns whether it goes to the server.
    pub fn handle_audio(&mut self, now: Instant, ssrc: u32) -> bool {
        let speaker = self.speaker.as_mut().filter(|speaker| speaker.claim.ssrc == ssrc);
        speaker.is_some_and(|speaker| {
            speaker.until = now + LAPSE;
            speaker.is_granted
        })
    }

    pub fn handle_message(&mut self, now: Instant, message: Message) {
        match message {
            Message::Beacon { ssrc } if ssrc > self.ssrc => self.stand_by(now),
            _ if !self.is_serving() => {}
            Message::Request(claim) => self.on_claim(now, claim, false),
            // It took the floor before this relay was in range.
            Message::Taken(claim) if !claim.is_from_server => self.on_claim(now, claim, true),
            Message::Release(party) => {
                self.ended.add(party.ssrc);
                self.queue.remove(party.ssrc);
                if self.speaker.as_ref().is_some_and(|speaker| speaker.claim.ssrc == party.ssrc) {
                    self.serve_next(now);
                }
            }
            _ => {}
        }
    }

    /// The server's talker has changed.
    pub fn set_talker(&mut self, now: Instant, talker: Option<Claim>) {
        let earlier = std::mem::replace(&mut self.talker, talker).filter(|_| self.stands_by_until.is_none());
        earlier.iter().for_each(|claim| self.post.repeat(now, Message::Release(claim.into())));
        self.refresh_at = now;
        self.handle_timeout(now);
    }

    /// What the server has made of the relay's press.
    pub fn handle_notice(&mut self, now: Instant, notice: &Notice) {
        let Some(speaker) = &mut self.speaker else { return };
        let party = (&speaker.claim).into();
        let refusal = match *notice {
            Notice::Granted { .. } => {
                (speaker.is_granted, speaker.position) = (true, None);
                let (from, to) = (self.talker.as_ref().map_or(0, |claim| claim.ssrc), speaker.claim.clone());
                self.set_talker(now, None);
                return self.post.repeat(now, Message::Granted { from, keeps: false, to, queue: Vec::new() });
            }
            Notice::Queued { position } => {
                speaker.position = Some(position);
                return self.post.send(Message::QueuePosition(party, position));
            }
            Notice::Denied(cause) if !speaker.is_granted => Message::Deny(party, cause),
            Notice::Denied(_) => Message::Revoke(party, RevokeCause::OTHER),
            Notice::NoAnswer => Message::Deny(party, DenyCause::OTHER),
            Notice::Revoked(cause) => Message::Revoke(party, cause),
            _ => return,
        };
        self.post.repeat(now, refusal);
        self.serve_next(now);
    }

    /// Another relay serves, or the server is lost.
    pub fn stand_by(&mut self, now: Instant) {
        if self.stands_by_until.replace(now + LAPSE).is_none() {
            self.talker.iter().for_each(|claim| self.post.repeat(now, Message::Release(claim.into())));
        }
        self.uplink.extend(self.speaker.take().map(|_| Uplink::Release));
        self.queue = Queue::default();
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.post.handle_timeout(now);
        self.stands_by_until.take_if(|until| *until <= now);
        if self.speaker.as_ref().is_some_and(|speaker| speaker.until <= now) {
            self.serve_next(now);
        }
        if self.is_serving() && self.refresh_at <= now {
            self.refresh_at = now + REFRESH;
            self.post.send(Message::Beacon { ssrc: self.ssrc });
            self.post.due.extend(self.talker.clone().map(Message::Taken));
        }
    }

    pub fn poll_timeout(&self) -> Instant {
        let others = self.post.poll_timeout().into_iter().chain(self.speaker.as_ref().map(|speaker| speaker.until));
        others.fold(self.stands_by_until.unwrap_or(self.refresh_at), Instant::min)
    }

    pub fn poll_message(&mut self) -> Option<Message> {
        self.post.due.pop_front()
    }

    pub fn poll_uplink(&mut self) -> Option<Uplink> {
        self.uplink.pop_front()
    }

    fn on_claim(&mut self, now: Instant, claim: Claim, is_talking: bool) {
        let revoke = Message::Revoke((&claim).into(), RevokeCause::PRE_EMPTED);
        match &mut self.speaker {
            _ if self.ended.has(claim.ssrc) => {
                self.post.send(if is_talking { revoke } else { Message::Deny((&claim).into(), DenyCause::OTHER) })
            }
            Some(speaker) if speaker.claim.ssrc == claim.ssrc => {
                speaker.until = now + LAPSE;
                self.post.due.extend(match (is_talking, speaker.position) {
                    (true, position) => position.map(|_| revoke),
                    (false, Some(position)) => Some(Message::QueuePosition((&claim).into(), position)),
                    (false, None) => speaker.is_granted.then(|| Message::Granted {
                        from: 0,
                        keeps: false,
                        to: claim,
                        queue: Vec::new(),
                    }),
                });
            }
            Some(speaker) if claim.overrides(&speaker.claim) => {
                self.post.repeat(now, Message::Revoke((&speaker.claim).into(), RevokeCause::PRE_EMPTED));
                self.queue.remove(claim.ssrc);
                self.serve(now, Some(claim));
            }
            Some(_) if is_talking => self.post.send(revoke),
            Some(_) => self.queue.admit(now, self.queue_depth, claim, &mut self.post),
            None => self.serve(now, Some(claim)),
        }
    }

    fn serve_next(&mut self, now: Instant) {
        let next = self.queue.pop(now);
        self.serve(now, next);
    }

    fn serve(&mut self, now: Instant, claim: Option<Claim>) {
        if let Some(earlier) = self.speaker.take() {
            self.ended.add(earlier.claim.ssrc);
            self.uplink.push_back(Uplink::Release);
        }
        self.uplink
            .extend(claim.as_ref().map(|&Claim { rank, may_override, .. }| Uplink::Press { rank, may_override }));
        self.speaker = claim.map(|claim| Speaker { claim, is_granted: false, position: None, until: now + LAPSE });
    }
}
