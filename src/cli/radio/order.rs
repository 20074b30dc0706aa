//! What the user asks for, and its spelling on standard input.

use std::io::{self, BufRead, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use floor::Urgency;
use radio::{Command, Group, PrivateCall, Profile};
use sip::body::{AlertStyle, CallBackUrgency, Inquiry, Location, Verb};
use sip::mcptt::Commencement;

use super::dispatch;
use super::inbox::{Input, Poster};
use super::screen::is_in_background;
use crate::audio::{Samples, wav};

const MAX_LINE: usize = 8192;
const USAGE: &[&str] = &[
    "press [GROUP] [emergency|imminent-peril]",
    "release",
    "play FILE",
    "position",
    "select [GROUP]",
    "affiliate GROUP",
    "deaffiliate GROUP",
    "join [GROUP]",
    "leave [GROUP]",
    "broadcast",
    "revoke",
    "cancel [GROUP]",
    "alert [LATITUDE LONGITUDE]",
    "cancel-alert [USER]",
    "call USER[,USER] [manual|forced] [duplex]",
    "answer",
    "decline",
    "call-back USER [low|normal|urgent]",
    "cancel-call-back USER",
    "presence USER",
    "hide-refusals on|off",
    "groups",
    "members [GROUP]",
    "proceed [GROUP]",
    "listen-order [GROUP,GROUP]",
    "alert-style audible|visual|silent",
    "take-alias ALIAS [take-over]",
    "drop-alias ALIAS",
    "priority [GROUP|@] [USER]",
    "duty USER on|off",
    "incident USER|GROUP POINTS",
    "area USER [NAME]",
    "off-network [GROUP]",
    "on-network [GROUP]",
    "sign-out-others",
    "quit",
];

/// A group of `None` is the selected one.
#[derive(Debug, PartialEq)]
pub(super) enum Order {
    Press(Option<Group>, Urgency),
    Release,
    Play(Vec<Samples>),
    Position,
    Select(Group),
    Deselect,
    Affiliate(Group),
    Deaffiliate(Group),
    Join(Option<Group>),
    Leave(Option<Group>),
    Call(Group, PrivateCall),
    /// For the call that rings.
    Answer,
    Decline,
    Broadcast,
    Revoke,
    CancelUrgency(Option<Group>),
    Alert(Option<Location>),
    CancelAlert(Option<String>),
    /// An inquiry about a group, and for `priority` about a user.
    Ask(Verb, Option<Group>, Option<Group>),
    /// One that needs no selection.
    Send(Command),
    /// The radio shows and plays nothing, as if it were switched off.
    SeemOff(bool),
    Quit,
}

/// Gives a group the name that the radio's events use, however the user wrote it.
pub(super) struct GroupNames(Profile);

impl GroupNames {
    pub(super) fn new(domain: &str) -> Self {
        Self(Profile::new("", "", domain))
    }

    pub(super) fn parse(&self, id: &str) -> anyhow::Result<Group> {
        ensure!(is_address(id), "{id:?} is not a group ID");
        if let Some(users) = id.strip_prefix('@') {
            let names = users.split(',').map(|user| self.parse(user)).collect::<anyhow::Result<Vec<_>>>()?;
            return Ok(format!("@{}", names.join(",")).into());
        }
        let scheme = if id.contains('@') && !id.contains(':') { "sip:" } else { "" };
        Ok(self.0.name(&format!("{scheme}{id}")))
    }
}

/// Whether the text can stand in a SIP header as a URI, or as part of one.
pub(super) fn is_address(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_graphic() && !"<>\"\\".contains(c))
}

/// Posts the commands on standard input until it ends. It also loads their files.
pub(super) fn read_commands(names: &GroupNames, poster: &Poster) {
    let mut stdin = io::stdin().lock();
    loop {
        // The system would stop a background job that reads its terminal.
        while is_in_background() {
            std::thread::sleep(Duration::from_millis(500));
        }
        let mut line = Vec::new();
        let input = match stdin.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut line) {
            Ok(0) | Err(_) => return,
            Ok(MAX_LINE) if !line.ends_with(b"\n") => {
                let _ = stdin.skip_until(b'\n');
                Some(Input::Mistake(format!("a command is longer than {MAX_LINE} bytes")))
            }
            Ok(_) => interpret(&String::from_utf8_lossy(&line), names),
        };
        input.into_iter().for_each(|input| poster.post(input));
    }
}

/// `None` for a blank line.
pub(super) fn interpret(line: &str, names: &GroupNames) -> Option<Input> {
    let line = Some(line.trim_start_matches('\u{feff}').trim()).filter(|line| !line.is_empty())?;
    Some(parse(line, names).map_or_else(|error| Input::Mistake(format!("{error:#}")), Input::Order))
}

pub(super) fn location(latitude: &str, longitude: &str) -> anyhow::Result<Location> {
    let degrees = latitude.parse().ok().zip(longitude.parse().ok());
    let location = degrees.and_then(|(latitude, longitude)| Location::from_degrees(latitude, longitude));
    location.with_context(|| format!("{latitude:?} and {longitude:?} are not a latitude and a longitude in degrees"))
}

fn parse(line: &str, names: &GroupNames) -> anyhow::Result<Order> {
    let optional = |group: &[&str]| group.first().map(|group| names.parse(group)).transpose();
    Ok(match &line.split_whitespace().collect::<Vec<_>>()[..] {
        ["press", group @ .., "emergency"] if group.len() <= 1 => Order::Press(optional(group)?, Urgency::Emergency),
        ["press", group @ .., "imminent-peril"] if group.len() <= 1 => {
            Order::Press(optional(group)?, Urgency::ImminentPeril)
        }
        ["press", group @ ..] if group.len() <= 1 => Order::Press(optional(group)?, Urgency::Normal),
        ["release"] => Order::Release,
        [verb @ "play", _, ..] => Order::Play(wav::read(Path::new(line[verb.len()..].trim()))?),
        ["position"] => Order::Position,
        ["select"] => Order::Deselect,
        ["select", group] => Order::Select(names.parse(group)?),
        ["affiliate", group] => Order::Affiliate(names.parse(group)?),
        ["deaffiliate", group] => Order::Deaffiliate(names.parse(group)?),
        ["join", group @ ..] if group.len() <= 1 => Order::Join(optional(group)?),
        ["leave", group @ ..] if group.len() <= 1 => Order::Leave(optional(group)?),
        ["call", users, options @ ..] => {
            let group = names.parse(&format!("@{}", users.trim_start_matches('@')))?;
            let mut call =
                PrivateCall { users: group[1..].split(',').map(str::to_owned).collect(), ..PrivateCall::default() };
            for &option in options {
                match option {
                    "manual" => call.commencement = Commencement::Manual,
                    "forced" => call.commencement = Commencement::Forced,
                    "duplex" => call.duplex = true,
                    _ => bail!("unknown option {option:?}; use manual, forced or duplex"),
                }
            }
            Order::Call(group, call)
        }
        ["answer"] => Order::Answer,
        ["decline"] => Order::Decline,
        ["broadcast"] => Order::Broadcast,
        ["revoke"] => Order::Revoke,
        ["cancel", group @ ..] if group.len() <= 1 => Order::CancelUrgency(optional(group)?),
        ["alert"] => Order::Alert(None),
        ["alert", latitude, longitude] => Order::Alert(Some(location(latitude, longitude)?)),
        ["cancel-alert"] => Order::CancelAlert(None),
        ["cancel-alert", user] if is_address(user) => Order::CancelAlert(Some((*user).to_owned())),
        ["quit"] => Order::Quit,
        ["seem-off", state @ ("on" | "off")] => Order::SeemOff(*state == "on"),
        ["members", group @ ..] if group.len() <= 1 => Order::Ask(Verb::Members, optional(group)?, None),
        ["proceed", group @ ..] if group.len() <= 1 => Order::Ask(Verb::Proceed, optional(group)?, None),
        ["priority", "@", user @ ..] if user.len() <= 1 => {
            Order::Ask(Verb::Priority, Some("@".into()), optional(user)?)
        }
        ["priority", words @ ..] if words.len() <= 2 => {
            Order::Ask(Verb::Priority, optional(words)?, optional(words.get(1..).unwrap_or_default())?)
        }
        words => Order::Send(command(words, names)?.with_context(|| explain(words[0]))?),
    })
}

/// For a line that starts with `verb` and means nothing.
fn explain(verb: &str) -> String {
    let name = |usage: &&'static str| usage.split(' ').next().unwrap_or_default();
    let usages = || USAGE.iter().chain(dispatch::USAGE);
    match usages().find(|usage| name(usage) == verb) {
        Some(usage) => format!("write it as: {usage}"),
        None => {
            format!("unknown command {verb:?}; the commands are {}", Vec::from_iter(usages().map(name)).join(", "))
        }
    }
}

fn command(words: &[&str], names: &GroupNames) -> anyhow::Result<Option<Command>> {
    let ask = |verb, subject: Option<&str>, value: Option<&str>| -> anyhow::Result<_> {
        let subject = subject.map(|id| names.parse(id)).transpose()?;
        Ok(Command::Ask(Inquiry::new(verb, subject.as_deref(), value)))
    };
    let call_back = |user, urgency| anyhow::Ok(Command::CallBack(names.parse(user)?.to_string(), urgency));
    Ok(Some(match *words {
        ["call-back", user, "low"] => call_back(user, Some(CallBackUrgency::Low))?,
        ["call-back", user] | ["call-back", user, "normal"] => call_back(user, Some(CallBackUrgency::Normal))?,
        ["call-back", user, "urgent"] => call_back(user, Some(CallBackUrgency::High))?,
        ["cancel-call-back", user] => call_back(user, None)?,
        ["take-alias", alias] => Command::TakeAlias { alias: names.parse(alias)?, take_over: false },
        ["take-alias", alias, "take-over"] => Command::TakeAlias { alias: names.parse(alias)?, take_over: true },
        ["drop-alias", alias] => Command::DropAlias(names.parse(alias)?),
        [way @ ("off-network" | "on-network"), ref group @ ..] if group.len() <= 1 => Command::OffNetwork {
            group: group.first().map(|id| names.parse(id)).transpose()?,
            is_off: way == "off-network",
        },
        ["groups"] => ask(Verb::Groups, None, None)?,
        ["presence", user] => ask(Verb::Presence, Some(user), None)?,
        ["duty", user, state @ ("on" | "off")] => ask(Verb::Duty, Some(user), Some(state))?,
        ["incident", subject, points] => ask(Verb::Incident, Some(subject), Some(points))?,
        ["area", user] => ask(Verb::Area, Some(user), None)?,
        ["area", user, ref name @ ..] => ask(Verb::Area, Some(user), Some(&name.join(" ")))?,
        ["listen-order"] => ask(Verb::ListenOrder, None, None)?,
        ["listen-order", list] => {
            let order = list.split(',').map(|entry| if entry == "@" { Ok(entry.into()) } else { names.parse(entry) });
            ask(Verb::ListenOrder, None, Some(&order.collect::<anyhow::Result<Vec<_>>>()?.join(",")))?
        }
        ["alert-style", style] if AlertStyle::from_name(style).is_some() => ask(Verb::AlertStyle, None, Some(style))?,
        ["hide-refusals", state @ ("on" | "off")] => ask(Verb::HideRefusals, None, Some(state))?,
        ["sign-out-others"] => ask(Verb::SignOutOthers, None, None)?,
        _ => return dispatch::command(words, names),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_press_takes_a_group_in_any_spelling_and_an_urgency() {
        let parse = |line| parse(line, &GroupNames::new("example.org")).ok();
        let press = |group: Option<&str>, urgency| Some(Order::Press(group.map(Into::into), urgency));
        assert_eq!(parse("press"), press(None, Urgency::Normal));
        assert_eq!(parse("press emergency"), press(None, Urgency::Emergency));
        assert_eq!(parse("press ops@example.org"), press(Some("ops"), Urgency::Normal));
        assert_eq!(parse("press  sip:ops@example.org imminent-peril"), press(Some("ops"), Urgency::ImminentPeril));
        assert_eq!(parse("press ops loudly"), None);
    }
}
