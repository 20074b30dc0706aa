//! Signatures that are checked against an identity (RFC 6507), on P-256.

use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::{FieldBytes, ProjectivePoint, Scalar};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::Error;
use crate::hash::sha256;

pub const POINT: usize = 65;
pub const SIGNATURE: usize = 64 + POINT;

/// The KSAK.
#[derive(ZeroizeOnDrop)]
pub struct MasterSecret(Scalar);

/// The KPAK.
#[derive(Clone, Copy)]
pub struct PublicKey(ProjectivePoint);

/// The SSK, with its PVT and their hash HS.
#[derive(Clone, ZeroizeOnDrop)]
pub struct SigningKey {
    secret: Scalar,
    token: [u8; POINT],
    hash: [u8; 32],
}

impl MasterSecret {
    pub fn new(bytes: &[u8; 32]) -> Self {
        Self(scalar(bytes))
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(ProjectivePoint::GENERATOR * self.0)
    }

    /// §5.1.1. `ephemeral` is secret, and is used for no other identity.
    pub fn signing_key(&self, identity: &[u8], ephemeral: &[u8; 32]) -> SigningKey {
        let v = Zeroizing::new(scalar(ephemeral));
        let token = write(ProjectivePoint::GENERATOR * *v);
        let hash = self.public_key().hash(identity, &token);
        SigningKey { secret: self.0 + scalar(&hash) * *v, token, hash }
    }
}

impl PublicKey {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        read(bytes).map(Self)
    }

    pub fn to_bytes(&self) -> [u8; POINT] {
        write(self.0)
    }

    /// §5.2.2.
    pub fn verify(&self, identity: &[u8], message: &[u8], signature: &[u8; SIGNATURE]) -> Result<(), Error> {
        let ([r, s], token) =
            ([0, 32].map(|start| std::array::from_fn(|place| signature[start + place])), &signature[64..]);
        let hash = self.hash(identity, token);
        let signer = read(token)? * scalar(&hash) + self.0;
        let point =
            (ProjectivePoint::GENERATOR * scalar(&sha256(&[&hash, &r, message])) + signer * scalar(&r)) * scalar(&s);
        if r != [0; 32] && write(point)[1..=32] == r { Ok(()) } else { Err(Error::Forged) }
    }

    fn hash(&self, identity: &[u8], token: &[u8]) -> [u8; 32] {
        sha256(&[&write(ProjectivePoint::GENERATOR), &self.to_bytes(), identity, token])
    }
}

impl SigningKey {
    /// Checks that the KMS has made it for this identity (§5.1.2).
    pub fn new(secret: &[u8], token: &[u8], identity: &[u8], kms: &PublicKey) -> Result<Self, Error> {
        let (secret, point) = (scalar(secret.try_into().or(Err(Error::WrongKeys))?), read(token)?);
        let key = Self { secret, token: write(point), hash: kms.hash(identity, token) };
        let is_sound = ProjectivePoint::GENERATOR * key.secret == point * scalar(&key.hash) + kms.0;
        if is_sound { Ok(key) } else { Err(Error::WrongKeys) }
    }

    pub fn secret(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.secret.to_bytes().into())
    }

    pub fn token(&self) -> [u8; POINT] {
        self.token
    }

    /// §5.2.1. `ephemeral` is secret, and is used for no other message.
    pub fn sign(&self, message: &[u8], ephemeral: &[u8; 32]) -> Result<[u8; SIGNATURE], Error> {
        let (j, mut signature) = (Zeroizing::new(scalar(ephemeral)), [0; SIGNATURE]);
        let r: [u8; 32] = (ProjectivePoint::GENERATOR * *j).to_affine().x().into();
        let divisor = Zeroizing::new(scalar(&sha256(&[&self.hash, &r, message])) + scalar(&r) * self.secret);
        let s = *j * divisor.invert().into_option().ok_or(Error::WrongKeys)?;
        signature.copy_from_slice(&[&r[..], &s.to_bytes(), &self.token].concat());
        Ok(signature)
    }
}

fn scalar(bytes: &[u8; 32]) -> Scalar {
    <Scalar as Reduce<FieldBytes>>::reduce(bytes.into())
}

fn read(bytes: &[u8]) -> Result<ProjectivePoint, Error> {
    let point = p256::PublicKey::from_sec1_bytes(bytes).ok().filter(|_| bytes.len() == POINT);
    Ok(point.ok_or(Error::OffCurve)?.to_projective())
}

fn write(point: ProjectivePoint) -> [u8; POINT] {
    let (point, mut bytes) = (point.to_affine(), [4; POINT]);
    bytes[1..=32].copy_from_slice(&point.x());
    bytes[33..].copy_from_slice(&point.y());
    bytes
}
