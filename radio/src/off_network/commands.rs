//! Sends each of the user's commands its way: to the server, to the radios in range, or both.

use floor::{CallType, Urgency};
use sip::body::{Inquiry, Location, Report, Verb};
use sip::mcptt::Commencement;

use super::OffNetwork;
use super::context::{Context, Privacy};
use super::private::Manner;
use super::switch::Reach;
use super::talk::Talk;
use crate::{Command, Event, Failure, Group, PrivateCall, is_private};

const NO_SERVER: &str = "the server is out of reach";

impl OffNetwork {
    pub(super) fn on_command(&mut self, command: Command) {
        let manual = if let Command::Provision(_) = command { self.manual_groups() } else { Vec::new() };
        let is_direct_call = matches!(&command, Command::Call(call) if self.calls_directly(&name_of(call)));
        let (cx, station) = (&mut self.cx, &mut self.station);
        match command {
            // One without an identity is from before the key server has answered.
            Command::Provision(credentials) => {
                if credentials.identity.is_some() {
                    station.provision(cx, &credentials);
                }
                cx.to_network.push_back(Command::Provision(credentials));
                let (kept, lost): (Vec<_>, _) = manual.into_iter().partition(|group| station.find(group).is_some());
                self.switch.manual.retain(|group| kept.contains(group));
                self.switch.is_all_manual &= !station.channels.is_empty();
                lost.into_iter().for_each(|group| self.send_or_owe(Command::Affiliate(group)));
            }
            Command::OffNetwork { group, is_off } => self.switch_by_hand(group, is_off),
            Command::Affiliate(ref group) | Command::Deaffiliate(ref group) => {
                let (group, is_wanted) = (cx.names.name(group), matches!(command, Command::Affiliate(_)));
                self.set_affiliated(&group, is_wanted);
                if !(is_wanted && self.is_manual(&group) && self.station.find(&group).is_some()) {
                    self.send_or_owe(command);
                }
            }
            Command::Press(group, urgency) => self.press(&group, CallType { urgency, broadcast: false }),
            Command::Broadcast(group) => self.press(&group, CallType { broadcast: true, ..CallType::default() }),
            Command::Release => {
                self.switch.held = None;
                station.release(cx);
                cx.to_network.push_back(command);
            }
            Command::Speak(frame) => self.on_all(command, |cx, talk| talk.speak(cx, frame)),
            Command::AskPosition => self.on_all(command, |_, talk| talk.floor.ask_position()),
            Command::Call(call) if is_direct_call => self.call(&call),
            Command::Alert(group, location) => self.alert(&group, location),
            Command::CancelAlert(_, None) if self.switch.alert.is_some() => self.end_own_alert(true),
            Command::Locate(fix) => {
                cx.location = Some(fix.location);
                station.on_talks(cx, |cx, talk| talk.floor.move_to(cx.talker().location));
                self.send_or_owe(command);
            }
            Command::Ask(inquiry) => self.ask(inquiry),
            Command::SignOut => {
                station.release(cx);
                station.end_private_calls(cx);
                let has_server = self.is_up();
                self.reach = Reach::Barred;
                self.cx.events.extend((!has_server).then_some(Event::SignedOut));
                self.cx.to_network.extend(has_server.then_some(command));
            }
            command => self.on_call_command(command),
        }
    }

    fn on_all(&mut self, command: Command, act: impl Fn(&mut Context, &mut Talk)) {
        self.station.on_talks(&mut self.cx, act);
        self.cx.to_network.extend(self.is_up().then_some(command));
    }

    /// Those that name a call.
    fn on_call_command(&mut self, command: Command) {
        let name = match &command {
            Command::Join(name)
            | Command::JoinChat(name)
            | Command::Leave(name)
            | Command::Answer(name)
            | Command::Revoke(name)
            | Command::PressAlso(name)
            | Command::CancelUrgency(name)
            | Command::CancelAlert(name, _) => self.cx.names.name(name),
            _ => Group::default(),
        };
        let (cx, station, is_up) = (&mut self.cx, &mut self.station, matches!(self.reach, Reach::Up { .. }));
        // An emergency may have gone to another group than the selected one.
        let declared = || station.channels.iter().position(|(channel, _)| channel.call.is_declarer());
        let declared =
            matches!(command, Command::CancelUrgency(_)).then(declared).flatten().filter(|_| !is_private(&name));
        if let Some(place) = station.find_private(&name) {
            station.on_private(cx, place, |cx, call| match command {
                Command::Answer(_) => call.answer(cx),
                Command::Leave(_) => call.hang_up(cx),
                Command::CancelUrgency(_) => call.cancel_emergency(cx),
                Command::PressAlso(_) => call.press(cx, cx.now, Urgency::Normal),
                Command::Revoke(_) => call.talk.floor.revoke_talker(cx.now, call.talk.terms().allow("revoke")),
                _ => {}
            });
        } else if let Some(place) = declared.or(station.find_active(&name)) {
            station.on_channel(cx, place, |cx, channel, relay| {
                let is_for_both = matches!(command, Command::Join(_) | Command::JoinChat(_) | Command::CancelAlert(..));
                cx.to_network.extend(relay.filter(|_| is_for_both).map(|_| command.clone()));
                match command {
                    Command::Join(_) | Command::JoinChat(_) => channel.join(cx),
                    Command::Leave(_) => channel.leave(cx),
                    Command::CancelUrgency(_) => channel.cancel_urgency(cx),
                    Command::CancelAlert(_, user) => {
                        channel.cancel_alert(cx, user.map_or(cx.own.clone(), |user| cx.names.uri(&user).into()))
                    }
                    Command::PressAlso(_) => channel.press(cx, cx.now, CallType::default()),
                    Command::Revoke(_) => {
                        channel.talk.floor.revoke_talker(cx.now, channel.talk.terms().allow("revoke"))
                    }
                    _ => {}
                }
            });
        } else if is_up || matches!(command, Command::Leave(_)) {
            cx.in_emergency &= !matches!(command, Command::CancelUrgency(_) | Command::CancelAlert(_, None));
            cx.to_network.push_back(command);
        } else if matches!(command, Command::Join(_) | Command::JoinChat(_) | Command::PressAlso(_)) {
            cx.fail(&name, 503, NO_SERVER);
        } else {
            cx.refuse(&if name.is_empty() { "radio".into() } else { name }, 503, NO_SERVER);
        }
    }

    fn press(&mut self, wanted: &Group, call_type: CallType) {
        let wanted = self.cx.names.name(wanted);
        let is_urgent = call_type.urgency > Urgency::Normal && !is_private(&wanted);
        let name = if is_urgent { self.reachable(&wanted) } else { wanted.clone() };
        self.cx.events.extend((name != wanted).then(|| Event::Redirected { from: wanted, to: name.clone() }));
        self.station.release(&mut self.cx);
        if matches!(self.reach, Reach::Seeking { .. }) && self.station.find(&name).is_some() {
            self.reach = Reach::Lost;
        }
        if self.reach == Reach::Lost && self.station.find(&name).is_some() {
            self.set_affiliated(&name, true);
            self.review();
        }
        let (is_direct_call, now) = (is_private(&name) && self.calls_directly(&name), self.cx.now);
        let (cx, station) = (&mut self.cx, &mut self.station);
        cx.to_network.extend(self.switch.held.take().filter(|it| it.0 != name).map(|_| Command::Release));
        if let Some(place) = station.find_active(&name) {
            station.on_channel(cx, place, |cx, channel, _| channel.press(cx, now, call_type));
        } else if is_direct_call {
            let manner = Manner { is_emergency: call_type.urgency == Urgency::Emergency, ..Manner::default() };
            if let Some(place) = station.find_private(&name).or_else(|| station.call(cx, &name, manner)) {
                station.on_private(cx, place, |cx, call| call.press(cx, now, call_type.urgency));
            }
        } else if matches!(self.reach, Reach::Up { .. }) {
            self.switch.held = Some((name.clone(), call_type, now));
            let CallType { urgency, broadcast } = call_type;
            cx.to_network.push_back(if broadcast { Command::Broadcast(name) } else { Command::Press(name, urgency) });
        } else {
            cx.fail(&name, 503, &format!("{NO_SERVER}, and the group is not one for use off the network"));
        }
    }

    fn calls_directly(&self, name: &str) -> bool {
        let is_off = self.reach == Reach::Lost || self.switch.is_all_manual && !self.switch.calls.contains_key(name);
        is_off || self.station.find_private(name).is_some()
    }

    fn call(&mut self, call: &PrivateCall) {
        let manner = Manner {
            is_manual: call.commencement == Commencement::Manual,
            is_duplex: call.duplex,
            is_emergency: false,
        };
        if self.station.find_private(&name_of(call)).is_none() {
            self.station.call(&mut self.cx, &name_of(call), manner);
        }
    }

    /// A cry for help goes to some group that can hear it, if the one that is named needs the server.
    fn reachable(&self, wanted: &Group) -> Group {
        if self.reach != Reach::Lost || self.station.find(wanted).is_some() {
            return wanted.clone();
        }
        let selected = self.switch.selected.clone().filter(|group| self.station.find(group).is_some());
        let any = || self.station.channels.first().map(|(channel, _)| channel.name.clone());
        selected.or_else(|| self.active_groups().next()).or_else(any).unwrap_or(wanted.clone())
    }

    fn alert(&mut self, named: &Group, location: Option<Location>) {
        let fixed = self.cx.plan.alert_group.as_ref().map(|uri| self.cx.names.name(uri));
        let usable = fixed.filter(|group| self.station.find(group).is_some());
        let group = self.reachable(&usable.unwrap_or(self.cx.names.name(named)));
        let place =
            self.station.find(&group).filter(|&at| self.reach == Reach::Lost || self.station.channels[at].0.is_active);
        if let Some(place) = place {
            self.station.on_channel(&mut self.cx, place, |cx, channel, _| channel.alert(cx, location));
            if !self.station.channels[place].0.alerts.is_raised_by(&self.cx.own) {
                return;
            }
        } else if !self.is_up() {
            self.cx.refuse(&group, 503, &format!("{NO_SERVER}; the alert goes out when it is back"));
        }
        self.switch.alert = Some((group.clone(), location));
        self.switch.has_server_alert |= self.is_up();
        self.send_or_owe(Command::Alert(group, location));
    }

    fn ask(&mut self, inquiry: Inquiry) {
        if inquiry.verb == Verb::Select {
            self.switch.selected = inquiry.subject.as_deref().map(Into::into);
        }
        let privacy =
            inquiry.value.as_deref().filter(|_| inquiry.verb == Verb::LocationPrivacy).and_then(Privacy::from_name);
        let (status, cause) = match privacy {
            _ if self.is_up() || inquiry.verb == Verb::Select => return self.send_or_owe(Command::Ask(inquiry)),
            Some(privacy) if privacy == Privacy::Share || self.cx.plan.private.allow("restrict-location") => {
                self.cx.privacy = privacy;
                self.station.on_talks(&mut self.cx, |cx, talk| talk.floor.move_to(cx.talker().location));
                self.cx.events.push_back(Event::Report(Report {
                    inquiry: inquiry.clone(),
                    rows: Vec::new(),
                    more: false,
                }));
                return self.send_or_owe(Command::Ask(inquiry));
            }
            Some(_) => (403, "this needs the right restrict-location"),
            None => (503, NO_SERVER),
        };
        self.cx.events.push_back(Event::InquiryRefused { inquiry, failure: Failure { status, cause: cause.into() } });
    }

    /// The server is told by the group's affiliation.
    fn switch_by_hand(&mut self, group: Option<Group>, is_off: bool) {
        let group = group.map(|group| self.cx.names.name(&group));
        let subject = group.clone().unwrap_or("off-network".into());
        let place =
            group.as_ref().map_or((!self.station.channels.is_empty()).then_some(0), |group| self.station.find(group));
        let Some(place) = place else {
            return self.cx.refuse(&subject, 403, "the profile has no such group off the network");
        };
        let terms = if group.is_some() { self.station.channels[place].0.talk.terms() } else { &self.cx.plan.private };
        if is_off && !terms.allow("off-network-switch") {
            return self.cx.refuse(&subject, 403, "this needs the right off-network-switch");
        }
        let before = self.manual_groups();
        match group {
            Some(group) if is_off => {
                self.set_affiliated(&group, true);
                self.switch.manual.insert(group);
            }
            Some(group) => {
                self.switch.manual = before.iter().filter(|&other| *other != group).cloned().collect();
                self.switch.is_all_manual = false;
            }
            None => (self.switch.is_all_manual, self.switch.manual) = (is_off, Default::default()),
        }
        self.review();
        let after = self.manual_groups();
        let left = after.iter().filter(|group| !before.contains(group)).cloned().map(Command::Deaffiliate);
        let back = before.iter().filter(|group| !after.contains(group)).cloned().map(Command::Affiliate);
        left.chain(back).for_each(|command| self.send_or_owe(command));
    }

    fn set_affiliated(&mut self, group: &Group, is_wanted: bool) {
        let all = || self.station.channels.iter().map(|(channel, _)| channel.name.clone()).collect();
        let affiliated = self.switch.affiliated.get_or_insert_with(all);
        let _ = if is_wanted { affiliated.insert(group.clone()) } else { affiliated.remove(group) };
    }
}

fn name_of(call: &PrivateCall) -> Group {
    format!("@{}", call.users.join(",")).into()
}
