//! Keys in SDP (RFC 4568).

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use crate::Entropy;
use crate::Purpose;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    AeadAes128Gcm,
    AesCm128HmacSha1_80,
}

impl Suite {
    /// Best first.
    pub const ALL: [Self; 2] = [Self::AeadAes128Gcm, Self::AesCm128HmacSha1_80];

    pub fn name(self) -> &'static str {
        match self {
            Self::AeadAes128Gcm => "AEAD_AES_128_GCM",
            Self::AesCm128HmacSha1_80 => "AES_CM_128_HMAC_SHA1_80",
        }
    }

    fn key_and_salt_len(self) -> usize {
        match self {
            Self::AeadAes128Gcm => 28,
            Self::AesCm128HmacSha1_80 => 30,
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Crypto {
    pub(super) tag: u32,
    pub suite: Suite,
    key_and_salt: zeroize::Zeroizing<Vec<u8>>,
}

impl Crypto {
    /// `origin` and `line` say which session and which of its media lines it is for.
    pub(super) fn generate(entropy: &mut Entropy, (origin, line): (u32, &str), tag: u32, suite: Suite) -> Self {
        let supplied = entropy
            .supplied(Purpose::Key, format_args!("{origin} {line} {}", suite.name()))
            .and_then(|line| Self::parse(&line));
        Self {
            tag,
            suite,
            key_and_salt: supplied
                .map_or_else(|| entropy.key()[..suite.key_and_salt_len()].to_vec().into(), |it| it.key_and_salt),
        }
    }

    /// `None` also for a line that asks for an MKI, several keys, or weaker protection.
    pub(super) fn parse(value: &str) -> Option<Self> {
        let mut words = value.split_ascii_whitespace();
        let (tag, suite, key) = (words.next()?.parse().ok()?, words.next()?, words.next()?);
        let suite = Suite::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(suite))?;
        let key = key.strip_prefix("inline:").filter(|key| !key.contains([':', ';']))?.split('|').next()?;
        let key_and_salt = STANDARD_NO_PAD.decode(key.trim_end_matches('=')).ok().map(zeroize::Zeroizing::new)?;
        let harmless = words.all(|parameter| parameter.starts_with("WSH=") || parameter.starts_with('-'));
        (harmless && key_and_salt.len() == suite.key_and_salt_len()).then_some(Self { tag, suite, key_and_salt })
    }

    pub fn key_and_salt(&self) -> &[u8] {
        &self.key_and_salt
    }

    pub fn attribute(&self) -> String {
        format!("crypto:{} {} inline:{}", self.tag, self.suite.name(), STANDARD.encode(&self.key_and_salt))
    }
}

impl fmt::Debug for Crypto {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Crypto({} {})", self.tag, self.suite.name())
    }
}
