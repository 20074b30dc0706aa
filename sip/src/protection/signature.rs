//! The body that signs a message's other XML bodies (TS 24.379 §6.6.3; TS 33.180 §9.3.5).

use std::fmt::Write;

use base64::prelude::*;
use quick_xml::escape::escape;
use ring::digest::{SHA256, digest};
use ring::hmac;

use super::XmlKey;
use super::encryption::base64;
use crate::body::multipart::Piece;
use crate::body::xml::{self, Node};

pub(super) const TYPE: &str = "application/vnd.3gpp.mcptt-signed+xml";
pub(super) const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
/// One for each XML body is the most that a peer needs.
const MAX_SIGNATURES: usize = 16;

impl XmlKey {
    fn mac_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &*self.secret)
    }
}

/// Each piece has an ID. What is signed is written in canonical form.
pub(super) fn sign<'a>(key: &XmlKey, pieces: impl Iterator<Item = &'a Piece>) -> String {
    let mut signed = format!(
        "<SignedInfo xmlns=\"{DSIG}\">\
         <CanonicalizationMethod Algorithm=\"http://www.w3.org/TR/2001/REC-xml-c14n-20010315\"></CanonicalizationMethod>\
         <SignatureMethod Algorithm=\"http://www.w3.org/2001/04/xmldsig-more#hmac-sha256\"></SignatureMethod>"
    );
    for Piece { id, body, .. } in pieces {
        let _ = write!(
            signed,
            "<Reference URI=\"cid:{}\"><DigestMethod Algorithm=\"http://www.w3.org/2001/04/xmlenc#sha256\"></DigestMethod>\
             <DigestValue>{}</DigestValue></Reference>",
            escape(id.as_deref().unwrap_or_default()),
            BASE64_STANDARD.encode(digest(&SHA256, body))
        );
    }
    signed += "</SignedInfo>";
    let (value, name) = (BASE64_STANDARD.encode(hmac::sign(&key.mac_key(), signed.as_bytes())), key.name());
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?><signatures><Signature xmlns=\"{DSIG}\">{signed}\
         <SignatureValue>{value}</SignatureValue><KeyInfo><KeyName>{name}</KeyName></KeyInfo></Signature></signatures>"
    )
}

/// Whether every piece is signed under this key. The algorithms that the body names are not looked at: only ours fit.
pub(super) fn verify<'a>(key: &XmlKey, body: &[u8], mut pieces: impl Iterator<Item = &'a Piece>) -> bool {
    let Ok(document) = xml::parse(body) else { return false };
    let mut digests = Vec::new();
    for signature in xml::elements(document.root(), "Signature").take(MAX_SIGNATURES) {
        let value = xml::text(signature, "SignatureValue").and_then(|text| base64(&text));
        let Some((signed, value)) = xml::elements(signature, "SignedInfo").next().zip(value) else { return false };
        let mut canonical = String::new();
        write_canonical(signed, None, &mut canonical);
        if hmac::verify(&key.mac_key(), canonical.as_bytes(), &value).is_ok() {
            let read = |reference: Node| {
                Some((
                    reference.attribute("URI")?.strip_prefix("cid:")?.to_owned(),
                    base64(&xml::text(reference, "DigestValue")?)?,
                ))
            };
            digests.extend(xml::elements(signed, "Reference").filter_map(read));
        }
    }
    pieces.all(|piece| {
        digests.contains(&(piece.id.clone().unwrap_or_default(), digest(&SHA256, &piece.body).as_ref().to_vec()))
    })
}

/// Canonical XML 1.0, as far as a SignedInfo needs it: its attributes have no namespace.
fn write_canonical(node: Node, parent: Option<Node>, out: &mut String) {
    let plain = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('\r', "&#xD;");
    if !node.is_element() {
        return out.extend(node.text().filter(|_| node.is_text()).map(|text| plain(text).replace('>', "&gt;")));
    }
    let name = node.document().input_text()[node.range()]
        .split(['<', '>', '/', ' ', '\t', '\r', '\n'])
        .nth(1)
        .unwrap_or_default();
    let is_new = |namespace: &&roxmltree::Namespace| {
        parent.is_none_or(|parent| parent.lookup_namespace_uri(namespace.name()) != Some(namespace.uri()))
    };
    let mut namespaces = Vec::from_iter(node.namespaces().filter(is_new).map(|it| (it.name(), it.uri())));
    let mut attributes = Vec::from_iter(node.attributes().map(|it| (it.name().to_owned(), it.value())));
    namespaces.sort();
    attributes.sort();
    let declared =
        namespaces.into_iter().map(|(prefix, uri)| (prefix.map_or("xmlns".into(), |it| format!("xmlns:{it}")), uri));
    let _ = write!(out, "<{name}");
    for (name, value) in declared.chain(attributes) {
        let _ = write!(out, " {name}=\"{}\"", plain(value).replace('"', "&quot;"));
    }
    out.push('>');
    node.children().for_each(|child| write_canonical(child, Some(node), out));
    let _ = write!(out, "</{name}>");
}
