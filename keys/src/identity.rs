//! A KMS's public keys, and the secret keys that it gives one identity for each period (TS 33.180 §5.1.3).

use std::fmt;
use std::sync::Arc;

use crate::hash::{mac, sha256};
use crate::{Error, eccsi, sakke};

/// From 1900 to 1970.
pub(crate) const NTP_EPOCH: i64 = 2_208_988_800;

/// What ECCSI and SAKKE know an identity by, in one period.
pub type Uid = [u8; 32];

#[derive(Clone)]
pub struct Certificate {
    pub kms_uri: String,
    /// The seconds for which a key set holds. It is not 0.
    pub period: u64,
    pub offset: u64,
    pub encryption: Arc<sakke::PublicKey>,
    pub authentication: eccsi::PublicKey,
}

#[derive(Clone)]
pub struct KeySet {
    /// The number of its period.
    pub period: u64,
    pub receiving: sakke::ReceiverKey,
    pub signing: eccsi::SigningKey,
}

#[derive(Clone)]
pub struct Identity {
    pub certificate: Certificate,
    pub uri: String,
    pub sets: Vec<KeySet>,
}

/// Annex F.2.1.
pub fn uid(uri: &str, kms_uri: &str, period: u64, offset: u64, number: u64) -> Uid {
    let numbers = [period, offset, number]
        .map(|number| number.to_be_bytes()[(number.leading_zeros() as usize / 8).min(7)..].to_vec());
    let values =
        ["MIKEY-SAKKE-UID", uri, kms_uri].map(str::as_bytes).into_iter().chain(numbers.iter().map(Vec::as_slice));
    sha256(&[&[0], &Vec::from_iter(values.flat_map(|value| [value, &(value.len() as u16).to_be_bytes()].concat()))])
}

impl Certificate {
    pub fn new(
        kms_uri: &str,
        period: u64,
        offset: u64,
        encryption: &[u8],
        authentication: &[u8],
    ) -> Result<Self, Error> {
        if !(1..=u32::MAX.into()).contains(&period) || offset >= period {
            return Err(Error::WrongKeys);
        }
        let (encryption, authentication) =
            (sakke::PublicKey::parse(encryption)?.into(), eccsi::PublicKey::parse(authentication)?);
        Ok(Self { kms_uri: kms_uri.into(), period, offset, encryption, authentication })
    }

    pub fn period_at(&self, time: i64) -> u64 {
        (time.saturating_add(NTP_EPOCH).max(0) as u64).saturating_sub(self.offset) / self.period
    }

    pub fn start_of(&self, period: u64) -> i64 {
        (period.saturating_mul(self.period).saturating_add(self.offset).min(1 << 37)) as i64 - NTP_EPOCH
    }

    pub fn uid(&self, uri: &str, period: u64) -> Uid {
        uid(uri, &self.kms_uri, self.period, self.offset, period)
    }

    /// Checks that this KMS has made the three keys for this identity and period. That takes some 30 ms.
    pub fn key_set(&self, uri: &str, period: u64, [receiving, signing, token]: [&[u8]; 3]) -> Result<KeySet, Error> {
        let (uid, receiving) = (self.uid(uri, period), sakke::ReceiverKey::parse(receiving)?);
        let signing = eccsi::SigningKey::new(signing, token, &uid, &self.authentication)?;
        if receiving.belongs_to(&uid, &self.encryption) {
            Ok(KeySet { period, receiving, signing })
        } else {
            Err(Error::WrongKeys)
        }
    }

    pub fn verify(
        &self,
        uri: &str,
        time: i64,
        message: &[u8],
        signature: &[u8; eccsi::SIGNATURE],
    ) -> Result<(), Error> {
        self.authentication.verify(&self.uid(uri, self.period_at(time)), message, signature)
    }
}

impl Identity {
    pub fn set_at(&self, time: i64) -> Result<&KeySet, Error> {
        self.sets.iter().find(|set| set.period == self.certificate.period_at(time)).ok_or(Error::NoKeys)
    }

    pub fn sign(&self, time: i64, message: &[u8]) -> Result<[u8; eccsi::SIGNATURE], Error> {
        let signing = &self.set_at(time)?.signing;
        signing.sign(message, &mac(&*signing.secret(), &[message]))
    }
}

/// Its keys follow from these.
impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        let describe = |it: &Self| {
            (
                it.certificate.authentication.to_bytes(),
                Vec::from_iter(it.sets.iter().map(|set| it.certificate.uid(&it.uri, set.period))),
            )
        };
        describe(self) == describe(other)
    }
}

impl Eq for Identity {}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.uri)
    }
}
