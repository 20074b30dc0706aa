//! Internal to Talkburst: the keys of 3GPP TS 33.180.
//!
//! No branch and no memory address depends on a secret. Times are in seconds since 1970.

pub mod eccsi;
mod freshness;
mod hash;
mod identity;
mod key;
mod kms;
mod mikey;
pub mod sakke;

pub use freshness::Freshness;
pub use identity::{Certificate, Identity, KeySet, Uid, uid};
pub use key::{Key, Purpose, SrtpKey};
pub use kms::Kms;
pub use mikey::{Letter, Opened, time_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the MIKEY message is malformed")]
    Malformed,
    #[error("a point is not on its curve")]
    OffCurve,
    #[error("the signature is wrong")]
    Forged,
    #[error("the key does not decrypt")]
    Undecryptable,
    #[error("there are no identity keys for the receiver and time of the MIKEY message")]
    NoKeys,
    #[error("the keys do not belong to this identity and KMS")]
    WrongKeys,
    #[error("the MIKEY message has another sender or purpose than it should")]
    Misplaced,
    #[error("the MIKEY message is over 5 minutes from now; check the clocks")]
    Stale,
    #[error("the MIKEY message has been received before")]
    Replayed,
}
