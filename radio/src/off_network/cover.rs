//! What stands in for the sidelink's own protection: every datagram is encrypted, authentic and new.

use std::collections::HashMap;

use keys::Key;
use media::Window;
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

const VERSION: u8 = 1;
/// A crypto session that SRTP does not use.
const SESSION: u8 = 0xf0;
/// The version, the key's ID, the sender, its counter, and its time in milliseconds since 1970.
pub(super) type Head = [u8; 1 + 4 + 8 + 4 + 6];

/// How far two radios' clocks may differ.
pub(super) const SKEW_MS: i64 = 30_000;
/// How much longer than usual a known sender's datagram may take.
const DELAY_MS: i64 = 2000;
const MAX_SENDERS: usize = 4096;

pub(super) fn time_of(head: &Head) -> i64 {
    number(&head[17..]) as i64
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    /// Malformed, forged, or under another key.
    Foreign,
    Replayed,
    /// It is authentic, and dated so many milliseconds ago.
    Mistimed(i64),
}

struct Sender {
    seen: Window,
    /// The least by which our clock has been ahead of its datagrams' times. It creeps up, since clocks drift.
    lateness: f64,
    latest: i64,
}

pub(super) struct Cover {
    pub key_id: u32,
    cipher: LessSafeKey,
    salt: [u8; 12],
    /// Random, so that no nonce is used twice under a key that many share.
    own: u64,
    counter: u32,
    /// What is dated earlier may have been received before.
    since: i64,
    senders: HashMap<u64, Sender>,
}

impl Cover {
    pub(super) fn new(key: &Key, random: u64, since: i64) -> Self {
        let derived = key.srtp(SESSION, key.id);
        let (secret, &salt) = derived.split_last_chunk().expect("a key is followed by its salt");
        let cipher = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, secret).expect("the key has 128 bits"));
        Self { key_id: key.id, cipher, salt, own: random, counter: 0, since, senders: HashMap::new() }
    }

    /// After this radio's clock has jumped, neither its own times nor the others' go on as they were.
    pub(super) fn follow_clock(&mut self, time: i64, step: i64, random: u64) {
        self.senders.values_mut().for_each(|sender| sender.lateness += step as f64);
        self.since = self.since.min(time);
        self.renew(time, random);
    }

    pub(super) fn seal(&mut self, time: i64, content: impl FnOnce(&Head) -> Vec<u8>) -> Vec<u8> {
        if self.counter == u32::MAX {
            self.renew(time, self.own.wrapping_add(1));
        }
        self.counter += 1;
        let (key, own, counter) = (self.key_id.to_be_bytes(), self.own.to_be_bytes(), self.counter.to_be_bytes());
        let head: Head =
            [&[VERSION][..], &key, &own, &counter, &time.to_be_bytes()[2..]].concat().try_into().expect("23 bytes");
        let mut content = content(&head);
        let sealing = self.cipher.seal_in_place_append_tag(self.nonce(&head), Aad::from(head), &mut content);
        sealing.expect("a datagram is far below GCM's limit");
        [&head[..], &content].concat()
    }

    pub(super) fn open(&mut self, time: i64, datagram: &[u8]) -> Result<(Head, Vec<u8>), Refusal> {
        let (&head, sealed): (&Head, _) = datagram.split_first_chunk().ok_or(Refusal::Foreign)?;
        let (sender, counter, dated) = (number(&head[5..13]), number(&head[13..17]), time_of(&head));
        if head[0] != VERSION || number(&head[1..5]) != u64::from(self.key_id) {
            return Err(Refusal::Foreign);
        }
        if sender == self.own || self.senders.get(&sender).is_some_and(|known| !known.seen.is_new(counter)) {
            return Err(Refusal::Replayed);
        }
        let mut content = sealed.to_vec();
        let opened = self.cipher.open_in_place(self.nonce(&head), Aad::from(head), &mut content);
        let length = opened.or(Err(Refusal::Foreign))?.len();
        content.truncate(length);
        self.admit(sender, counter, dated, time - dated).map(|()| (head, content))
    }

    fn admit(&mut self, sender: u64, counter: u64, dated: i64, lateness: i64) -> Result<(), Refusal> {
        if lateness.abs() > SKEW_MS {
            return Err(Refusal::Mistimed(lateness));
        }
        match self.senders.get_mut(&sender) {
            Some(known) => {
                let usual = known.lateness + (dated - known.latest).max(0) as f64 / 1000.0;
                if lateness as f64 > usual + DELAY_MS as f64 {
                    return Err(Refusal::Replayed);
                }
                known.seen.insert(counter);
                (known.lateness, known.latest) = (usual.min(lateness as f64), known.latest.max(dated));
            }
            None if dated < self.since => return Err(Refusal::Replayed),
            None => {
                // Whatever it sent before this was not received in time.
                self.add(
                    sender,
                    Sender { seen: Window::closed_through(counter), lateness: lateness as f64, latest: dated },
                )
            }
        }
        Ok(())
    }

    fn renew(&mut self, time: i64, own: u64) {
        let earlier = Sender { seen: Window::closed_through(u32::MAX.into()), lateness: 0.0, latest: time };
        self.add(self.own, earlier);
        (self.own, self.counter) = (own, 0);
    }

    fn add(&mut self, id: u64, sender: Sender) {
        if self.senders.len() >= MAX_SENDERS
            && let Some((latest, oldest)) = self.senders.iter().map(|(&id, it)| (it.latest, id)).min()
        {
            self.senders.remove(&oldest);
            self.since = self.since.max(latest + 1);
        }
        self.senders.insert(id, sender);
    }

    fn nonce(&self, head: &Head) -> Nonce {
        Nonce::assume_unique_for_key(std::array::from_fn(|at| self.salt[at] ^ head[5 + at]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_900_000_000_000;

    fn cover(key: u8, random: u64) -> Cover {
        Cover::new(&Key::new(7, &[key; 16], &[1; 16]), random, NOW)
    }

    fn open(cover: &mut Cover, time: i64, datagram: &[u8]) -> Result<Vec<u8>, Refusal> {
        cover.open(time, datagram).map(|(_, content)| content)
    }

    #[test]
    fn a_datagram_opens_once_whole_and_under_its_key() {
        let (mut ann, mut ben) = (cover(1, 1), cover(1, 2));
        let datagram = ann.seal(NOW, |_| b"mayday".into());
        assert!(!datagram.windows(6).any(|it| it == b"mayday"));
        for place in 0..datagram.len() {
            let mut altered = datagram.clone();
            altered[place] ^= 0x10;
            assert!([&altered, &datagram[..place]].iter().all(|it| open(&mut ben, NOW, it) == Err(Refusal::Foreign)));
        }
        assert_eq!(open(&mut cover(2, 3), NOW, &datagram), Err(Refusal::Foreign));
        assert_eq!(open(&mut ann, NOW, &datagram), Err(Refusal::Replayed));
        assert_eq!([0, 1].map(|_| open(&mut ben, NOW, &datagram)), [Ok(b"mayday".into()), Err(Refusal::Replayed)]);
    }

    #[test]
    fn what_is_older_than_the_receiver_held_back_or_beyond_the_skew_is_refused() {
        let (mut ann, mut ben) = (cover(1, 1), cover(1, 2));
        let mut pass = |sent, received| open(&mut ben, NOW + received, &ann.seal(NOW + sent, |_| Vec::new())).err();
        assert_eq!(pass(-1, 0), Some(Refusal::Replayed));
        assert_eq!(pass(0, 31_000), Some(Refusal::Mistimed(31_000)));
        assert_eq!([pass(20_000, 40_000), pass(21_000, 42_000)], [None, None]);
        assert_eq!(pass(22_000, 45_000), Some(Refusal::Replayed));
        // A day later the clocks have drifted apart.
        assert_eq!(pass(86_400_000, 86_428_000), None);
    }

    #[test]
    fn radios_still_hear_each_other_after_a_clock_has_been_set_back() {
        let (mut ann, mut ben) = (cover(1, 1), cover(1, 2));
        let own = ann.seal(NOW + 20_000, |_| Vec::new());
        assert!(open(&mut ben, NOW + 5000, &own).is_ok());
        ann.follow_clock(NOW + 6000, -15_000, 3);
        assert!(open(&mut ben, NOW + 6000, &ann.seal(NOW + 6000, |_| Vec::new())).is_ok());
        assert_eq!(open(&mut ann, NOW + 6000, &own), Err(Refusal::Replayed));
    }

    #[test]
    fn a_sender_that_is_forgotten_for_room_cannot_be_replayed() {
        let mut ben = cover(1, 0);
        let sent =
            Vec::from_iter((1..=MAX_SENDERS as i64 + 1).map(|n| cover(1, n as u64).seal(NOW + n, |_| Vec::new())));
        assert!(sent.iter().all(|datagram| open(&mut ben, NOW + 5000, datagram).is_ok()));
        assert_eq!((ben.senders.len(), open(&mut ben, NOW + 5000, &sent[0])), (MAX_SENDERS, Err(Refusal::Replayed)));
    }
}
