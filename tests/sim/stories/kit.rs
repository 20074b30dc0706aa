//! Fleet entries, actions and summaries that many stories use.

use radio::{Command, Event, PrivateCall};
use sip::body::{Inquiry, Verb};
use sip::mcptt::Commencement;

use crate::harness::*;

pub const FORBIDDEN: &str = "403 100 function not allowed due to user authorisation";

const ROLES: &str = "
[[role]]
id = 'chief'
allow = ['see-groups', 'see-presence', 'set-priority', 'call-back', 'hide-refusals', 'private-call', 'broadcast']
[[role]]
id = 'usurper'
allow = ['pre-empt']
[[role]]
id = 'favourite'
allow = ['top-of-queue']
";

/// These entries, after three more roles.
pub fn fleet(entries: &[String]) -> String {
    format!("{ROLES}{}", entries.concat())
}

pub fn user(id: &str, role: &str, keys: &str) -> String {
    format!("[[user]]\nid = '{id}'\npassword = 'secret'\nrole = '{role}'\n{keys}\n")
}

/// `members` has spaces between them.
pub fn group(id: &str, members: &str, keys: &str) -> String {
    format!("[[group]]\nid = '{id}'\nmembers = {:?}\n{keys}\n", Vec::from_iter(members.split_whitespace()))
}

/// Signs in on the radio that has this name.
pub fn sign_in_on(world: &mut World, user: &str, instance: &str, groups: &[&str]) -> Handset {
    let radio = world.power_on(user, groups, None, |profile| profile.instance = Some(instance.into()));
    world.run(ms(50));
    radio
}

pub fn call(world: &mut World, caller: Handset, users: &[&str], commencement: Commencement) {
    let users = users.iter().map(|&user| user.into()).collect();
    world.tell(caller, Command::Call(PrivateCall { users, commencement, duplex: false }));
}

/// The rows of the answer as `name=value` words, or else the refusal. An empty subject or value is left out.
pub fn ask(world: &mut World, radio: Handset, verb: Verb, subject: &str, value: &str) -> Result<Vec<String>, String> {
    let (since, [subject, value]) = (world.log(radio).len(), [subject, value].map(|it| (!it.is_empty()).then_some(it)));
    world.tell(radio, Command::Ask(Inquiry::new(verb, subject, value)));
    let mut rows = None;
    for (_, event) in &world.log(radio)[since..] {
        match event {
            Event::Report(report) => rows.get_or_insert_with(Vec::new).extend(&report.rows),
            Event::InquiryRefused { failure, .. } => return Err(format!("{} {}", failure.status, failure.cause)),
            _ => {}
        }
    }
    let words = |row: &sip::body::Row| Vec::from_iter(row.0.iter().map(|(name, value)| format!("{name}={value}")));
    let line = |row| words(row).join(" ").replace("sip:", "").replace("@example.org", "");
    Ok(rows.expect("an answer").into_iter().map(line).collect())
}

pub fn set(world: &mut World, radio: Handset, verb: Verb, subject: &str, value: &str) {
    assert_eq!(ask(world, radio, verb, subject, value), Ok(Vec::new()));
}

/// The status and warning code of each refusal.
pub fn codes(world: &World, radio: Handset) -> Vec<String> {
    world.refusals(radio).iter().map(|refusal| refusal[..7].to_owned()).collect()
}

/// Each notice, after the name of its call.
pub fn told(world: &World, radio: Handset) -> Vec<String> {
    world.select(radio, |event| match event {
        Event::Notice { group, notice } => Some(format!("{group} {notice}")),
        _ => None,
    })
}

pub fn rings(world: &World, radio: Handset) -> bool {
    let changes = world.select(radio, |event| match event {
        Event::Ringing { .. } => Some(true),
        Event::CallStarted(_) | Event::CallEnded { .. } | Event::CallFailed { .. } => Some(false),
        _ => None,
    });
    changes.last() == Some(&true)
}

/// A call to "ops" with more headers, and more elements in its mcptt-info. Returns the first response.
pub fn invite_with(world: &mut World, peer: &mut Peer, headers: &str, elements: &str) -> sip::Response {
    let (content_type, body) = multipart(&peer.sdp, &info_with("ops", elements));
    peer.request(world, "INVITE sip:mcptt@example.org", &format!("{content_type}\n{headers}"), &body)
}

pub fn info_with(group: &str, elements: &str) -> String {
    group_info("prearranged", group).replace("</mcptt-Params>", &format!("{elements}</mcptt-Params>"))
}
