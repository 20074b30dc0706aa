//! What a server keeps in place of a password.

use super::Algorithm;
use crate::syntax::Hex;

const MD5_BYTES: usize = 16;
const PAIR_BYTES: usize = MD5_BYTES + 32;

/// H(A1) of RFC 7616 §3.4.2 in MD5 and SHA-256: for the user name, and then for `name@realm`, which IMS clients send.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 2 * PAIR_BYTES]);

impl Secret {
    /// As the hex text that is stored.
    pub fn derive(user: &str, realm: &str, password: &str) -> String {
        let pair =
            |name: &str| Algorithm::ALL.map(|algorithm| algorithm.hash(&[name, realm, password]).to_owned()).concat();
        pair(user) + &pair(&format!("{user}@{realm}"))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut bytes = [0; 2 * PAIR_BYTES];
        for (byte, at) in bytes.iter_mut().zip((0..).step_by(2)) {
            *byte = u8::from_str_radix(text.get(at..at + 2)?, 16).ok()?;
        }
        (text.len() == 2 * bytes.len()).then_some(Self(bytes))
    }

    /// In constant time.
    pub fn matches(&self, other: &Self) -> bool {
        subtle::ConstantTimeEq::ct_eq(&self.0[..], &other.0[..]).into()
    }

    /// Enough to tell that a password has changed.
    pub fn fingerprint(&self) -> String {
        Hex::of(&self.0[MD5_BYTES..MD5_BYTES + 6]).to_owned()
    }

    pub(super) fn hash(&self, algorithm: Algorithm, has_realm: bool) -> Hex {
        let (md5, sha256) = self.0[usize::from(has_realm) * PAIR_BYTES..][..PAIR_BYTES].split_at(MD5_BYTES);
        Hex::of(if algorithm == Algorithm::Md5 { md5 } else { sha256 })
    }
}
