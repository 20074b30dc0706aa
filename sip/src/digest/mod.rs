//! Digest authentication (RFC 3261 §22, RFC 8760).

mod secret;
mod signer;
mod verifier;

use std::borrow::Cow;

use md5::{Digest, Md5};

pub use secret::Secret;
pub use signer::Signer;
pub use verifier::{Claim, SpentNonces, Verifier};

use crate::syntax::{Hex, span, split_list, unquote};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    Md5,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Self; 2] = [Self::Md5, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    /// The hash of the pieces joined by colons, in hex.
    fn hash(self, pieces: &[&str]) -> Hex {
        let text = pieces.join(":");
        match self {
            Self::Md5 => Hex::of(&Md5::digest(text)),
            Self::Sha256 => Hex::of(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref()),
        }
    }
}

/// The `name=value` list of a Digest challenge or of credentials.
struct Fields<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Fields<'a> {
    fn parse(header: &'a str) -> Option<Self> {
        let (_, list) = header.split_once([' ', '\t']).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Digest"))?;
        let fields = split_list(list).filter_map(|field| {
            let (name, rest) = span(field, |byte| byte != b'=');
            Some((name, rest.strip_prefix('=')?))
        });
        let mut all = Vec::with_capacity(12);
        all.extend(fields.map(|(name, value)| (name.trim_ascii(), value.trim_ascii())));
        Some(Self(all))
    }

    #[inline]
    fn get(&self, name: &str) -> Option<Cow<'a, str>> {
        self.0.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| unquote(value))
    }

    fn algorithm(&self) -> Option<Algorithm> {
        self.get("algorithm").map_or(Some(Algorithm::Md5), |name| Algorithm::from_name(&name))
    }
}

/// What a digest covers, apart from the method and the password.
#[derive(Debug)]
struct Credentials<'a> {
    username: Cow<'a, str>,
    realm: Cow<'a, str>,
    nonce: Cow<'a, str>,
    uri: Cow<'a, str>,
    algorithm: Algorithm,
    /// `nc` and `cnonce`, with `qop=auth`.
    counted: Option<(Cow<'a, str>, Cow<'a, str>)>,
}

impl Credentials<'_> {
    /// RFC 7616 §3.4.1.
    fn response(&self, method: &str, password: &str) -> Hex {
        self.response_with(method, &self.algorithm.hash(&[&self.username, &self.realm, password]))
    }

    /// `secret` is H(A1).
    fn response_with(&self, method: &str, secret: &str) -> Hex {
        let request = self.algorithm.hash(&[method, &self.uri]);
        match &self.counted {
            Some((count, client_nonce)) => {
                self.algorithm.hash(&[secret, &self.nonce, count, client_nonce, "auth", &request])
            }
            None => self.algorithm.hash(&[secret, &self.nonce, &request]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_7616_holds_for_both_algorithms() {
        let expected =
            ["8ca523f5e9506fed4657c9700eebdbec", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"];
        for (algorithm, expected) in Algorithm::ALL.into_iter().zip(expected) {
            let credentials = Credentials {
                username: "Mufasa".into(),
                realm: "http-auth@example.org".into(),
                nonce: "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v".into(),
                uri: "/dir/index.html".into(),
                algorithm,
                counted: Some(("00000001".into(), "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ".into())),
            };
            assert_eq!(&*credentials.response("GET", "Circle of Life"), expected);
        }
    }
}
