//! Reports in words, for the screen and for plain lines.

use floor::Urgency;
use floor::participant::{Notice, Talker};
use media::amr::FRAME_TIME;
use radio::{CallDetails, Event, Failure, Group};
use sip::body::CallNotice;

use super::report::{Heard, Report};
use super::status::Status;

/// A part of a name that the user can turn off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Label {
    TalkerId,
    TalkerAlias,
    GroupId,
    GroupAlias,
    Organization,
}

pub(super) struct Wording<'a> {
    pub status: &'a Status,
    pub hidden: &'a [Label],
}

impl Wording<'_> {
    pub(super) fn report(&self, report: &Report) -> Option<String> {
        let (group, news) = match report {
            Report::Radio(event) => return self.event(event),
            Report::Error(cause) => return Some(format!("error: {cause}")),
            Report::Selected(group) => (group, "selected".into()),
            Report::Heard(Heard { group, talker, frames, lost, complete }) => {
                let (talker, time) = (self.talker(talker), seconds(frames + lost));
                let ending = if *complete { "" } else { ", cut short" };
                (group, format!("heard {time:.1} s ({frames} frames, {lost} lost{ending}) from {talker}"))
            }
        };
        Some(format!("{}: {news}", self.group(group)))
    }

    pub(super) fn group(&self, group: &Group) -> String {
        let position = self.status.groups.iter().position(|known| known.id == *group);
        let alias = position.and_then(|at| self.status.groups[at].alias.as_deref());
        name(self.shown(Label::GroupAlias, alias), self.shown(Label::GroupId, Some(group)))
            .unwrap_or_else(|| position.map_or("a group".into(), |at| format!("group {}", at + 1)))
    }

    pub(super) fn talker(&self, Talker { id, alias, organization, .. }: &Talker) -> String {
        let name = name(self.shown(Label::TalkerAlias, alias.as_deref()), self.shown(Label::TalkerId, id.as_deref()));
        let name = name.unwrap_or("someone".into());
        match self.shown(Label::Organization, organization.as_deref()) {
            Some(organization) => format!("{name} of {organization}"),
            None => name,
        }
    }

    fn event(&self, event: &Event) -> Option<String> {
        let list = |groups: &[Group]| groups.iter().map(|group| self.group(group)).collect::<Vec<_>>().join(", ");
        let (group, news) = match event {
            Event::SignedIn => return Some("signed in".into()),
            Event::SignInFailed { failure, .. } => return Some(format!("cannot sign in: {}", cause(failure))),
            Event::SignedOut => return Some("signed out".into()),
            Event::Affiliated { groups, refused } => {
                let groups = if groups.is_empty() { "no group".into() } else { list(groups) };
                let refused = if refused.is_empty() { String::new() } else { format!("; refused: {}", list(refused)) };
                return Some(format!("affiliated to {groups}{refused}"));
            }
            Event::Audio { .. } => return None,
            Event::Urgency { group, urgency, by } => {
                let change = match urgency {
                    Urgency::Normal => "back to normal",
                    Urgency::ImminentPeril => "IMMINENT PERIL",
                    Urgency::Emergency => "EMERGENCY",
                };
                (group, format!("{change}, by {}", by.as_ref().map_or("timeout".into(), |by| self.talker(by))))
            }
            Event::Alert { group, user, location } => {
                let place = location
                    .map(|location| location.degrees())
                    .map(|(north, east)| format!(" at {north:.5}, {east:.5}"));
                (group, format!("EMERGENCY ALERT from {}{}", self.talker(user), place.unwrap_or_default()))
            }
            Event::AlertCancelled { group, user, by } => {
                (group, format!("alert cancelled by {}, for {}", self.talker(by), self.talker(user)))
            }
            Event::AlertAcknowledged { group, active: true } => (group, "your alert was received".into()),
            Event::AlertAcknowledged { group, active: false } => (group, "the alert is cancelled".into()),
            Event::Refused { group, failure } => (group, format!("refused: {}", cause(failure))),
            &Event::Spoke { ref group, frames } => {
                (group, format!("sent {:.1} s ({frames} frames)", seconds(frames.into())))
            }
            Event::CallStarted(details) if details.invited => {
                (&details.group, format!("{} from {}", call(details), self.talker(&details.caller)))
            }
            Event::CallStarted(details @ CallDetails { answered_by: Some(user), .. }) => {
                (&details.group, format!("{user} answered the {}", call(details)))
            }
            Event::CallStarted(details) => (&details.group, format!("joined the {}", call(details))),
            Event::Ringing { group, caller: None } => (group, "ringing".into()),
            Event::Ringing { group, caller: Some(caller) } => {
                (group, format!("answer or decline: a call from {}", self.talker(caller)))
            }
            Event::Notice { group, notice } => (
                group,
                match notice {
                    CallNotice::Alone => "nobody else is in the call".into(),
                    CallNotice::Missing(count) => format!("{count} of the invited radios did not join"),
                    CallNotice::EndsIn(seconds) => format!("the call ends in {seconds} s"),
                    CallNotice::TimeUp => "the call has reached its time limit".into(),
                },
            ),
            Event::CallFailed { group, failure } => (group, format!("the call failed: {}", cause(failure))),
            Event::CallEnded { group } => (group, "the call ended".into()),
            Event::Floor { group, notice, waited } => match waited {
                Some(waited) => (group, format!("{} after {} ms", self.notice(notice), waited.as_millis())),
                None => (group, self.notice(notice)),
            },
        };
        Some(format!("{}: {news}", self.group(group)))
    }

    pub(super) fn notice(&self, notice: &Notice) -> String {
        match notice {
            Notice::Granted { .. } => "floor granted".into(),
            Notice::Denied(cause) => format!("floor denied: {}", cause.describe()),
            Notice::Queued { position } => format!("queued at position {position}"),
            Notice::NoAnswer => "the server did not answer the press".into(),
            Notice::TimeWarning { left } => format!("{:.0} s left to talk", left.as_secs_f32().ceil()),
            Notice::Revoked(cause) => format!("floor revoked: {}", cause.describe()),
            Notice::Overridden => "overridden, and still talking".into(),
            Notice::RevokeRefused => "not permitted to revoke the talker".into(),
            Notice::Taken(talker) => format!("{} is talking", self.talker(talker)),
            Notice::Idle => "the floor is free".into(),
        }
    }

    fn shown<'t>(&self, label: Label, text: Option<&'t str>) -> Option<&'t str> {
        text.filter(|_| !self.hidden.contains(&label))
    }
}

pub(super) fn call(details: &CallDetails) -> String {
    let urgency = match details.urgency {
        Urgency::Normal if details.broadcast => "broadcast ",
        Urgency::Normal => "",
        Urgency::ImminentPeril => "IMMINENT PERIL ",
        Urgency::Emergency => "EMERGENCY ",
    };
    format!("{} {urgency}call", if details.suite.is_some() { "encrypted" } else { "unencrypted" })
}

pub(super) fn cause(Failure { status, cause }: &Failure) -> String {
    format!("{cause} (status {status})")
}

fn seconds(frames: u64) -> f64 {
    FRAME_TIME.as_secs_f64() * frames as f64
}

fn name(alias: Option<&str>, id: Option<&str>) -> Option<String> {
    match (alias, id) {
        (Some(alias), Some(id)) => Some(format!("{alias} ({id})")),
        _ => alias.or(id).map(Into::into),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_of_a_talkers_name_can_be_turned_off() {
        let [id, alias, organization] = ["sip:j@x", "Zugführer", "北鉄"].map(|text| Some(text.into()));
        let (talker, status) = (Talker { id, alias, organization, ssrc: None }, Status::new(Vec::new()));
        let without = |hidden| Wording { status: &status, hidden }.talker(&talker);
        assert_eq!(without(&[]), "Zugführer (sip:j@x) of 北鉄");
        assert_eq!(without(&[Label::TalkerId]), "Zugführer of 北鉄");
        assert_eq!(without(&[Label::TalkerAlias, Label::Organization]), "sip:j@x");
    }
}
