//! The SIP torture messages. They name foreign hosts, so they never leave memory.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Instant;

use sip::syntax::{Address, Uri, Via, unquote};
use sip::{Headers, Message, Method, Request, Response};

use crate::exchange::{flow_to, service};
use crate::shared::shared;

const FOLDER: &str = "data/rfc4475";

/// The one answer to each message, among those that the RFC allows. Where it says to process a
/// request, OPTIONS gets 200, and the others get 401 if they are served at all.
const ANSWERS: &[(Option<u16>, &[&str])] = &[
    (None, &["unreason", "noreason", "scalarlg", "bigcode", "bcast"]),
    (Some(200), &["lwsdisp", "semiuri", "transports", "badbranch", "zeromf"]),
    (Some(401), &["esc01", "escnull", "longreq", "dblreq", "baddate", "inv2543"]),
    (Some(401), &["regaut01", "cparam01", "cparam02", "regescrt", "mpart01"]),
    (Some(400), &["badinv01", "clerr", "ncl", "scalar02", "quotbal", "ltgtruri", "lwsruri", "lwsstart", "trws"]),
    (Some(400), &["escruri", "regbadct", "badaspec", "baddn", "mismatch01", "mismatch02"]),
    (Some(400), &["insuf", "unksm2", "multi01", "mcl01"]),
    (Some(406), &["sdp01"]),
    (Some(415), &["invut"]),
    (Some(416), &["unkscm", "novelsc"]),
    (Some(420), &["bext01"]),
    (Some(481), &["wsinv"]),
    (Some(501), &["intmeth", "esc02"]),
    (Some(505), &["badvers"]),
];

fn read(folder: &Path, name: &str) -> Vec<u8> {
    fs::read(folder.join(format!("{name}.dat"))).unwrap()
}

/// What a new service sends back. It is text, since the answer to a broken request repeats the fault.
fn answers(folder: &Path, name: &str) -> Vec<String> {
    let (now, flow) = (Instant::now(), flow_to(6000));
    let mut service = service(now);
    service.handle_sip(now, flow, &read(folder, name));
    let transmits = std::iter::from_fn(|| service.poll_transmit());
    transmits
        .inspect(|transmit| assert_eq!(transmit.flow, flow, "{name} is answered to a third party"))
        .map(|transmit| String::from_utf8(transmit.bytes.to_vec()).unwrap())
        .collect()
}

fn response(bytes: &[u8]) -> Response {
    match Message::parse(bytes) {
        Ok(Message::Response(response)) => response,
        other => panic!("{other:?}"),
    }
}

fn request(folder: &Path, name: &str) -> Request {
    match Message::parse(&read(folder, name)) {
        Ok(Message::Request(request)) => request,
        other => panic!("{name}: {other:?}"),
    }
}

fn vias(headers: &Headers) -> Vec<Via<'_>> {
    headers.list("Via").map(|via| Via::parse(via).unwrap()).collect()
}

fn contact_users(headers: &Headers) -> Vec<String> {
    headers.list("Contact").map(|contact| Address::parse(contact).unwrap().uri.user().into_owned()).collect()
}

fn user(headers: &Headers, name: &str) -> String {
    headers.address(name).unwrap().uri.user().into_owned()
}

#[test]
fn all_49_messages_get_an_answer_that_the_rfc_allows() {
    let Some(folder) = shared(FOLDER) else { return };
    let files = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let files: BTreeSet<_> = files.filter_map(|file| Some(file.strip_suffix(".dat")?.to_owned())).collect();
    assert_eq!(files, ANSWERS.iter().flat_map(|(_, names)| *names).map(ToString::to_string).collect());
    assert_eq!(files.len(), 49);

    let mut wrong = Vec::new();
    for (status, names) in ANSWERS {
        for name in *names {
            let statuses: Vec<u16> = answers(&folder, name).iter().map(|text| text[8..11].parse().unwrap()).collect();
            if statuses != status.as_slice() {
                wrong.push(format!("{name} gets {statuses:?}, not {status:?}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn refusals_say_what_would_be_accepted() {
    let Some(folder) = shared(FOLDER) else { return };
    let headers = |name| response(answers(&folder, name)[0].as_bytes()).headers;
    let unsupported = ["nothingSupportsThis", "nothingSupportsThisEither"];
    assert_eq!(headers("bext01").list("Unsupported").collect::<Vec<_>>(), unsupported);
    assert!(headers("invut").lists("Accept", "application/sdp"));
    assert!(headers("intmeth").lists("Allow", "INVITE"));
    assert!(headers("regaut01").get("WWW-Authenticate").unwrap().starts_with("Digest "));
}

#[test]
fn folding_spacing_and_case_change_no_value() {
    let Some(folder) = shared(FOLDER) else { return };
    let Request { method, uri, headers, body } = request(&folder, "wsinv");
    assert_eq!((method, body.len()), (Method::Invite, 150));
    assert_eq!(Uri::parse(&uri).unwrap().param("unknownparam"), Some(""));
    assert_eq!((headers.tag("To"), headers.tag("From")), (Some("1918181833n"), Some("98asjd8")));
    assert_eq!(headers.cseq(), Some((9, "INVITE")));
    assert_eq!(headers.get("Subject"), Some(""));
    assert_eq!(headers.get("NewFangledHeader"), Some("newfangled value continued newfangled value"));
    let hops: Vec<_> = vias(&headers).iter().map(|via| (via.transport, via.host, via.branch().unwrap())).collect();
    let expected = [
        ("UDP", "192.0.2.2", "390skdjuw"),
        ("TCP", "spindle.example.com", "z9hG4bK9ikj8"),
        ("UDP", "192.168.255.111", "z9hG4bK30239"),
    ];
    assert_eq!(hops, expected);
    let contact = headers.address("Contact").unwrap();
    assert_eq!(contact.uri.text, "sip:jdrosen@example.com");
    assert_eq!(
        ["newparam", "secondparam", "q"].map(|name| contact.params.get(name).unwrap()),
        ["newvalue", "", "0.33"]
    );

    let headers = request(&folder, "lwsdisp").headers;
    let from = headers.address("From").unwrap();
    assert_eq!((from.display_name, from.uri.text, from.tag()), ("caller", "sip:caller@example.com", Some("323")));
}

#[test]
fn every_legal_character_is_kept() {
    let Some(folder) = shared(FOLDER) else { return };
    let Request { method, uri, headers, .. } = request(&folder, "intmeth");
    assert_eq!(method.name(), "!interesting-Method0123456789_*+`.%indeed'~");
    let uri = Uri::parse(&uri).unwrap();
    assert_eq!((&*uri.user(), uri.host), ("1_unusual.URI~(to-be!sure)&isn't+it$/crazy?,/;;*", "example.com"));
    assert_eq!(user(&headers, "To"), uri.user());
    assert_eq!(headers.call_id(), r#"intmeth.word%ZK-!.*_+'@word`~)(><:\/"][?}{"#);
    let from = headers.address("From").unwrap();
    assert_eq!(from.tag(), Some("_token~1'+`*%!-."));
    assert_eq!(unquote(from.params.get("fromParam''~+*_!.-%").unwrap()), "работающий");
    assert_eq!(headers.get("extensionHeader-!.%*+_`'~"), Some("\u{feff}大停電"));

    let uri = request(&folder, "semiuri").uri;
    let uri = Uri::parse(&uri).unwrap();
    assert_eq!((&*uri.user(), uri.host, uri.param("par")), ("user;par=u@example.net", "example.com", None));
}

#[test]
fn escapes_are_decoded_in_uris_and_nowhere_else() {
    let Some(folder) = shared(FOLDER) else { return };
    let Request { uri, headers, .. } = request(&folder, "esc01");
    let uri = Uri::parse(&uri).unwrap();
    assert_eq!((&*uri.user(), uri.host), ("sips:user@example.com", "example.net"));
    assert_eq!(["To", "From", "Contact"].map(|name| user(&headers, name)), ["user", "I have spaces", "caller"]);

    let headers = request(&folder, "escnull").headers;
    assert_eq!(user(&headers, "To"), "null-\0-null");
    assert_eq!(contact_users(&headers), ["\0", "\0\0"]);

    let Request { method, headers, .. } = request(&folder, "esc02");
    assert_eq!(method, Method::Other("RE%47IST%45R".into()));
    assert_eq!(contact_users(&headers), ["alias1", "alias3"]);
}

#[test]
fn long_values_and_every_via_are_kept_and_echoed() {
    let Some(folder) = shared(FOLDER) else { return };
    let Request { headers, body, .. } = request(&folder, "longreq");
    assert_eq!(headers.call_id(), format!("longreq.one{}longcallid", "really".repeat(20)));
    assert_eq!((user(&headers, "From"), body.len()), ("amazinglylongcallername".repeat(5), 150));
    let hosts = (1..=33).rev().map(|number| format!("sip{number}.example.com")).chain(["host.example.com".into()]);
    let hosts: Vec<_> = hosts.collect();
    for headers in [headers, response(answers(&folder, "longreq")[0].as_bytes()).headers] {
        assert_eq!(vias(&headers).iter().map(|via| via.host).collect::<Vec<_>>(), hosts);
    }

    let headers = request(&folder, "transports").headers;
    let transports: Vec<_> = vias(&headers).iter().map(|via| via.transport).collect();
    assert_eq!(transports, ["UDP", "SCTP", "TLS", "UNKNOWN", "TCP"]);
}

#[test]
fn a_body_is_what_content_length_says_and_can_be_binary() {
    let Some(folder) = shared(FOLDER) else { return };
    let first = request(&folder, "dblreq");
    assert_eq!((first.method, first.body.len()), (Method::Register, 0));

    let message = request(&folder, "mpart01");
    assert_eq!((message.body.len(), message.part("text/plain")), (553, Some(&b"Hello"[..])));
    // The part is DER, which states its own length.
    let signature = message.part("application/octet-stream").unwrap();
    assert_eq!((&signature[..4], signature.len()), (&[0x30, 0x82, 0x01, 0x52][..], 4 + 0x152));
}

#[test]
fn a_reason_phrase_can_be_unusual_or_empty() {
    let Some(folder) = shared(FOLDER) else { return };
    for (name, status, length, tag) in [("unreason", 200, 154, "2229"), ("noreason", 100, 0, "902jndnke3")] {
        let parsed = response(&read(&folder, name));
        assert_eq!((parsed.status, parsed.body.len(), parsed.headers.tag("To")), (status, length, Some(tag)));
    }
}
