//! Reports in words, for the screen and for plain lines.

use floor::Urgency;
use floor::participant::{Notice, Talker};
use media::amr::FRAME_TIME;
use radio::{CallDetails, Direct, Event, Failure, Group};
use sip::body::{AlertStyle, CallBack, CallBackUrgency, Inquiry, Location, Row, Verb};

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
    pub(super) fn lines(&self, report: &Report) -> Vec<String> {
        match report {
            Report::Radio(Event::Report(report)) if !report.rows.is_empty() => {
                report.rows.iter().map(|row| format!("{}: {}", question(&report.inquiry), cells(row))).collect()
            }
            _ => Vec::from_iter(self.report(report)),
        }
    }

    fn report(&self, report: &Report) -> Option<String> {
        let (group, news) = match report {
            Report::Radio(event) => return self.event(event),
            Report::Error(cause) => return Some(format!("error: {cause}")),
            Report::Selected(None) => return Some("no group is selected".into()),
            Report::Selected(Some(group)) => (group, "selected".into()),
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

    pub(super) fn talker(&self, Talker { id, alias, organization, functional_alias, .. }: &Talker) -> String {
        let name = name(self.shown(Label::TalkerAlias, alias.as_deref()), self.shown(Label::TalkerId, id.as_deref()));
        let name = name.unwrap_or("someone".into());
        let role =
            functional_alias.as_deref().map(|uri| uri.trim_start_matches("sip:").split('@').next().unwrap_or(uri));
        let name = role.into_iter().fold(name, |name, role| format!("{name} as {role}"));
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
            Event::Redirected { from, to } => (from, format!("the call goes to {}", self.group(to))),
            Event::Dispatch(news) => match super::dispatch::words(news, |talker| self.talker(talker))? {
                (Some(group), news) => return Some(format!("{}: {news}", self.group(&group))),
                (None, news) => return Some(news),
            },
            Event::Audio { .. }
            | Event::Microphone(_)
            | Event::EmergencyState(Some(AlertStyle::Silent))
            | Event::Alert { style: AlertStyle::Silent, .. }
            | Event::AlertAcknowledged { style: AlertStyle::Silent, .. } => return None,
            Event::Restrained(restraint) => return Some(format!("this radio is {}", restraint.name())),
            Event::Documents(changes) => {
                let groups = Vec::from_iter(
                    changes
                        .iter()
                        .filter(|it| it.key.is_some())
                        .filter_map(|it| it.path.rsplit(['/', ':']).next()?.split('@').next()),
                );
                let names = groups.join(", ").replace(sip::body::OFF_NETWORK_KEY, " off the network");
                return (!groups.is_empty()).then(|| format!("has the key of {}", names.escape_debug()));
            }
            Event::TokenRefused | Event::ServerLost | Event::Patches(_) => return None,
            Event::Direct(Direct::Switched { groups, is_server_lost }) => {
                let groups = if groups.is_empty() { "no group".into() } else { list(groups) };
                return Some(format!("{}off the network: {groups}", if *is_server_lost { "no server; " } else { "" }));
            }
            Event::Direct(Direct::Relay { group, is_there: true }) => (group, "a relay reaches the network".into()),
            Event::Direct(Direct::Relay { group, is_there: false }) => (group, "the relay is gone".into()),
            Event::Direct(Direct::Mistimed { seconds }) => {
                let (gap, way) = (seconds.abs(), if *seconds > 0 { "behind" } else { "ahead" });
                return Some(format!("dropped a message that is dated {gap} s {way}: a replay, or a clock is wrong"));
            }
            Event::Evicted { replaced } => return Some(format!("signed out: {}", eviction(*replaced))),
            Event::EmergencyState(Some(_)) => {
                return Some(
                    "you are in the EMERGENCY state: your group calls are emergency calls until you cancel".into(),
                );
            }
            Event::EmergencyState(None) => return Some("your emergency state has ended".into()),
            Event::OtherRadios(0) => return Some("signed in on no other radio".into()),
            Event::OtherRadios(count) => {
                return Some(format!("also signed in on other radios: {count}; sign-out-others ends that"));
            }
            Event::Provisioned(it) => {
                return it.temporary.then(|| "this radio has no user, and a temporary identity".into());
            }
            Event::PreEstablished(true) => return Some("the pre-established session is ready".into()),
            Event::PreEstablished(false) => return Some("the pre-established session is lost".into()),
            Event::Report(report) => {
                let outcome = if matches!(report.inquiry.verb, Verb::Groups | Verb::Members) { "none" } else { "done" };
                return Some(format!("{}: {outcome}", question(&report.inquiry)));
            }
            Event::InquiryRefused { inquiry, failure } => {
                return Some(format!("{}: refused: {}", question(inquiry), cause(failure)));
            }
            Event::CallBack { kind, user, urgency, time } => {
                return Some(call_back(*kind, &self.talker(user), *urgency, time.as_deref()));
            }
            Event::Aliases { held, refused, contested } => {
                let held = if held.is_empty() { "none".into() } else { held.join(", ") };
                let more = [("refused", refused), ("can be taken over", contested)]
                    .into_iter()
                    .filter(|(_, list)| !list.is_empty());
                let more: String = more.map(|(what, list)| format!("; {what}: {}", list.join(", "))).collect();
                return Some(format!("functional aliases: {held}{more}"));
            }
            Event::Refused { group, failure } if group.is_empty() => {
                return Some(format!("refused, with no group selected: {}", cause(failure)));
            }
            Event::Multicast { group, active: true } => (group, "heard by multicast".into()),
            Event::Multicast { group, active: false } => (group, "heard by unicast".into()),
            Event::Absent { group, users } => (group, format!("going ahead without {}", users.join(", "))),
            Event::Urgency { group, urgency, by } => {
                let change = match urgency {
                    Urgency::Normal => "back to normal",
                    Urgency::ImminentPeril => "IMMINENT PERIL",
                    Urgency::Emergency => "EMERGENCY",
                };
                (group, format!("{change}, by {}", by.as_ref().map_or("timeout".into(), |by| self.talker(by))))
            }
            Event::Alert { group, user, location, hazard, .. } => {
                let zone = hazard.as_ref().map(|zone| format!(" in the HAZARD ZONE {zone}")).unwrap_or_default();
                (group, format!("EMERGENCY ALERT from {}{zone}{}", self.talker(user), place(*location)))
            }
            Event::AlertCancelled { group, user, by } => {
                (group, format!("alert cancelled by {}, for {}", self.talker(by), self.talker(user)))
            }
            Event::AlertAcknowledged { group, active: true, .. } => (group, "your alert was received".into()),
            Event::AlertAcknowledged { group, active: false, .. } => (group, "the cancellation was received".into()),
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
            Event::Notice { group, notice } => (group, notice.describe()),
            Event::CallFailed { group, failure } => (group, format!("the call failed: {}", cause(failure))),
            Event::CallEnded { group } => (group, "the call ended".into()),
            // Under dual floor it is the other talker who has ended.
            Event::Floor { group, notice: Notice::Idle, .. } if self.status.talking.as_ref() == Some(group) => {
                return None;
            }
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
            Notice::Taken(talker) => {
                format!("{} is talking{}", self.talker(talker), place(talker.location.map(Location::from_octets)))
            }
            Notice::Idle => "the floor is free".into(),
        }
    }

    fn shown<'t>(&self, label: Label, text: Option<&'t str>) -> Option<&'t str> {
        text.filter(|_| !self.hidden.contains(&label))
    }
}

fn place(location: Option<Location>) -> String {
    location.map(Location::degrees).map(|(north, east)| format!(" at {north:.4}, {east:.4}")).unwrap_or_default()
}

pub(super) fn call(details: &CallDetails) -> String {
    let urgency = match details.urgency {
        Urgency::Normal if details.broadcast => "broadcast ",
        Urgency::Normal => "",
        Urgency::ImminentPeril => "IMMINENT PERIL ",
        Urgency::Emergency => "EMERGENCY ",
    };
    format!(
        "{} {urgency}call",
        if details.end_to_end {
            "end-to-end encrypted"
        } else if details.suite.is_some() {
            "encrypted"
        } else {
            "unencrypted"
        }
    )
}

fn call_back(kind: CallBack, user: &str, urgency: Option<CallBackUrgency>, time: Option<&str>) -> String {
    match kind {
        CallBack::Request => {
            let urgency = call_back_urgency(urgency.unwrap_or(CallBackUrgency::Normal));
            format!("{user} asks for a call back ({urgency}, {})", time.unwrap_or("no time given"))
        }
        CallBack::Cancel => format!("{user} no longer asks for a call back"),
        CallBack::Response => format!("{user} has your call-back request"),
        CallBack::CancelResponse => format!("{user} no longer has your call-back request"),
    }
}

pub(super) fn call_back_urgency(urgency: CallBackUrgency) -> &'static str {
    if urgency == CallBackUrgency::High { "urgent" } else { urgency.name() }
}

pub(super) fn eviction(replaced: bool) -> &'static str {
    if replaced {
        "another user has signed in on it"
    } else {
        "the user asked for that on another radio, or an administrator changed the user"
    }
}

fn question(Inquiry { verb, subject, value, .. }: &Inquiry) -> String {
    Vec::from_iter([Some(verb.name()), subject.as_deref(), value.as_deref()].into_iter().flatten()).join(" ")
}

fn cells(Row(cells): &Row) -> String {
    let words = cells.iter().map(|(name, value)| match (name.replace('_', " "), value.as_str()) {
        _ if matches!(name.as_str(), "id" | "alias" | "term") => value.clone(),
        (name, "true") => name,
        (name, "false") if name == "preempts" => "does not pre-empt".into(),
        (name, "false") => format!("not {name}"),
        (name, value) => format!("{name} {value}"),
    });
    Vec::from_iter(words).join(", ")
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
        let (talker, status) = (Talker { id, alias, organization, ..Talker::default() }, Status::new(Vec::new()));
        let without = |hidden| Wording { status: &status, hidden }.talker(&talker);
        assert_eq!(without(&[]), "Zugführer (sip:j@x) of 北鉄");
        assert_eq!(without(&[Label::TalkerId]), "Zugführer of 北鉄");
        assert_eq!(without(&[Label::TalkerAlias, Label::Organization]), "sip:j@x");
    }
}
