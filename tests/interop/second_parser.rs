//! The rsip crate reads the SIP that the service and the radio write.

use std::collections::BTreeSet;

use rsip::headers::{Authorization, From, To};
use rsip::prelude::{HasHeaders, HeadersExt, ToTypedHeader, UntypedHeader};
use rsip::services::DigestGenerator;
use rsip::{Header, SipMessage};
use sip::Message;
use sip::syntax::quote;

use crate::exchange::{self, GROUP_ALIAS};

/// Contact is left out: rsip cannot read the quoted feature tag of MCPTT.
#[test]
fn rsip_reads_the_same_values_as_we_do() {
    let mut kinds = BTreeSet::new();
    for bytes in exchange::of_all_calls() {
        let text = String::from_utf8_lossy(&bytes);
        let theirs = SipMessage::try_from(&bytes[..]).expect(&text);
        let (headers, body) = match (Message::parse(&bytes).unwrap(), &theirs) {
            (Message::Request(ours), SipMessage::Request(theirs)) => {
                assert_eq!(theirs.method.to_string(), ours.method.name());
                assert_eq!(theirs.uri.to_string().to_lowercase(), ours.uri.to_lowercase());
                kinds.insert(ours.method.to_string());
                (ours.headers, ours.body)
            }
            (Message::Response(ours), SipMessage::Response(theirs)) => {
                assert_eq!(theirs.status_code.code(), ours.status);
                kinds.insert(ours.status.to_string());
                (ours.headers, ours.body)
            }
            _ => panic!("a request to one is a response to the other: {text}"),
        };
        assert_eq!(theirs.body(), &body, "{text}");
        let length = theirs.headers().iter().find_map(|header| match header {
            Header::ContentLength(length) => length.length().ok(),
            _ => None,
        });
        assert_eq!(length, Some(body.len() as u32), "{text}");
        assert_eq!(theirs.call_id_header().unwrap().value(), headers.call_id());

        let cseq = theirs.cseq_header().unwrap().typed().expect(&text);
        assert_eq!(Some((cseq.seq, &*cseq.method.to_string())), headers.cseq());
        let via = theirs.via_header().unwrap().typed().expect(&text);
        assert_eq!(via.branch().map(ToString::to_string).as_deref(), headers.via().unwrap().branch());
        // rsip takes a `<` inside quotes for the start of the URI.
        let readable = |address: &str| address.replace(&quote(GROUP_ALIAS), "Group");
        let from = From::new(readable(theirs.from_header().unwrap().value())).typed().expect(&text);
        let to = To::new(readable(theirs.to_header().unwrap().value())).typed().expect(&text);
        for (name, uri, tag) in [("From", &from.uri, from.tag()), ("To", &to.uri, to.tag())] {
            assert_eq!(uri.to_string(), headers.address(name).unwrap().uri.text, "{text}");
            assert_eq!(tag.map(ToString::to_string).as_deref(), headers.tag(name), "{text}");
        }
    }
    let expected = ["REGISTER", "SUBSCRIBE", "NOTIFY", "PUBLISH", "INVITE", "ACK", "BYE", "200", "401", "403"];
    assert!(expected.iter().all(|&kind| kinds.contains(kind)), "{kinds:?}");
}

#[test]
fn rsip_verifies_the_digest_of_our_radio() {
    let mut verified = 0;
    for bytes in exchange::of_all_calls() {
        let SipMessage::Request(request) = SipMessage::try_from(&bytes[..]).unwrap() else { continue };
        let Some(header) = request.authorization_header() else { continue };
        // rsip knows the algorithm only under a name that RFC 8760 does not have.
        let credentials = Authorization::new(header.value().replace("SHA-256", "SHA256")).typed().unwrap();
        assert!(
            DigestGenerator::from(&credentials, "secret", &request.method).verify(&credentials.response),
            "{header}"
        );
        verified += 1;
    }
    assert!(verified > 0);
}
