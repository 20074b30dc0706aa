//! Encrypts the sensitive elements and attributes of one XML body (TS 24.379 §6.6.2; TS 33.180 §9.3.4).

use std::ops::Range;

use base64::prelude::*;
use quick_xml::escape::escape;
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::{XmlKey, signature::DSIG};
use crate::Entropy;
use crate::body::xml::{self, Node};

const XMLENC: &str = "http://www.w3.org/2001/04/xmlenc#";
/// What an encrypted URI ends with (TS 23.003 §26.2).
const URI_END: &str = ";alg=128-aes-gcm@mc1-encrypted.3gppnetwork.org";
const URI_ATTRIBUTES: &[&str] = &["uri", "entity", "group", "into", "functionalAliasID", "sel", "id"];
/// The wrappers in the elements that can have `type="Encrypted"`.
const WRAPPERS: &[&str] = &["mcpttURI", "mcpttString", "threebytes"];
/// Ours, which name users and groups.
const EXTENSIONS: &[&str] = &["user-alias", "group-alias", "report", "emergency-group", "peril-group", "added-group"];

type Edits = Vec<(Range<usize>, String)>;

impl XmlKey {
    /// The IV, and the ciphertext with its tag.
    fn seal(&self, entropy: &mut Entropy, text: &str) -> ([u8; 12], Vec<u8>) {
        let (iv, mut sealed) =
            (*entropy.key().first_chunk().expect("a key is longer than an IV"), text.as_bytes().to_vec());
        self.cipher()
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(iv), Aad::empty(), &mut sealed)
            .expect("a body is far below GCM's limit");
        (iv, sealed)
    }

    fn open(&self, iv: &[u8], sealed: &[u8]) -> Option<String> {
        let (nonce, mut sealed) = (Nonce::try_assume_unique_for_key(iv).ok()?, sealed.to_vec());
        String::from_utf8(self.cipher().open_in_place(nonce, Aad::empty(), &mut sealed).ok()?.to_vec()).ok()
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &*self.secret).expect("the key has 128 bits"))
    }
}

/// `None` if it is no XML.
pub(super) fn encrypt(key: &XmlKey, entropy: &mut Entropy, body: &[u8]) -> Option<String> {
    let (document, mut edits) = (xml::parse(body).ok()?, Edits::new());
    let (text, mut covered) = (document.input_text(), 0);
    for node in document.descendants().filter(Node::is_element) {
        if node.range().start < covered {
            continue;
        }
        for attribute in node.attributes().filter(|it| URI_ATTRIBUTES.contains(&it.name()) && it.value().contains(':'))
        {
            let (iv, sealed) = key.seal(entropy, attribute.value());
            let [sealed, iv, id] = [&sealed[..], &iv, &key.id.to_be_bytes()].map(|bytes| BASE64_URL_SAFE.encode(bytes));
            edits.push((attribute.range_value(), format!("sip:{sealed};iv={iv};key-id={id}{URI_END}")));
        }
        let is_wrapped = node.first_element_child().is_some_and(|child| WRAPPERS.contains(&child.tag_name().name()));
        if let Some((first, last)) = node
            .first_child()
            .zip(node.last_child())
            .filter(|_| is_wrapped || EXTENSIONS.contains(&node.tag_name().name()))
        {
            let content = first.range().start..text[..node.range().end].rfind('<').unwrap_or(last.range().end);
            let (iv, sealed) = key.seal(entropy, &text[content.clone()]);
            let data = format!(
                "<EncryptedData xmlns=\"{XMLENC}\" Type=\"{XMLENC}Content\">\
                 <EncryptionMethod Algorithm=\"http://www.w3.org/2009/xmlenc11#aes128-gcm\"/>\
                 <KeyInfo xmlns=\"{DSIG}\"><KeyName>{}</KeyName></KeyInfo>\
                 <CipherData><CipherValue>{}</CipherValue></CipherData></EncryptedData>",
                key.name(),
                BASE64_STANDARD.encode([&iv[..], &sealed].concat())
            );
            covered = content.end;
            let added = is_wrapped.then(|| (content.start - 1..content.start - 1, " type=\"Encrypted\"".into()));
            edits.extend(retype(node, "Encrypted").or(added).into_iter().chain([(content, data)]));
        }
    }
    Some(apply(text, edits))
}

/// A location under another key is for other radios, and stays as it is. `None` if anything else does not open.
pub(super) fn decrypt(keys: &[&XmlKey], body: &[u8]) -> Option<String> {
    let (document, mut edits) = (xml::parse(body).ok()?, Edits::new());
    let is_location = document.root_element().has_tag_name("location-info");
    for node in document.descendants() {
        for (attribute, uri) in node.attributes().filter_map(|it| Some((it, it.value().strip_suffix(URI_END)?))) {
            let (sealed, parameters) = crate::syntax::Params::split(uri.strip_prefix("sip:")?);
            let bytes = |text: &str| BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok();
            let (iv, sealed) = (bytes(parameters.get("iv")?)?, bytes(sealed)?);
            edits.push((attribute.range_value(), escape(keys.iter().find_map(|key| key.open(&iv, &sealed))?).into()));
        }
        if node.has_tag_name((XMLENC, "EncryptedData")) {
            let name = xml::text(node, "KeyName");
            let Some(key) = keys.iter().find(|key| name == Some(key.name())) else {
                is_location.then_some(())?;
                continue;
            };
            let value = base64(&xml::text(node, "CipherValue")?)?;
            let (iv, sealed) = value.split_at_checked(12)?;
            edits.extend(retype(node.parent()?, "Normal").into_iter().chain([(node.range(), key.open(iv, sealed)?)]));
        }
    }
    Some(apply(document.input_text(), edits))
}

/// XML lets it be broken into lines.
pub(super) fn base64(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(String::from_iter(text.split_ascii_whitespace())).ok()
}

fn retype(node: Node, protection: &str) -> Option<(Range<usize>, String)> {
    Some((node.attribute_node("type")?.range_value(), protection.into()))
}

/// An edit inside an earlier one is dropped.
fn apply(text: &str, mut edits: Edits) -> String {
    edits.sort_by_key(|(range, _)| range.start);
    let (mut result, mut done) = (String::new(), 0);
    for (range, replacement) in edits {
        if let Some(kept) = text.get(done..range.start).filter(|_| text.is_char_boundary(range.end)) {
            result.extend([kept, &replacement]);
            done = range.end;
        }
    }
    result + &text[done..]
}
