//! XML under a client-server key (TS 24.379 §6.6). The agent applies it, so the application sees only plain bodies.

mod encryption;
mod keyring;
mod signature;

use base64::prelude::*;
use bytes::Bytes;
use zeroize::Zeroizing;

pub use keyring::{Holder, Keyring};

use crate::body::MIKEY;
use crate::body::multipart::{self, Piece};
use crate::mcptt::Warning;
use crate::syntax::Params;
use crate::{Entropy, Headers, Message, Request};

#[derive(Clone)]
pub struct XmlKey {
    pub id: u32,
    pub secret: Zeroizing<[u8; 16]>,
}

impl XmlKey {
    fn name(&self) -> String {
        BASE64_STANDARD.encode(self.id.to_be_bytes())
    }

    /// Encrypts and signs the XML bodies, if there are any.
    pub fn protect(&self, entropy: &mut Entropy, headers: &mut Headers, body: &mut Bytes) {
        let mut pieces = pieces(headers, body);
        if !pieces.iter().any(is_xml) {
            return;
        }
        for (piece, number) in pieces.iter_mut().filter(|piece| is_xml(piece)).zip(1..) {
            piece.id.get_or_insert_with(|| format!("xml{number}@talkburst.invalid"));
            encryption::encrypt(self, entropy, &piece.body).into_iter().for_each(|text| piece.body = text.into());
        }
        let signed = signature::sign(self, pieces.iter().filter(|piece| is_xml(piece)));
        pieces.push(Piece { content_type: signature::TYPE.into(), id: None, body: signed.into() });
        set_pieces(headers, body, &pieces);
    }
}

/// Checks and decrypts a message that is signed, and returns the place of its key.
pub fn open(keys: &[&XmlKey], headers: &mut Headers, body: &mut Bytes) -> Result<Option<usize>, Warning> {
    if !mentions(body, signature::TYPE) {
        return Ok(None);
    }
    let mut pieces = pieces(headers, body);
    let Some(place) = pieces.iter().position(|piece| has_type(piece, signature::TYPE)) else { return Ok(None) };
    let signed = pieces.remove(place).body;
    let named = Vec::from_iter(keys.iter().enumerate().filter(|(_, key)| mentions(&signed, &key.name())));
    let fits =
        |(_, key): &&(usize, &&XmlKey)| signature::verify(key, &signed, pieces.iter().filter(|piece| is_xml(piece)));
    let &(place, key) = named.iter().find(fits).ok_or(if named.is_empty() {
        Warning::UNDECRYPTABLE
    } else {
        Warning::BAD_SIGNATURE
    })?;
    for piece in pieces.iter_mut().filter(|piece| is_xml(piece)) {
        piece.body = encryption::decrypt(&[key], &piece.body).ok_or(Warning::UNDECRYPTABLE)?.into();
    }
    set_pieces(headers, body, &pieces);
    Ok(Some(place))
}

/// The radio's own REGISTER, in a core's (TS 24.229 §5.4.1.7A).
pub fn embedded(request: &Request) -> Option<Request> {
    match Message::parse(request.part_where("message/sip", &|part| !part.starts_with(b"SIP/"))?) {
        Ok(Message::Request(embedded)) => Some(embedded),
        _ => None,
    }
}

/// The MIKEY message that carries a client-server key. Some radios send it in base64.
pub fn upload(request: &Request) -> Option<Vec<u8>> {
    let embedded = embedded(request);
    let body = embedded.as_ref().unwrap_or(request).part(MIKEY)?;
    Some(str::from_utf8(body).ok().and_then(encryption::base64).unwrap_or_else(|| body.into()))
}

pub fn mentions(bytes: &[u8], text: &str) -> bool {
    memchr::memmem::find(bytes, text.as_bytes()).is_some()
}

fn pieces(headers: &Headers, body: &[u8]) -> Vec<Piece> {
    headers.get("Content-Type").map(|it| multipart::pieces(it, headers.get("Content-ID"), body)).unwrap_or_default()
}

fn set_pieces(headers: &mut Headers, body: &mut Bytes, pieces: &[Piece]) {
    let parts = pieces.iter().map(|piece| (&*piece.content_type, piece.id.as_deref(), &*piece.body));
    if let Some((content_type, joined)) = multipart::assemble(parts) {
        headers.remove("Content-ID");
        headers.set("Content-Type", content_type);
        *body = joined;
    }
}

fn has_type(piece: &Piece, wanted: &str) -> bool {
    Params::split(&piece.content_type).0.eq_ignore_ascii_case(wanted)
}

/// Apart from what an IMS core adds.
fn is_xml(piece: &Piece) -> bool {
    Params::split(&piece.content_type).0.to_ascii_lowercase().ends_with("+xml")
        && !has_type(piece, "application/3gpp-ims+xml")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Method;
    use crate::body::{Info, ResourceList};

    #[test]
    fn names_are_hidden_and_come_back_and_no_altered_byte_of_xml_passes() {
        let [key, other] = [1, 2].map(|id| XmlKey { id, secret: [id as u8; 16].into() });
        let info =
            Info { request_uri: Some("sip:ann@x".into()), user_alias: Some("Änn & <co>".into()), ..Info::default() };
        let list = ResourceList(vec!["sip:ben@x?a=\"&'".into()]);
        let mut sent = Request::new(Method::Message, "sip:x").with_parts(&[info.to_part(), list.to_part()]);
        key.protect(&mut Entropy::new([0; 32]), &mut sent.headers, &mut sent.body);
        assert!(["sip:ann", "sip:ben", "Änn"].iter().all(|name| !mentions(&sent.body, name)));
        let opened = |keys: &[&XmlKey], mut request: Request| {
            open(keys, &mut request.headers, &mut request.body).map(|place| (place, request))
        };
        let (place, request) = opened(&[&other, &key], sent.clone()).unwrap();
        assert_eq!((place, Info::parse(request.part(Info::TYPE))), (Some(1), Ok(info)));
        assert_eq!(ResourceList::parse(request.part(ResourceList::TYPE)), Ok(list));
        assert_eq!(opened(&[&other], sent.clone()), Err(Warning::UNDECRYPTABLE));
        let part = sent.part(Info::TYPE).unwrap();
        let start = memchr::memmem::find(&sent.body, part).unwrap();
        for place in start..start + part.len() {
            let mut body = sent.body.to_vec();
            body[place] ^= 1;
            assert_eq!(opened(&[&key], Request { body: body.into(), ..sent.clone() }), Err(Warning::BAD_SIGNATURE));
        }
    }
}
