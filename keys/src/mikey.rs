//! The I_MESSAGE of MIKEY-SAKKE, which carries one key from one identity to another (RFC 6509, TS 33.180 annex E).

use crate::hash::mac;
use crate::identity::NTP_EPOCH;
use crate::{Certificate, Error, Identity, Key, Purpose, Uid, eccsi, sakke};

/// The types of payloads.
const SIGN: u8 = 4;
const TIME: u8 = 5;
const POLICY: u8 = 10;
const RAND: u8 = 11;
const ID: u8 = 14;
const EXTENSION: u8 = 21;
const SAKKE: u8 = 26;

const SENDER_URI: u8 = 1;
const SENDER_UID: u8 = 8;
const KEY_PARAMETERS: u8 = 7;
/// ECCSI, and its length.
const SIGN_HEAD: [u8; 2] = [0x20, eccsi::SIGNATURE as u8];
/// AES-GCM with a key of 16 bytes, a salt of 12 and a tag of 16, and the rollover counter in 4 more.
const SRTP_POLICY: &[u8] = &[0, 1, 6, 1, 1, 16, 2, 1, 4, 4, 1, 12, 5, 1, 0, 6, 1, 0, 18, 1, 4, 19, 1, 0, 20, 1, 16];

pub struct Letter<'a> {
    pub key: &'a Key,
    pub receiver: &'a str,
    pub time: i64,
    /// The group that a group key is for.
    pub group: Option<&'a str>,
}

/// Its signature is that of `sender`, whom the receiver has yet to check.
#[derive(Clone, Debug)]
pub struct Opened {
    pub key: Key,
    pub time: i64,
    pub sender: Uid,
    /// The group that its sender has named, if any.
    pub group: Option<String>,
}

impl Opened {
    /// For another server, as a stored format. It has the secret, and lacks the group.
    pub fn to_bytes(&self) -> zeroize::Zeroizing<Vec<u8>> {
        [&self.key.id.to_be_bytes()[..], &self.key.secret, &self.time.to_be_bytes(), &self.sender, &self.key.rand]
            .concat()
            .into()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&id, rest) = bytes.split_first_chunk()?;
        let (secret, rest) = rest.split_first_chunk()?;
        let (&time, rest) = rest.split_first_chunk()?;
        let (&sender, rand) = rest.split_first_chunk()?;
        Some(Self {
            key: Key::new(u32::from_be_bytes(id), secret, rand),
            time: i64::from_be_bytes(time),
            sender,
            group: None,
        })
    }
}

#[derive(Default)]
struct Parts<'a> {
    bundle: u32,
    time: Option<i64>,
    rand: Option<&'a [u8]>,
    sender: Option<(u8, &'a [u8])>,
    encapsulated: Option<&'a [u8]>,
    group: Option<&'a str>,
}

/// When a message says that it was made, which decides the keys that open it.
pub fn time_of(message: &[u8]) -> Option<i64> {
    read(message.split_last_chunk::<{ eccsi::SIGNATURE }>()?.0.strip_suffix(&SIGN_HEAD)?)?.time
}

impl Opened {
    pub fn is_from(&self, certificate: &Certificate, uri: &str) -> bool {
        self.sender == certificate.uid(uri, certificate.period_at(self.time))
    }
}

impl Identity {
    /// It takes about 8 ms.
    pub fn seal(&self, letter: &Letter) -> Result<Vec<u8>, Error> {
        let sender = (&*self.uri, &self.set_at(letter.time)?.signing);
        write([&self.certificate; 2], sender, letter, |uid| {
            self.certificate.encryption.encapsulate(&letter.key.secret, uid)
        })
    }

    /// It takes about 35 ms, and a forged one under 1 ms.
    pub fn open(&self, message: &[u8], purpose: Purpose) -> Result<Opened, Error> {
        self.open_from(&self.certificate, message, purpose)
    }

    /// The same, from an identity of this KMS.
    pub fn open_from(&self, senders: &Certificate, message: &[u8], purpose: Purpose) -> Result<Opened, Error> {
        let (signed, signature) = message.split_last_chunk().ok_or(Error::Malformed)?;
        let body = signed.strip_suffix(&SIGN_HEAD).ok_or(Error::Malformed)?;
        let Some(Parts {
            bundle,
            time: Some(time),
            rand: Some(rand),
            sender: Some(sender),
            encapsulated: Some(data),
            group,
        }) = read(body)
        else {
            return Err(Error::Malformed);
        };
        let (certificate, set) = (&self.certificate, self.set_at(time)?);
        let sender = match sender {
            (SENDER_UID, uid) => uid.try_into().or(Err(Error::Malformed))?,
            (_, uri) => senders.uid(str::from_utf8(uri).or(Err(Error::Malformed))?, senders.period_at(time)),
        };
        // Some radios leave the head of the signature out of what they sign.
        let verify = |signed| senders.authentication.verify(&sender, signed, signature);
        verify(signed).or_else(|_| verify(body))?;
        if bundle != purpose.key_id(bundle) {
            return Err(Error::Misplaced);
        }
        let secret =
            set.receiving.decapsulate(data, &certificate.uid(&self.uri, set.period), &certificate.encryption)?;
        let mut key = Key::new(bundle, &secret, rand);
        if purpose == Purpose::Group {
            key.id = key.user_id(&self.uri);
        }
        Ok(Opened { key, time, sender, group: group.map(Into::into) })
    }
}

/// Both identities go as UIDs, which hides them. Each has its KMS's certificate.
pub(crate) fn write(
    [senders, receivers]: [&Certificate; 2],
    (sender, signing): (&str, &eccsi::SigningKey),
    &Letter { key, receiver, time, group }: &Letter,
    encapsulate: impl FnOnce(&Uid) -> Result<[u8; sakke::ENCAPSULATED], Error>,
) -> Result<Vec<u8>, Error> {
    let [sender, uid] = [(senders, sender), (receivers, receiver)].map(|(kms, uri)| kms.uid(uri, kms.period_at(time)));
    let (id, user_id) = (key.id.to_be_bytes(), key.user_id(receiver).to_be_bytes());
    let session =
        |purpose: Purpose, mki: &[u8]| [&[1, 2, purpose.session(), 0, 1, 0, 0, 0, mki.len() as u8], mki].concat();
    let (bundle, sessions) = match () {
        () if key.is_for(Purpose::Group) => (user_id, session(Purpose::Group, &[id, user_id].concat())),
        () if key.is_for(Purpose::ClientServer) => (id, session(Purpose::ClientServer, &id)),
        () => (id, vec![0, 1]),
    };
    let field = |head: &[u8], value: &[u8]| [head, &(value.len() as u16).to_be_bytes(), value].concat();
    // It is not revoked, holds at once and for good, and has its group as its text.
    let text =
        field(&[(key.id >> 28) as u8, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], group.unwrap_or_default().as_bytes());
    let parameters = if key.is_for(Purpose::Group) { field(&text, &[]) } else { text };
    let payloads = [
        (TIME, [&[0][..], &((time + NTP_EPOCH) as u32).to_be_bytes(), &[0; 4]].concat()),
        (RAND, [&[key.rand.len() as u8], &*key.rand].concat()),
        (ID, field(&[SENDER_UID, 1], &sender)),
        (ID, field(&[9, 1], &uid)),
        (ID, field(&[6, 1], senders.kms_uri.as_bytes())),
        (ID, field(&[7, 1], receivers.kms_uri.as_bytes())),
        (POLICY, field(&[0, 0], SRTP_POLICY)),
        (SAKKE, field(&[1, 2], &encapsulate(&uid)?)),
        (EXTENSION, field(&[KEY_PARAMETERS], &parameters)),
    ];
    let mut message = [&[1, SAKKE, TIME, 1][..], &bundle, &sessions].concat();
    for (place, (_, payload)) in payloads.iter().enumerate() {
        message.push(payloads.get(place + 1).map_or(SIGN, |(next, _)| *next));
        message.extend(payload);
    }
    message.extend(SIGN_HEAD);
    // As in RFC 6979, the ephemeral follows from the secret and the message, so a poor generator cannot leak the key.
    let signature = signing.sign(&message, &mac(&*signing.secret(), &[&message]))?;
    Ok([message, signature.into()].concat())
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    /// What follows a length of `N` bytes.
    fn field<const N: usize>(&mut self) -> Option<&'a [u8]> {
        let length = self.take::<N>()?.into_iter().fold(0, |length, byte| length << 8 | usize::from(byte));
        self.0.split_off(..length)
    }
}

/// Of a message without its signature.
fn read(body: &[u8]) -> Option<Parts<'_>> {
    let mut reader = Reader(body);
    let [1, SAKKE, mut next, _, a, b, c, d, sessions, map] = reader.take()? else { return None };
    let mut parts = Parts { bundle: u32::from_be_bytes([a, b, c, d]), ..Parts::default() };
    for _ in 0..sessions {
        match map {
            0 => drop(reader.take::<9>()?),
            1 => {}
            2 => {
                let [_, _, policies] = reader.take()?;
                reader.0.split_off(..usize::from(policies & 0x7f))?;
                reader.field::<2>().and(reader.field::<1>())?;
            }
            _ => return None,
        }
    }
    while next != SIGN {
        match std::mem::replace(&mut next, reader.take::<1>()?[0]) {
            TIME => {
                let [0 | 1, a, b, c, d, ..] = reader.take::<9>()? else { return None };
                // NTP's seconds start again in 2036 (RFC 4330 §3).
                parts.time =
                    Some(i64::from(u32::from_be_bytes([a, b, c, d])) + if a < 0x80 { 1 << 32 } else { 0 } - NTP_EPOCH);
            }
            RAND => parts.rand = Some(reader.field::<1>()?),
            ID => {
                let ([role, _], value) = (reader.take()?, reader.field::<2>()?);
                parts.sender =
                    Some((role, value)).filter(|_| [SENDER_URI, SENDER_UID].contains(&role)).or(parts.sender);
            }
            POLICY => drop(reader.take::<2>().and(reader.field::<2>())?),
            SAKKE => parts.encapsulated = Some(reader.take().filter(|&set| set == [1, 2]).and(reader.field::<2>())?),
            EXTENSION => {
                let ([kind], mut data) = (reader.take()?, Reader(reader.field::<2>()?));
                // Parameters that are themselves encrypted start with another byte, and are passed over.
                let text = data
                    .take::<15>()
                    .filter(|head| kind == KEY_PARAMETERS && head[0] == 0)
                    .and_then(|_| data.field::<2>());
                parts.group = text
                    .and_then(|text| str::from_utf8(text).ok())
                    .filter(|text| text.starts_with("sip:"))
                    .or(parts.group);
            }
            _ => return None,
        }
    }
    reader.0.is_empty().then_some(parts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Freshness, Kms};

    /// In 2040, after NTP's seconds have wrapped.
    const NOW: i64 = 2_210_000_000;

    fn parties() -> [Identity; 3] {
        let kms = Kms::new(&[1; 32], "kms.example.org", 86_400).unwrap();
        ["sip:ann@x", "sip:ben@x", "sip:eve@x"].map(|uri| kms.identity(uri, [kms.certificate.period_at(NOW)]).unwrap())
    }

    #[test]
    fn only_its_receiver_opens_a_message_and_only_once_and_in_time() {
        let [ann, ben, eve] = parties();
        for purpose in [Purpose::Group, Purpose::PrivateCall, Purpose::ClientServer] {
            let (key, group) = (Key::generate(purpose, &[2; 32]), (purpose == Purpose::Group).then_some("sip:ops@x"));
            let message = ann.seal(&Letter { key: &key, receiver: &ben.uri, time: NOW, group }).unwrap();
            let opened = ben.open(&message, purpose).unwrap();
            assert_eq!((&opened.key, opened.time, opened.group.as_deref()), (&key, NOW, group));
            assert!(opened.is_from(&ben.certificate, &ann.uri) && !opened.is_from(&ben.certificate, &eve.uri));
            assert_eq!(eve.open(&message, purpose).unwrap_err(), Error::Undecryptable);

            let mut freshness = Freshness::default();
            let verdicts = [NOW - 301, NOW, NOW + 300, NOW + 301].map(|now| freshness.admit(now, &opened));
            assert_eq!(verdicts, [Err(Error::Stale), Ok(()), Err(Error::Replayed), Err(Error::Stale)]);
        }
    }

    #[test]
    fn every_altered_byte_and_every_truncation_is_refused() {
        let [ann, ben, _] = parties();
        let key = Key::generate(Purpose::PrivateCall, &[2; 32]);
        let message = ann.seal(&Letter { key: &key, receiver: &ben.uri, time: NOW, group: None }).unwrap();
        assert_eq!(ben.open(&message, Purpose::Group).unwrap_err(), Error::Misplaced);
        for place in 0..message.len() {
            let mut altered = message.clone();
            altered[place] ^= 1 << (place % 8);
            assert!(
                [&altered, &message[..place]].iter().all(|broken| ben.open(broken, Purpose::PrivateCall).is_err()),
                "{place}"
            );
        }
    }
}
