//! The client's side: answers a challenge, and signs later requests unasked.

use super::{Algorithm, Credentials, Fields};
use crate::syntax::quote;
use crate::{Entropy, Request, Response};

pub struct Signer {
    username: String,
    password: String,
    challenge: Option<Challenge>,
}

struct Challenge {
    header: &'static str,
    realm: String,
    nonce: String,
    opaque: Option<String>,
    algorithm: Algorithm,
    /// How often the nonce has been used, if the server offers `qop=auth`.
    count: Option<u32>,
}

impl Signer {
    pub fn new(username: &str, password: &str) -> Self {
        Self { username: username.to_owned(), password: password.to_owned(), challenge: None }
    }

    /// Takes the strongest challenge of a 401 or 407. Returns whether there was one.
    pub fn take_challenge(&mut self, response: &Response) -> bool {
        let (asked_in, header) = match response.status {
            401 => ("WWW-Authenticate", "Authorization"),
            407 => ("Proxy-Authenticate", "Proxy-Authorization"),
            _ => return false,
        };
        let challenges = response.headers.all(asked_in).filter_map(Fields::parse).filter_map(|fields| {
            let offers_auth = fields.get("qop").is_some_and(|list| list.split(',').any(|qop| qop.trim() == "auth"));
            Some(Challenge {
                header,
                realm: fields.get("realm")?.into(),
                nonce: fields.get("nonce")?.into(),
                opaque: fields.get("opaque").map(String::from),
                algorithm: fields.algorithm()?,
                count: offers_auth.then_some(0),
            })
        });
        self.challenge = challenges.max_by_key(|challenge| challenge.algorithm);
        self.challenge.is_some()
    }

    pub fn sign(&mut self, entropy: &mut Entropy, request: &mut Request) {
        let Some(Challenge { header, realm, nonce, opaque, algorithm, count }) = &mut self.challenge else { return };
        *count = count.map(|count| count.wrapping_add(1));
        let credentials = Credentials {
            username: self.username.as_str().into(),
            realm: realm.as_str().into(),
            nonce: nonce.as_str().into(),
            uri: request.uri.as_str().into(),
            algorithm: *algorithm,
            counted: count.map(|count| (format!("{count:08x}").into(), format!("{:016x}", entropy.token()).into())),
        };
        let [username, realm, nonce, uri] = [&self.username, realm, nonce, &request.uri].map(|text| quote(text));
        let response = &*credentials.response(request.method.name(), &self.password);
        let mut value = format!(
            "Digest username={username}, realm={realm}, nonce={nonce}, uri={uri}, response=\"{response}\", algorithm={}",
            algorithm.name()
        );
        if let Some((count, client_nonce)) = &credentials.counted {
            value += &format!(", qop=auth, nc={count}, cnonce=\"{client_nonce}\"");
        }
        if let Some(opaque) = opaque {
            value += &format!(", opaque={}", quote(opaque));
        }
        request.headers.set(header, value);
    }
}
