//! Encrypts a key of 16 bytes to an identity (RFC 6508). An identity has up to 128 bytes.

mod comb;
mod curve;
mod field;

use std::sync::{LazyLock, OnceLock};

use subtle::ConstantTimeEq;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::Error;
use crate::hash::{last, sha256};
use comb::{Comb, Element};
use curve::{Affine, Point};
use field::{BASE_X, BASE_Y, BYTES, Fp2, G, Scalar, read};

pub const POINT: usize = 1 + 2 * BYTES;
pub const ENCAPSULATED: usize = POINT + 16;

static BASE: LazyLock<Comb<Point>> = LazyLock::new(|| Comb::of(Affine { x: BASE_X, y: BASE_Y }.into()));
static POWERS: LazyLock<Comb<Fp2>> = LazyLock::new(|| Comb::of(G));

/// z.
#[derive(ZeroizeOnDrop)]
pub struct MasterSecret(Scalar);

/// Z.
pub struct PublicKey {
    point: Affine,
    multiples: OnceLock<Comb<Point>>,
}

/// The RSK.
#[derive(Clone, ZeroizeOnDrop)]
pub struct ReceiverKey(Affine);

impl MasterSecret {
    /// From up to 128 bytes.
    pub fn new(bytes: &[u8]) -> Self {
        Self(read(bytes))
    }

    pub fn public_key(&self) -> Result<PublicKey, Error> {
        Ok(PublicKey { point: BASE.times(&self.0).to_affine().ok_or(Error::WrongKeys)?, multiples: OnceLock::new() })
    }

    /// §6.1.1.
    pub fn receiver_key(&self, identity: &[u8]) -> Result<ReceiverKey, Error> {
        let inverse = Zeroizing::new((self.0 + read(identity)).invert().into_option().ok_or(Error::WrongKeys)?);
        BASE.times(&inverse).to_affine().map(ReceiverKey).ok_or(Error::WrongKeys)
    }

    /// The same bytes as from the public key, in half the time.
    pub fn encapsulate(&self, key: &[u8; 16], identity: &[u8]) -> Result<[u8; ENCAPSULATED], Error> {
        encapsulate(key, identity, |r| BASE.times(&Zeroizing::new(*r * (self.0 + read(identity)))))
    }
}

impl PublicKey {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Ok(Self { point: Affine::parse(bytes)?, multiples: OnceLock::new() })
    }

    pub fn to_bytes(&self) -> [u8; POINT] {
        self.point.to_bytes()
    }

    /// §6.2.1.
    pub fn encapsulate(&self, key: &[u8; 16], identity: &[u8]) -> Result<[u8; ENCAPSULATED], Error> {
        encapsulate(key, identity, |r| self.hint(r, identity))
    }

    /// [r]([b]P + Z).
    fn hint(&self, r: &Scalar, identity: &[u8]) -> Point {
        let multiples = self.multiples.get_or_init(|| Comb::of(self.point.into()));
        BASE.times(&Zeroizing::new(*r * read(identity))).join(&multiples.times(r))
    }
}

impl ReceiverKey {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Affine::parse(bytes).map(Self)
    }

    pub fn to_bytes(&self) -> Zeroizing<[u8; POINT]> {
        Zeroizing::new(self.0.to_bytes())
    }

    /// §6.1.2.
    pub fn belongs_to(&self, identity: &[u8], kms: &PublicKey) -> bool {
        let public = BASE.times(&read(identity)).join(&kms.point.into()).to_affine();
        public.and_then(|public| public.pair(&self.0).to_bytes()) == G.to_bytes()
    }

    /// §6.2.2.
    pub fn decapsulate(&self, data: &[u8], identity: &[u8], kms: &PublicKey) -> Result<Zeroizing<[u8; 16]>, Error> {
        let (hint, masked) = data.split_last_chunk().filter(|_| data.len() == ENCAPSULATED).ok_or(Error::Malformed)?;
        let key = mask(masked, Affine::parse(hint)?.pair(&self.0)).ok_or(Error::Undecryptable)?;
        let expected = kms.hint(&exponent(&key, identity), identity).to_affine().ok_or(Error::Undecryptable)?;
        if expected.to_bytes().ct_eq(hint).into() { Ok(key) } else { Err(Error::Undecryptable) }
    }
}

fn encapsulate(
    key: &[u8; 16],
    identity: &[u8],
    hint: impl FnOnce(&Scalar) -> Point,
) -> Result<[u8; ENCAPSULATED], Error> {
    let (r, mut data) = (exponent(key, identity), [0; ENCAPSULATED]);
    data[..POINT].copy_from_slice(&hint(&r).to_affine().ok_or(Error::WrongKeys)?.to_bytes());
    data[POINT..].copy_from_slice(&*mask(key, POWERS.times(&r)).ok_or(Error::WrongKeys)?);
    Ok(data)
}

fn exponent(key: &[u8; 16], identity: &[u8]) -> Zeroizing<Scalar> {
    Zeroizing::new(read(hash_blocks::<4>(&[key, identity]).as_flattened()))
}

fn mask(key: &[u8; 16], shared: Fp2) -> Option<Zeroizing<[u8; 16]>> {
    let mut masked = Zeroizing::new(last::<16>(&hash_blocks::<1>(&[&*Zeroizing::new(shared.to_bytes()?)])[0]));
    masked.iter_mut().zip(key).for_each(|(mask, byte)| *mask ^= byte);
    Some(masked)
}

/// §5.1, before its reduction.
fn hash_blocks<const N: usize>(parts: &[&[u8]]) -> Zeroizing<[[u8; 32]; N]> {
    let (digest, mut chain) = (Zeroizing::new(sha256(parts)), [0; 32]);
    Zeroizing::new(std::array::from_fn(|_| {
        chain = sha256(&[&chain]);
        sha256(&[&chain, &*digest])
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pairing_of_the_base_point_is_g_and_its_order_is_q() {
        let base = Affine { x: BASE_X, y: BASE_Y };
        assert_eq!(base.pair(&base).to_bytes(), G.to_bytes());
        assert!(BASE.times(&-Scalar::ONE).join(&base.into()).to_affine().is_none());
    }

    #[test]
    fn a_point_off_the_curve_or_of_small_order_is_refused() {
        let master = MasterSecret::new(&[7; 32]);
        let (kms, key) = (master.public_key().unwrap(), master.receiver_key(b"bob").unwrap());
        let mut data = kms.encapsulate(&[1; 16], b"bob").unwrap();
        assert_eq!(*key.decapsulate(&data, b"bob", &kms).unwrap(), [1; 16]);
        data[200] ^= 1;
        assert_eq!(key.decapsulate(&data, b"bob", &kms), Err(Error::OffCurve));
        data[1..POINT].fill(0);
        assert_eq!(key.decapsulate(&data, b"bob", &kms), Err(Error::Undecryptable));
    }
}
