//! Protected XML, as xmlsec reads it.

use std::fs;
use std::process::Command;

use base64::prelude::*;
use sip::body::Info;
use sip::protection::XmlKey;
use sip::{Entropy, Method, Request};

use crate::tools::{installed, run};

#[test]
fn xmlsec_verifies_our_signature_and_decrypts_our_elements() {
    if !installed(&["xmlsec1"]) {
        return;
    }
    let (key, folder) = (XmlKey { id: 0x2000_0001, secret: [9; 16].into() }, tempfile::tempdir().unwrap());
    let info = Info { request_uri: Some("sip:ops@example.org".into()), ..Info::default() };
    let mut request = Request::new(Method::Message, "sip:x").with_parts(&[info.to_part()]);
    key.protect(&mut Entropy::new([1; 32]), &mut request.headers, &mut request.body);
    let [body, signature] =
        [Info::TYPE, "application/vnd.3gpp.mcptt-signed+xml"].map(|name| request.part(name).unwrap());
    for (name, bytes) in [("key", &key.secret[..]), ("body.xml", body), ("signature.xml", signature)] {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    let name = BASE64_STANDARD.encode(key.id.to_be_bytes());
    let xmlsec = |arguments: String| run(Command::new("xmlsec1").args(arguments.split(' ')).current_dir(folder.path()));
    xmlsec(format!("--verify --hmackey:{name} key --url-map:cid:xml1@talkburst.invalid body.xml signature.xml"));
    assert!(
        xmlsec(format!("--decrypt --aeskey:{name} key body.xml")).contains("<mcpttURI>sip:ops@example.org</mcpttURI>")
    );
}
