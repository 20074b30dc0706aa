//! The curve y² = x³ − 3x, and its pairing.

use subtle::{Choice, ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroize;

use super::POINT;
use super::comb::Element;
use super::field::{BYTES, Fp, Fp2, Scalar, read, thrice, write};
use crate::Error;

#[derive(Clone, Copy, Zeroize)]
pub(super) struct Affine {
    pub x: Fp,
    pub y: Fp,
}

/// x = X/Z and y = Y/Z.
#[derive(Clone, Copy)]
pub(super) struct Point([Fp; 3]);

impl Affine {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let coordinates = bytes.strip_prefix(&[4]).filter(|_| bytes.len() == POINT).ok_or(Error::OffCurve)?;
        let point @ Self { x, y } = Self { x: read(&coordinates[..BYTES]), y: read(&coordinates[BYTES..]) };
        let is_sound = y.square().ct_eq(&(x.square() * x - thrice(x))) & point.to_bytes().ct_eq(bytes);
        if is_sound.into() { Ok(point) } else { Err(Error::OffCurve) }
    }

    pub(super) fn to_bytes(self) -> [u8; POINT] {
        let mut bytes = [4; POINT];
        bytes[1..=BYTES].copy_from_slice(&write(&self.x));
        bytes[1 + BYTES..].copy_from_slice(&write(&self.y));
        bytes
    }

    /// The Tate-Lichtenbaum pairing (RFC 6508 §3.2). Its steps follow the group's order, which is public.
    pub(super) fn pair(self, other: &Self) -> Fp2 {
        let steps = (-Scalar::ONE).retrieve();
        // In Jacobian coordinates: x = X/Z² and y = Y/Z³.
        let (mut value, mut x, mut y, mut z) = (Fp2::NEUTRAL, self.x, self.y, Fp::ONE);
        for bit in (0..steps.bit_width_vartime() - 1).rev() {
            let (zz, yy) = (z.square(), y.square().double());
            let (slope, scaled_x) = (thrice((x - zz) * (x + zz)), (x * yy).double());
            z = (y * z).double();
            value = value.square().join(&Fp2(slope * (other.x * zz + x) - yy, other.y * z * zz));
            x = slope.square() - scaled_x.double();
            y = slope * (scaled_x - x) - yy.square().double();
            if steps.bit_vartime(bit) {
                let zz = z.square();
                let (run, rise) = (self.x * zz - x, self.y * zz * z - y);
                z *= run;
                value = value.join(&Fp2(rise * (other.x + self.x) - self.y * z, other.y * z));
                let squared = run.square();
                let (cubed, scaled_x) = (squared * run, x * squared);
                x = rise.square() - cubed - scaled_x.double();
                y = rise * (scaled_x - x) - y * cubed;
            }
        }
        value.square().square()
    }
}

impl Point {
    /// `None` for the point at infinity.
    pub(super) fn to_affine(self) -> Option<Affine> {
        let Self([x, y, z]) = self;
        let inverse = z.invert().into_option()?;
        Some(Affine { x: x * inverse, y: y * inverse })
    }
}

impl From<Affine> for Point {
    fn from(Affine { x, y }: Affine) -> Self {
        Self([x, y, Fp::ONE])
    }
}

impl Element for Point {
    const NEUTRAL: Self = Self([Fp::ZERO, Fp::ONE, Fp::ZERO]);

    /// The addition law of Renes, Costello and Batina (2016), which is complete in the subgroup of odd order.
    fn join(&self, other: &Self) -> Self {
        let ([x1, y1, z1], [x2, y2, z2]) = (self.0, other.0);
        let (xx, yy, zz) = (x1 * x2, y1 * y2, z1 * z2);
        let xy = (x1 + y1) * (x2 + y2) - xx - yy;
        let yz = (y1 + z1) * (y2 + z2) - yy - zz;
        let xz = thrice((x1 + z1) * (x2 + z2) - xx - zz);
        let (sum, difference) = (thrice(xx + thrice(zz)), thrice(xx - zz));
        Self([xy * (yy + xz) + yz * sum, (yy - xz) * (yy + xz) - difference * sum, yz * (yy - xz) + xy * difference])
    }
}

impl ConditionallySelectable for Point {
    fn conditional_select(one: &Self, other: &Self, choice: Choice) -> Self {
        Self([0, 1, 2].map(|place| Fp::conditional_select(&one.0[place], &other.0[place], choice)))
    }
}
