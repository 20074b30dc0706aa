//! The server's side. A nonce carries its own proof, so a challenge holds no memory.

use std::borrow::Cow;
use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ring::hmac;
use subtle::ConstantTimeEq;

use super::{Algorithm, Credentials, Fields, Secret};
use crate::Purpose;
use crate::syntax::Hex;
use crate::{Entropy, Incoming, Response};

/// The hex digits of a nonce's serial number and of its time of issue.
const STAMP_LEN: usize = 32;
/// How many nonces one user can have in use. Older ones become stale.
const MAX_NONCES: usize = 64;

pub struct Verifier {
    realm: String,
    algorithms: Vec<Algorithm>,
    lifetime: Duration,
    key: hmac::Key,
    origin: Instant,
    serial: u64,
    /// In replay: the captured nonces that have been issued, with their serial number and time.
    supplied: HashMap<String, (u64, Instant)>,
}

/// Credentials with a nonce of ours that is still good. The password is not yet checked.
pub struct Claim<'a> {
    credentials: Credentials<'a>,
    method: &'a str,
    response: Cow<'a, str>,
    serial: u64,
    count: u32,
}

impl Verifier {
    pub fn new(now: Instant, entropy: &mut Entropy, realm: &str, algorithms: &[Algorithm], lifetime: Duration) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &entropy.key());
        Self {
            realm: realm.to_owned(),
            algorithms: algorithms.to_vec(),
            lifetime,
            key,
            origin: now,
            serial: 0,
            supplied: HashMap::new(),
        }
    }

    /// A 401. Its nonce works only from the address that it is sent to.
    pub fn challenge(&mut self, now: Instant, entropy: &mut Entropy, request: &Incoming, stale: bool) -> Response {
        self.serial += 1;
        let stamp = Hex::of(&(u128::from(self.serial) << 64 | (now - self.origin).as_millis()).to_be_bytes());
        let supplied = entropy.supplied(Purpose::Nonce, request.headers.transaction());
        self.supplied.extend(supplied.clone().map(|nonce| (nonce, (self.serial, now))));
        let nonce = supplied.unwrap_or_else(|| [&*stamp, &self.proof(&stamp, request.flow.remote.ip())].concat());
        let stale = if stale { ", stale=true" } else { "" };
        // baresip 1.0 gives up on a 401 that has any challenge besides MD5.
        let needs_md5 = self.algorithms.contains(&Algorithm::Md5)
            && request.headers.get("User-Agent").is_some_and(|agent| agent.starts_with("baresip"));
        let mut response = Response::new(401);
        for algorithm in self.algorithms.iter().filter(|&&algorithm| !needs_md5 || algorithm == Algorithm::Md5) {
            let (realm, name) = (&self.realm, algorithm.name());
            response.headers.push_pieces(
                "WWW-Authenticate",
                &["Digest realm=\"", realm, "\", nonce=\"", &nonce, "\", algorithm=", name, ", qop=\"auth\"", stale],
            );
        }
        response
    }

    /// The request's claim, or the challenge that it gets.
    pub fn examine<'a>(
        &mut self,
        now: Instant,
        entropy: &mut Entropy,
        request: &'a Incoming,
    ) -> Result<Claim<'a>, Response> {
        let source = request.flow.remote.ip();
        let offered = request.headers.all("Authorization").chain(request.headers.all("Proxy-Authorization"));
        let Some((credentials, response)) = offered.filter_map(Fields::parse).find_map(|fields| self.read(&fields))
        else {
            return Err(self.challenge(now, entropy, request, false));
        };
        // Without qop a nonce is good for one request.
        let count = credentials.counted.as_ref().map_or(Some(1), |(count, _)| u32::from_str_radix(count, 16).ok());
        match self.serial_of(now, &credentials.nonce, source).zip(count) {
            Some((serial, count)) => Ok(Claim { credentials, method: request.method.name(), response, serial, count }),
            None => Err(self.challenge(now, entropy, request, true)),
        }
    }

    /// The `uri` field need not be the Request-URI: SIPp and proxies make them differ.
    fn read<'a>(&self, fields: &Fields<'a>) -> Option<(Credentials<'a>, Cow<'a, str>)> {
        let credentials = Credentials {
            username: fields.get("username")?,
            realm: fields.get("realm").filter(|realm| *realm == self.realm)?,
            nonce: fields.get("nonce").filter(|nonce| !nonce.is_empty())?,
            uri: fields.get("uri")?,
            algorithm: fields.algorithm().filter(|algorithm| self.algorithms.contains(algorithm))?,
            counted: match fields.get("qop").as_deref() {
                None => None,
                Some("auth") => Some((fields.get("nc")?, fields.get("cnonce")?)),
                Some(_) => return None,
            },
        };
        Some((credentials, fields.get("response")?))
    }

    fn serial_of(&self, now: Instant, nonce: &str, source: IpAddr) -> Option<u64> {
        if let Some(&(serial, issued)) = self.supplied.get(nonce) {
            return (now < issued + self.lifetime).then_some(serial);
        }
        let (stamp, proof) = nonce.split_at_checked(STAMP_LEN)?;
        let numbers = u128::from_str_radix(stamp, 16)
            .ok()
            .filter(|_| self.proof(stamp, source).as_bytes().ct_eq(proof.as_bytes()).into())?;
        (now - self.origin < Duration::from_millis(numbers as u64) + self.lifetime).then_some((numbers >> 64) as u64)
    }

    fn proof(&self, stamp: &str, address: IpAddr) -> Hex {
        let address = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        Hex::of(&hmac::sign(&self.key, &[stamp.as_bytes(), &address.octets()].concat()).as_ref()[..12])
    }
}

impl Claim<'_> {
    /// Without the `@realm` that IMS clients add.
    pub fn username(&self) -> &str {
        let Credentials { username, realm, .. } = &self.credentials;
        username.strip_suffix(&**realm).and_then(|name| name.strip_suffix('@')).unwrap_or(username)
    }

    pub fn proves(&self, password: &str) -> bool {
        self.answers(&self.credentials.response(self.method, password))
    }

    pub fn proves_secret(&self, secret: &Secret) -> bool {
        let hash = secret.hash(self.credentials.algorithm, self.username() != self.credentials.username);
        self.answers(&self.credentials.response_with(self.method, &hash))
    }

    fn answers(&self, expected: &str) -> bool {
        expected.as_bytes().ct_eq(self.response.to_ascii_lowercase().as_bytes()).into()
    }
}

/// The nonce counts that one user has used.
#[derive(Debug, Default)]
pub struct SpentNonces {
    /// In order of serial number.
    nonces: Vec<Spent>,
    forgotten_through: u64,
}

#[derive(Debug)]
struct Spent {
    serial: u64,
    highest: u32,
    /// Bit n stands for `highest - n`, since requests can overtake each other.
    seen: u32,
}

impl SpentNonces {
    /// Returns false for a replay.
    pub fn spend(&mut self, &Claim { serial, count, .. }: &Claim) -> bool {
        match self.nonces.binary_search_by_key(&serial, |spent| spent.serial) {
            Ok(place) => {
                let spent = &mut self.nonces[place];
                spent.seen = spent.seen.unbounded_shl(count.saturating_sub(spent.highest));
                spent.highest = spent.highest.max(count);
                let before = spent.seen;
                spent.seen |= 1u32.unbounded_shl(spent.highest - count);
                spent.seen != before
            }
            Err(_) if serial <= self.forgotten_through => false,
            Err(place) => {
                self.nonces.reserve_exact(1);
                self.nonces.insert(place, Spent { serial, highest: count, seen: 1 });
                if self.nonces.len() > MAX_NONCES {
                    self.forgotten_through = self.nonces.remove(0).serial;
                }
                true
            }
        }
    }
}
