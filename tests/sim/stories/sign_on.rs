//! Tokens, client-server keys and protected XML, and users who are taken out of service.

use std::sync::{Arc, LazyLock};

use keys::{Identity, Key, Kms, Letter, Opened, Purpose};
use radio::{Command, Credentials, Event};
use service::fleet::{Fleet, Restraint, UserId};
use service::{SignOn, TokenScope};
use sip::body::{Info, MIKEY, Part};
use sip::protection::mentions;
use sip::{Message, Request};

use super::kit::*;
use crate::harness::*;

pub static KMS: LazyLock<Kms> = LazyLock::new(|| Kms::new(&[7; 32], "kms.example.org", 1 << 30).unwrap());
const SERVICE: &str = "sip:mcptt@example.org";

/// A token is `good-` and its user. The real ones are tested through the program.
struct Tokens;

impl SignOn for Tokens {
    fn user_of(&self, _: &Fleet, token: &str, _: TokenScope) -> Result<UserId, String> {
        token.strip_prefix("good-").map(Into::into).ok_or("it has expired".into())
    }

    fn is_sender(&self, message: &Opened, uri: &str) -> bool {
        message.is_from(&KMS.certificate, uri)
    }

    fn wake(&self) {}
}

pub fn identity(user: &str) -> Identity {
    KMS.identity(&format!("sip:{user}@example.org"), [KMS.certificate.period_at(0)]).unwrap()
}

pub fn credentials(user: &str) -> Credentials {
    let (token, identity) = (Some(format!("good-{user}").into()), Some(Arc::new(identity(user))));
    Credentials { token, identity, protects_xml: true, ..Credentials::default() }
}

pub fn with_sign_on(fleet: &str) -> World {
    add_sign_on(World::new(fleet))
}

pub fn add_sign_on(mut world: World) -> World {
    world.running().for_each(|node| world.on_node(node, |service, _| service.set_sign_on(Arc::new(Tokens))));
    world
}

/// Lets time pass, and opens the keys that come.
pub fn open_uploads(world: &mut World) {
    world.run(ms(20));
    for node in world.running() {
        while let Some(message) = world.on_node(node, |service, _| service.take_upload()) {
            let outcome = identity("mcptt").open(&message, Purpose::ClientServer);
            world.on_node(node, |service, now| service.handle_upload(now, &message, outcome));
        }
    }
    world.run(ms(50));
}

pub fn sign_on(world: &mut World, user: &str, groups: &[&str], credentials: Credentials) -> Handset {
    let radio = world
        .power_on(user, groups, None, |it| (it.password, it.credentials) = (String::new(), Some(credentials.into())));
    open_uploads(world);
    radio
}

fn token_body(token: &str) -> String {
    String::from_utf8(Info { access_token: Some(token.into()), ..Info::default() }.to_part().body.into()).unwrap()
}

#[test]
fn a_radio_with_a_token_and_a_key_hides_its_xml_and_needs_no_keys_in_sdp_for_the_floor() {
    let mut world = with_sign_on("");
    let bob = world.radio("bob", &["ops"]);
    world.network.tap = Some(Vec::new());
    let alice = sign_on(&mut world, "alice", &["ops"], credentials("alice"));
    world.press(alice, "ops");
    world.talk(alice, 5);
    world.release(alice);
    world.press(bob, "ops");
    world.talk(bob, 5);
    assert_eq!([world.heard(bob, alice).len(), world.heard(alice, bob).len()], [5, 5]);

    let (ip, packets) = (world.ip(alice), world.network.tap.take().unwrap());
    let (sip, media): (Vec<_>, Vec<_>) =
        packets.iter().filter(|it| [it.from.ip(), it.to.ip()].contains(&ip)).partition(|it| it.to.port() == 5060);
    let bodies = sip.iter().filter_map(|it| match Message::parse(&it.bytes).ok()? {
        Message::Request(request) => Some(request.body),
        Message::Response(response) => Some(response.body),
    });
    let bodies = Vec::from_iter(bodies.filter(|body| mentions(body, "+xml")));
    assert!(
        bodies.len() > 5
            && bodies.iter().all(|body| mentions(body, "mcptt-signed")
                && !mentions(body, "@example.org")
                && !mentions(body, "good-"))
    );
    assert!(bodies.iter().all(|body| {
        !String::from_utf8_lossy(body).split("m=application").nth(1).is_some_and(|floor| floor.contains("a=crypto"))
    }));
    assert!(media.iter().any(|it| it.from.port() % 4 == 2) && media.iter().all(|it| !mentions(&it.bytes, "MCPT")));
}

#[test]
fn a_radio_whose_key_the_server_has_lost_sends_a_new_one() {
    let mut world = with_sign_on("");
    let [alice, bob] = ["alice", "bob"].map(|user| sign_on(&mut world, user, &["ops"], credentials(user)));
    world.restart_server_from_storage();
    world.with_service(|service, _| service.set_sign_on(Arc::new(Tokens)));
    for _ in 0..3 {
        world.press(alice, "ops");
        open_uploads(&mut world);
    }
    world.run(secs(1));
    world.talk(alice, 5);
    assert_eq!(world.heard(bob, alice).len(), 5);
}

#[test]
fn a_key_that_is_replayed_altered_stale_or_anothers_is_refused() {
    let mut world = with_sign_on("");
    let mut register = |port: u16, mikey: &[u8]| {
        let mut peer = Peer::new("alice", &format!("127.0.2.1:{port}"));
        let Ok(Message::Request(request)) = Message::parse(&peer.compose("REGISTER sip:example.org", "", "")) else {
            panic!()
        };
        let parts = [
            Part { content_type: Info::TYPE, body: token_body("good-alice").into() },
            Part { content_type: MIKEY, body: mikey.to_vec().into() },
        ];
        peer.send(&mut world, &Request::with_parts(request, &parts).to_bytes());
        open_uploads(&mut world);
        let response = peer.take_response(&mut world).unwrap();
        sip::mcptt::warning_text(&response.headers).unwrap_or(response.status.to_string())
    };
    let key = Key::generate(Purpose::ClientServer, &[1; 32]);
    let seal = |user, time| identity(user).seal(&Letter { key: &key, receiver: SERVICE, time, group: None }).unwrap();
    let (good, mut altered) = (seal("alice", 0), seal("alice", 1));
    altered[60] ^= 1;
    assert_eq!(register(6000, &good), "200");
    for (port, (mikey, cause)) in (6001..).zip([
        (good, "received before"),
        (altered, "signature"),
        (seal("alice", 400), "clocks"),
        (seal("bob", 0), "another sender"),
    ]) {
        let warning = register(port, &mikey);
        assert!(warning.starts_with("136") && warning.contains(cause), "{warning}");
    }
}

#[test]
fn a_token_signs_in_an_identity_behind_a_core_by_register_or_by_publish() {
    let mut world = with_sign_on("");
    let mut core = Peer::new("scscf", "127.0.9.1:5060");
    world.set_cores(&[core.sip]);
    let [first, second] = [1, 2].map(|number| format!("<sip:+1555{number}@ims.example.net>"));
    let mut register = |world: &mut World, token: &str| {
        let own = format!(
            "REGISTER sip:ims SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.9.1;branch=z9hG4bK1\r\nFrom: {first};tag=1\r\nTo: {first}\r\nCall-ID: own\r\n\
             CSeq: 1 REGISTER\r\nContact: <sip:ue@127.0.9.1:6000>;+g.3gpp.mcptt\r\nContent-Type: {}\r\n\r\n{}",
            Info::TYPE,
            token_body(token)
        );
        core.request_once(
            world,
            "REGISTER sip:mcptt@example.org",
            &format!("To: {first}\nExpires: 600\nContent-Type: message/sip"),
            &own,
        )
        .status
    };
    assert_eq!([register(&mut world, "old"), register(&mut world, "good-alice")], [403, 200]);
    let headers = format!("P-Asserted-Identity: {second}\nEvent: poc-settings\nContent-Type: {}", Info::TYPE);
    let mut publish =
        |token| core.request_once(&mut world, &format!("PUBLISH {SERVICE}"), &headers, &token_body(token)).status;
    assert_eq!([publish("old"), publish("good-bob")], [403, 200]);

    for identity in [first, second] {
        let (content_type, body) = multipart(&core.sdp, &group_info("chat", "chat"));
        let response = core.request_once(
            &mut world,
            &format!("INVITE {SERVICE}"),
            &format!("{content_type}\nP-Asserted-Identity: {identity}"),
            &body,
        );
        assert_eq!(response.status, 200);
    }
    assert_eq!(world.call_views()[0].participants, ["alice".into(), "bob".into()]);
}

#[test]
fn a_suspended_user_is_out_of_its_call_at_once_and_returns_when_enabled() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    let set = |world: &mut World, restraint| {
        world.change_fleet(|fleet| fleet.users.get_mut("bob").unwrap().restraint = restraint)
    };
    world.press(alice, "ops");
    world.talk(alice, 2);
    set(&mut world, Some(Restraint::Suspended));
    world.talk(alice, 2);
    world.release(alice);
    world.run(secs(30));
    assert!(world.heard(bob, alice) == [0, 1] && world.gauges().radios == 1);
    set(&mut world, None);
    world.run(secs(11));
    world.press(alice, "ops");
    world.talk(alice, 1);
    assert_eq!(world.heard(bob, alice), [0, 1, 4]);
}

#[test]
fn a_radio_that_was_off_learns_at_its_sign_in_that_it_is_wiped() {
    let mut world = World::new("[[radio]]\nid = 'lost'\ninstance = 'urn:lost'\nstate = 'wiped'\n");
    let [lost, spare] = ["urn:lost", "urn:spare"].map(|instance| sign_in_on(&mut world, "alice", instance, &["ops"]));
    world.tell(lost, Command::Join("ops".into()));
    world.run(secs(30));
    assert_eq!(world.log(lost)[0].1, Event::Restrained(Restraint::Wiped));
    assert!(world.gauges().radios == 1 && world.gauges().calls == 0 && world.groups(spare) == ["ops"]);
}
