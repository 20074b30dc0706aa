//! The desk's radio as the page sees it: turns orders into commands, and events into news.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use floor::Urgency;
use floor::participant::Notice;
use radio::{CallDetails, Command, Event, Group, PrivateCall, Provisioned, Steering, is_private};
use sip::body::{CallBack, CallBackUrgency, CallNotice, Fix, Inquiry, Remote, Verb};
use sip::mcptt::Commencement;

use super::board::{Groups, Own};
use super::protocol::{AlertTone, Call, Key, News, Press, RadioOrder, RadioState, Replay, Stage, name, user_of};
use super::speaker::{Claim, Rank};
use crate::audio::{Samples, tones};
use crate::config::is_id;

const REJOIN_AFTER: Duration = Duration::from_secs(2);
const MAX_KEYS: usize = 64;
const MAX_NAME: usize = 256;

#[derive(Default)]
pub(super) struct Panel {
    state: RadioState,
    /// As the page has it.
    shown: RadioState,
    groups: Groups,
    gains: BTreeMap<String, Option<f32>>,
    selected: Option<String>,
    /// What the radio was last told of each group: to affiliate, or to leave.
    wishes: BTreeMap<Group, bool>,
    /// The calls that the radio is in.
    joined: BTreeSet<Group>,
    /// When each chat that it is not in was last tried.
    tried: BTreeMap<Group, Instant>,
    provisioned: Provisioned,
    /// What is left of an alert tone.
    tone: Option<VecDeque<Samples>>,
    /// The radio dials once more if a call ends under a press.
    redialled: BTreeSet<Group>,
    commands: Vec<Command>,
    news: Vec<News>,
}

impl Panel {
    pub(super) fn on_order(&mut self, order: RadioOrder) {
        let command = match order {
            RadioOrder::Listen { gains, selected } => {
                let selected = selected.filter(|group| is_id(group));
                if self.selected != selected {
                    self.commands.push(Command::Ask(Inquiry::new(Verb::Select, selected.as_deref(), None)));
                }
                (self.gains, self.selected) = (gains, selected);
                return self.affiliate();
            }
            RadioOrder::Press { groups, kind, tone } => return self.press(&groups, kind, tone),
            RadioOrder::Release => return self.release(),
            RadioOrder::Revoke { group } => self.known(&group).map(Command::Revoke),
            RadioOrder::Alert { group } => {
                let group = self.provisioned.destination(self.known(&group).as_ref(), Urgency::Emergency);
                group.map(|group| Command::Alert(group, None))
            }
            RadioOrder::CancelAlert { group, user } => {
                let is_named = user.as_deref().is_none_or(is_id);
                self.known(&group).filter(|_| is_named).map(|group| Command::CancelAlert(group, user))
            }
            RadioOrder::CancelEmergency { group } => self.known(&group).map(Command::CancelUrgency),
            RadioOrder::Call { user, .. } | RadioOrder::CallBack { user } if !is_id(&user) => {
                return self.refuse(None, "there is no such user");
            }
            RadioOrder::Call { user, name, rings } => {
                self.call(&format!("@{user}").into()).name = name.chars().take(MAX_NAME).collect();
                let commencement = if rings { Commencement::Manual } else { Commencement::Automatic };
                Some(Command::Call(PrivateCall { users: vec![user], commencement, duplex: false }))
            }
            RadioOrder::CallBack { user } => Some(Command::CallBack(user, Some(CallBackUrgency::Normal))),
            RadioOrder::Locate { latitude, longitude, accuracy, report } => {
                let location = match service::geography::location(latitude, longitude) {
                    Ok(location) => location,
                    Err(cause) => return self.refuse(None, &cause),
                };
                self.commands.push(Command::Locate(Fix {
                    location,
                    accuracy: Some(accuracy.ceil() as u32),
                    time: None,
                }));
                return self.commands.extend(report.then_some(Command::ReportLocation));
            }
            RadioOrder::Privacy { value } => {
                Some(Command::Ask(Inquiry::new(Verb::LocationPrivacy, None, is_id(&value).then_some(&*value))))
            }
            RadioOrder::Answer { group } => self.known(&group).map(Command::Answer),
            RadioOrder::HangUp { group } => self.known(&group).map(Command::Leave),
        };
        match command {
            Some(command) => self.commands.push(command),
            None => self.refuse(None, "there is no such group or call"),
        }
    }

    pub(super) fn on_event(&mut self, event: Event) {
        match event {
            Event::Provisioned(provisioned) => {
                self.state.emergency_group = provisioned.emergency_group.clone();
                self.provisioned = provisioned;
            }
            Event::EmergencyState(style) => self.state.in_emergency = style.is_some(),
            Event::Affiliated { groups, refused } => {
                self.state.is_ready = true;
                self.state.affiliated = groups.into_iter().collect();
                self.state.refused.extend(refused);
                self.state.refused.retain(|group| !self.state.affiliated.contains(group));
            }
            Event::Ringing { group, caller: Some(caller) } => {
                let call = self.call(&group);
                (call.stage, call.name) = (Stage::Ringing, name(&caller));
            }
            Event::CallStarted(details) => self.on_call(details),
            Event::CallFailed { group, failure } => {
                // A chat that cannot be joined is tried again and again, and says so only under a press.
                if !self.tried.contains_key(&group) || self.state.keys.iter().any(|key| key.group == group) {
                    self.refuse(Some(&group), &failure.cause);
                }
                self.state.calls.retain(|call| call.group != group);
                self.drop_key(&group);
            }
            Event::CallEnded { group } => {
                self.state.calls.retain(|call| call.group != group);
                self.joined.remove(&group);
                let is_asking = self.state.keys.iter().any(|key| key.group == group && !key.is_granted);
                if !is_asking || is_private(&group) || !self.redialled.insert(group.clone()) {
                    self.drop_key(&group);
                }
            }
            Event::Floor { group, notice, .. } => self.on_floor(&group, notice),
            Event::Urgency { group, urgency, .. } => {
                let call = self.state.calls.iter_mut().find(|call| call.group == group);
                call.into_iter().for_each(|call| call.is_emergency = urgency > Urgency::Normal);
            }
            Event::Redirected { from, to } => {
                self.state.keys.retain(|key| key.group != to);
                self.state.keys.iter_mut().filter(|key| key.group == from).for_each(|key| key.group = to.clone());
            }
            Event::Dispatch(news) => self.on_dispatch(news),
            Event::InquiryRefused { inquiry, failure } if inquiry.verb == Verb::LocationPrivacy => {
                self.refuse(None, &failure.cause)
            }
            Event::Alert { group, user, hazard: Some(zone), .. } => {
                self.news.push(News::Notice {
                    group: Some(group),
                    text: format!("{} is in the hazard zone {zone}", name(&user)),
                    is_refusal: true,
                });
            }
            Event::Refused { group, failure } => self.refuse(Some(&group), &failure.cause),
            // A desk is often alone in a group that it only monitors.
            Event::Notice { group, notice: CallNotice::Alone }
                if self.state.keys.iter().all(|key| key.group != group) => {}
            Event::Notice { group, notice } => self.inform(group, notice.describe()),
            Event::AlertAcknowledged { group, active: true, .. } => {
                self.inform(group, "your alert was received".into())
            }
            Event::CallBack { kind, user, urgency, .. } => {
                let id: Group = user.id.as_deref().map(user_of).unwrap_or_default().into();
                match kind {
                    CallBack::Request | CallBack::Cancel => self.news.push(News::CallBack {
                        user: id,
                        name: name(&user),
                        is_urgent: urgency == Some(CallBackUrgency::High),
                        is_withdrawn: kind == CallBack::Cancel,
                    }),
                    CallBack::Response => {
                        let text = format!("{} has your call-back request", name(&user));
                        self.news.push(News::Notice { group: None, text, is_refusal: false });
                    }
                    CallBack::CancelResponse => {}
                }
            }
            _ => {}
        }
    }

    pub(super) fn set_groups(&mut self, groups: Groups) {
        self.groups = groups;
        // A call can come before its group's tile does.
        self.state.calls.retain(|call| call.stage != Stage::Up || !self.groups.contains_key(&call.group));
        self.wishes.retain(|group, _| self.groups.contains_key(group));
        self.affiliate();
    }

    pub(super) fn set_own(&mut self, Own { listened_to, privacy }: Own) {
        (self.state.listened_to, self.state.privacy) = (listened_to, privacy);
    }

    pub(super) fn set_replaying(&mut self, replay: Option<Replay>) {
        self.state.replaying = replay;
    }

    /// Nobody is called into a chat, so the desk joins those that it monitors.
    pub(super) fn rejoin(&mut self, now: Instant) {
        let is_missing = |group: &&Group| {
            self.groups.get(*group).is_some_and(|traits| traits.is_chat) && !self.joined.contains(*group)
        };
        let missing = BTreeSet::from_iter(self.state.affiliated.iter().filter(is_missing).cloned());
        self.tried.retain(|group, at| missing.contains(group) && now < *at + REJOIN_AFTER);
        for group in missing {
            self.tried.entry(group.clone()).or_insert_with(|| {
                self.commands.push(Command::JoinChat(group));
                now
            });
        }
    }

    /// An emergency is played in full, whatever its group's volume.
    pub(super) fn claim(&self, group: &Group) -> Claim {
        match (self.groups.get(group), self.gains.get(&**group)) {
            (Some(traits), _) if traits.is_in_distress => Claim { rank: Rank::Emergency, gain: 1.0 },
            (None, _) => Claim { rank: Rank::Personal, gain: 1.0 },
            (Some(_), gain) => Claim {
                rank: if self.selected.as_deref() == Some(group) { Rank::Selected } else { Rank::Monitored },
                gain: gain.copied().flatten().unwrap_or(1.0).clamp(0.0, 1.0),
            },
        }
    }

    pub(super) fn takes_speech(&self) -> bool {
        self.tone.is_none() && self.state.keys.iter().any(|key| key.is_granted)
    }

    /// A tone starts once no group is still to answer the press.
    pub(super) fn next_tone_frame(&mut self) -> Option<Samples> {
        let keys = &self.state.keys;
        let is_due =
            keys.iter().any(|key| key.is_granted) && keys.iter().all(|key| key.is_granted || key.position.is_some());
        let frame = self.tone.as_mut().filter(|_| is_due)?.pop_front();
        if frame.is_none() {
            self.release();
        }
        frame
    }

    /// Gives the floor back for a page that cannot.
    pub(super) fn cut_off(&mut self, cause: &str) {
        if !self.state.keys.is_empty() {
            self.release();
            self.refuse(None, &format!("the floor was released, because {cause}"));
        }
    }

    pub(super) fn refuse(&mut self, group: Option<&str>, text: &str) {
        self.news.push(News::Notice { group: group.map(Into::into), text: text.into(), is_refusal: true });
    }

    pub(super) fn tell(&mut self, news: News) {
        self.news.push(news);
    }

    pub(super) fn take_commands(&mut self) -> impl Iterator<Item = Command> {
        self.commands.drain(..)
    }

    pub(super) fn take_news(&mut self) -> impl Iterator<Item = News> {
        if self.shown != self.state {
            self.shown = self.state.clone();
            self.news.push(News::Radio(self.state.clone()));
        }
        self.news.drain(..)
    }

    /// A group in distress is monitored, whether the user has chosen it or not.
    fn affiliate(&mut self) {
        for (group, traits) in self.groups.iter().filter(|(_, traits)| !traits.is_temporary) {
            let chosen = self.gains.get(&**group).map(Option::is_some);
            let undone = self.wishes.get(group).map(|_| false);
            let Some(wish) = traits.is_in_distress.then_some(true).or(chosen).or(undone) else { continue };
            if self.wishes.insert(group.clone(), wish) != Some(wish) {
                self.state.refused.remove(group);
                self.commands.push(if wish { Command::Affiliate } else { Command::Deaffiliate }(group.clone()));
            }
        }
    }

    /// A broadcast and an emergency call go to the first group alone.
    fn press(&mut self, groups: &[String], kind: Press, tone: Option<AlertTone>) {
        self.release();
        let mut groups = Vec::from_iter(groups.iter().filter_map(|group| self.known(group)).take(MAX_KEYS));
        if !matches!(kind, Press::Normal) {
            groups.truncate(1);
        }
        for mut group in BTreeSet::from_iter(groups) {
            self.commands.push(match kind {
                Press::Normal => Command::PressAlso(group.clone()),
                Press::Broadcast => Command::Broadcast(group.clone()),
                Press::Emergency => {
                    group = self.provisioned.destination(Some(&group), Urgency::Emergency).unwrap_or(group);
                    Command::Press(group.clone(), Urgency::Emergency)
                }
            });
            self.state.keys.push(Key { group, is_granted: false, position: None });
        }
        self.tone = tone.filter(|_| !self.state.keys.is_empty()).map(sound);
    }

    fn release(&mut self) {
        self.commands.push(Command::Release);
        (self.state.keys, self.tone, self.redialled) = Default::default();
    }

    fn drop_key(&mut self, group: &Group) {
        self.state.keys.retain(|key| key.group != *group);
        self.tone.take_if(|_| self.state.keys.is_empty());
    }

    fn on_call(&mut self, CallDetails { group, group_alias, caller, invited, urgency, .. }: CallDetails) {
        self.joined.insert(group.clone());
        if self.groups.contains_key(&group) {
            return self.state.calls.retain(|call| call.group != group);
        }
        let call = self.call(&group);
        (call.stage, call.is_emergency) = (Stage::Up, urgency > Urgency::Normal);
        let known = if is_private(&group) { invited.then(|| name(&caller)) } else { group_alias };
        known.into_iter().for_each(|name| call.name = name);
    }

    fn on_dispatch(&mut self, news: radio::News) {
        match news {
            radio::News::Steered { by, group, change } => {
                let (change, deed) = match change {
                    Steering::Select => ("select", "selected this group for you"),
                    Steering::Affiliate => ("affiliate", "affiliated you to this group"),
                    Steering::Deaffiliate => ("deaffiliate", "took you out of this group"),
                    Steering::Call => return,
                };
                self.inform(group.clone(), format!("{} {deed}", name(&by)));
                self.news.push(News::Steered { group, change });
            }
            radio::News::Outcome { user, remote, success } => {
                let deed = match (remote, success) {
                    (Remote::Select, true) => "has selected the group",
                    (_, true) => "is transmitting",
                    (_, false) => "could not do that",
                };
                self.news.push(News::Notice {
                    group: None,
                    text: format!("{} {deed}", name(&user)),
                    is_refusal: !success,
                });
            }
            radio::News::Regrouped(regroup) => {
                let text = if regroup.is_removal {
                    "this temporary group has ended"
                } else {
                    "you are in this temporary group"
                };
                regroup.alias.or(regroup.id).into_iter().for_each(|name| self.inform(name.into(), text.into()));
            }
            radio::News::GroupArea { group, inside: true } => {
                self.inform(group, "you have entered this group's area".into())
            }
            radio::News::GroupArea { group, inside: false } => {
                self.refuse(Some(&group), "you have left this group's area, and do not hear it")
            }
            radio::News::LeftHazard { group, zone } => {
                self.inform(group, format!("you have left the hazard zone {zone}"))
            }
            radio::News::Reporting(_) | radio::News::Reported => {}
        }
    }

    fn on_floor(&mut self, group: &Group, notice: Notice) {
        let key = self.state.keys.iter_mut().find(|key| key.group == *group);
        let call = self.state.calls.iter_mut().find(|call| call.group == *group);
        let setback = match (notice, key, call) {
            (Notice::Granted { .. }, Some(key), call) => {
                call.into_iter().for_each(|call| call.talker = None);
                return (key.is_granted, key.position) = (true, None);
            }
            (Notice::Queued { position }, Some(key), _) => return key.position = Some(position),
            (Notice::Taken(talker), _, Some(call)) => return call.talker = Some(name(&talker)),
            (Notice::Idle, _, Some(call)) => return call.talker = None,
            (Notice::RevokeRefused, ..) => return self.refuse(Some(group), "not permitted to revoke the talker"),
            (Notice::Overridden, ..) => return self.inform(group.clone(), "overridden, and still talking".into()),
            (Notice::TimeWarning { left }, ..) => {
                return self.inform(group.clone(), format!("{:.0} s left to talk", left.as_secs_f32().ceil()));
            }
            (Notice::Denied(cause), ..) => format!("floor denied: {}", cause.describe()),
            (Notice::Revoked(cause), ..) => format!("floor revoked: {}", cause.describe()),
            (Notice::NoAnswer, ..) => "the server did not answer the press".into(),
            _ => return,
        };
        self.refuse(Some(group), &setback);
        self.drop_key(group);
    }

    fn inform(&mut self, group: Group, text: String) {
        self.news.push(News::Notice { group: Some(group), text, is_refusal: false });
    }

    /// Only the names of the user's groups and calls reach the radio, so a page cannot write SIP.
    fn known(&self, name: &str) -> Option<Group> {
        self.groups
            .keys()
            .chain(self.state.calls.iter().map(|call| &call.group))
            .find(|known| ***known == *name)
            .cloned()
    }

    fn call(&mut self, group: &Group) -> &mut Call {
        let calls = &mut self.state.calls;
        let place = calls.iter().position(|call| call.group == *group).unwrap_or_else(|| {
            let name = group.trim_start_matches(['@', '~']).to_owned();
            calls.push(Call { group: group.clone(), name, stage: Stage::Calling, is_emergency: false, talker: None });
            calls.len() - 1
        });
        &mut calls[place]
    }
}

fn sound(tone: AlertTone) -> VecDeque<Samples> {
    let notes: &[_] = match tone {
        AlertTone::Steady => &[(1000.0, 1500)],
        AlertTone::Warble => &[(1500.0, 250), (800.0, 250)].repeat(4),
        AlertTone::Pulsed => &[(1000.0, 200), (0.0, 200)].repeat(5),
    };
    tones::melody(notes).into()
}
