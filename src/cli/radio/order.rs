//! What the user asks for, and its spelling on standard input.

use std::io::{self, BufRead, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{bail, ensure};
use floor::Urgency;
use radio::{Group, PrivateCall, Profile};
use sip::body::Location;
use sip::mcptt::Commencement;

use super::inbox::{Input, Poster};
use super::screen::is_in_background;
use crate::audio::{Samples, wav};

const MAX_LINE: usize = 8192;
const USAGE: &str = "press [GROUP] [emergency|imminent-peril], release, play FILE, position, select GROUP, \
                     affiliate GROUP, deaffiliate GROUP, join [GROUP], leave [GROUP], broadcast, revoke, cancel, \
                     alert [LATITUDE LONGITUDE], cancel-alert [USER], \
                     call USER[,USER] [manual|forced] [duplex], answer, decline, quit";

/// A group of `None` is the selected one.
#[derive(Debug, PartialEq)]
pub(super) enum Order {
    Press(Option<Group>, Urgency),
    Release,
    Play(Vec<Samples>),
    Position,
    Select(Group),
    Affiliate(Group),
    Deaffiliate(Group),
    Join(Option<Group>),
    Leave(Option<Group>),
    Call(Group, PrivateCall),
    /// For the private call that rings.
    Answer,
    Decline,
    Broadcast,
    Revoke,
    CancelUrgency,
    Alert(Option<Location>),
    CancelAlert(Option<String>),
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
        let order = match stdin.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut line) {
            Ok(0) | Err(_) => return,
            Ok(MAX_LINE) if !line.ends_with(b"\n") => {
                let _ = stdin.skip_until(b'\n');
                Err(anyhow::anyhow!("a command is longer than {MAX_LINE} bytes"))
            }
            Ok(_) => match String::from_utf8_lossy(&line).trim_start_matches('\u{feff}').trim() {
                "" => continue,
                line => parse(line, names),
            },
        };
        poster.post(order.map_or_else(|error| Input::Mistake(format!("{error:#}")), Input::Order));
    }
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
        ["select", group] => Order::Select(names.parse(group)?),
        ["affiliate", group] => Order::Affiliate(names.parse(group)?),
        ["deaffiliate", group] => Order::Deaffiliate(names.parse(group)?),
        ["join", group @ ..] if group.len() <= 1 => Order::Join(optional(group)?),
        ["leave", group @ ..] if group.len() <= 1 => Order::Leave(optional(group)?),
        ["call", users, options @ ..] => {
            let group = names.parse(&format!("@{users}"))?;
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
        ["cancel"] => Order::CancelUrgency,
        ["alert"] => Order::Alert(None),
        ["alert", latitude, longitude] => {
            let degrees = latitude.parse().ok().zip(longitude.parse().ok());
            let location = degrees.and_then(|(latitude, longitude)| Location::from_degrees(latitude, longitude));
            ensure!(location.is_some(), "{latitude:?} and {longitude:?} are not a latitude and a longitude in degrees");
            Order::Alert(location)
        }
        ["cancel-alert"] => Order::CancelAlert(None),
        ["cancel-alert", user] if is_address(user) => Order::CancelAlert(Some((*user).to_owned())),
        ["quit"] => Order::Quit,
        _ => bail!("unknown command {line:?}; use {USAGE}"),
    })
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
