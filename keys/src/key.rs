//! A group, private-call or client-server key, and what is derived from it (TS 33.180 annex F.1, RFC 3830 §4.1.3).

use std::fmt;

use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::hash::{first, kdf, last, mac};

const RANDOM_BITS: u32 = (1 << 28) - 1;

/// The first four bits of a key's ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The GMK.
    Group = 0,
    /// The PCK.
    PrivateCall = 1,
    /// The CSK.
    ClientServer = 2,
}

impl Purpose {
    pub fn key_id(self, random: u32) -> u32 {
        (self as u32) << 28 | random & RANDOM_BITS
    }

    /// The crypto session that a MIKEY message names (TS 33.180 annex E.1.3).
    pub(crate) fn session(self) -> u8 {
        match self {
            Self::Group => 4,
            Self::PrivateCall => 0,
            Self::ClientServer => 6,
        }
    }
}

#[derive(Clone, ZeroizeOnDrop)]
pub struct Key {
    pub id: u32,
    pub(crate) secret: [u8; 16],
    pub(crate) rand: Vec<u8>,
}

/// The master key of AEAD_AES_128_GCM, and then its salt.
pub type SrtpKey = Zeroizing<[u8; 28]>;

impl Key {
    pub fn new(id: u32, secret: &[u8; 16], rand: &[u8]) -> Self {
        Self { id, secret: *secret, rand: rand.into() }
    }

    pub fn generate(purpose: Purpose, random: &[u8; 32]) -> Self {
        let [id, rand, secret] = [1, 2, 3].map(|part| mac(random, &[&[part]]));
        Self::new(purpose.key_id(u32::from_be_bytes(first(&id))), &first(&secret), &rand[..16])
    }

    pub fn is_for(&self, purpose: Purpose) -> bool {
        self.id == purpose.key_id(self.id)
    }

    /// A member's GUK-ID.
    pub fn user_id(&self, uri: &str) -> u32 {
        self.id ^ u32::from_be_bytes(last(&kdf(&self.secret, 0x50, uri.as_bytes()))) & RANDOM_BITS
    }

    /// For what the member with this GUK-ID says.
    pub fn of_talker(&self, user_id: u32) -> SrtpKey {
        self.srtp(Purpose::Group.session(), user_id)
    }

    /// For what one side of a private call says.
    pub fn of_party(&self, is_caller: bool) -> SrtpKey {
        self.srtp(u8::from(!is_caller), self.id)
    }

    /// For floor control and RTCP, both ways.
    pub fn of_control(&self) -> SrtpKey {
        self.srtp(Purpose::ClientServer.session(), self.id)
    }

    /// For XML (TS 33.180 annex F.1.4).
    pub fn of_xml(&self) -> Zeroizing<[u8; 16]> {
        Zeroizing::new(last(&kdf(&self.secret, 0x52, &self.id.to_be_bytes())))
    }

    pub fn srtp(&self, session: u8, bundle: u32) -> SrtpKey {
        let derive = |constant: u32| {
            let label = [&constant.to_be_bytes()[..], &[session], &bundle.to_be_bytes(), &self.rand].concat();
            mac(&self.secret, &[&*mac(&self.secret, &[&label]), &label])
        };
        let mut key = SrtpKey::default();
        key[..16].copy_from_slice(&derive(0x2ad0_1c64)[..16]);
        key[16..].copy_from_slice(&derive(0x39a2_c14b)[..12]);
        key
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
            && self.rand == other.rand
            && subtle::ConstantTimeEq::ct_eq(&self.secret[..], &other.secret).into()
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({:08x})", self.id)
    }
}
