//! The main loop, from signing in to signing out.

use std::time::{Duration, Instant};

use anyhow::bail;
use floor::Urgency;
use radio::{Command, Event, Group, is_private};

use sip::body::{Inquiry, Verb};

use super::front::Front;
use super::goal::Goal;
use super::hearing::{Hearing, Output};
use super::inbox::{Inbox, Input};
use super::order::Order;
use super::report::Report;
use super::status::Status;
use super::stay::Stay;
use super::talk::{Talk, Voice};
use crate::audio::tones::Tone;
use crate::audio::{Devices, Recorder};
use crate::net::radio::RadioHandle;

const SIGN_OUT_TIME: Duration = Duration::from_secs(2);
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

pub(super) struct Parts {
    pub radio: RadioHandle,
    pub front: Front,
    pub goal: Goal,
    pub hearing: Hearing,
    /// What the talk key sends.
    pub voice: Voice,
    pub recorder: Option<Recorder>,
    pub devices: Option<Devices>,
}

pub(super) struct Session {
    parts: Parts,
    status: Status,
    talk: Option<Talk>,
    /// Speech that the radio wants without the key.
    open_microphone: Option<Talk>,
    seems_off: bool,
    /// With `--join`.
    stay: Option<Stay>,
    /// The selected group, as the server was last told.
    published: Option<Group>,
    /// Whose alert the latest cancellation named.
    cancelling: Option<String>,
    quitting: bool,
}

impl Session {
    pub(super) fn new(parts: Parts, groups: Vec<Group>, stay: bool) -> Self {
        Self {
            parts,
            status: Status::new(groups),
            talk: None,
            open_microphone: None,
            seems_off: false,
            stay: stay.then(Stay::default),
            published: None,
            cancelling: None,
            quitting: false,
        }
    }

    pub(super) fn run(mut self, inbox: &Inbox) -> anyhow::Result<()> {
        let worked = self.work(inbox);
        let talked = self.end_talk("the radio quit first");
        self.parts.hearing.stop();
        let heard = self.pass_on_speech();
        // Another try with a wrong password would count against the user.
        if worked.is_ok() || self.parts.goal.has_signed_in() {
            self.sign_out(inbox);
        }
        worked.and(talked).and(heard).and(self.parts.goal.verdict())
    }

    fn work(&mut self, inbox: &Inbox) -> anyhow::Result<()> {
        while !self.quitting {
            let deadlines = [
                self.parts.goal.deadline(),
                self.parts.hearing.poll_timeout(),
                self.parts.front.screen().filter(|_| !self.seems_off).map(|screen| screen.deadline()),
                self.talk.as_ref().and_then(Talk::deadline),
                self.open_microphone.as_ref().and_then(Talk::deadline),
                self.stay.as_ref().and_then(Stay::deadline),
            ];
            let deadline = deadlines.into_iter().flatten().fold(Instant::now() + LONGEST_SLEEP, Instant::min);
            // Time follows the inbox, so that a slow disk does not look like a silent network.
            let now = match inbox.take(deadline) {
                Some((posted, input)) => self.on_input(posted, input).map(|()| posted)?,
                None => Instant::now(),
            };
            self.on_time(now)?;
        }
        Ok(())
    }

    fn sign_out(&mut self, inbox: &Inbox) {
        self.parts.radio.send(Command::SignOut);
        let deadline = Instant::now() + SIGN_OUT_TIME;
        while let Some((_, input)) = inbox.take(deadline).filter(|&(posted, _)| posted < deadline) {
            if let Input::Radio(event @ (Event::Spoke { .. } | Event::SignedOut)) = input {
                let is_last = event == Event::SignedOut;
                let _ = self.tell(Report::Radio(event));
                if is_last {
                    return;
                }
            }
        }
    }

    fn on_input(&mut self, now: Instant, input: Input) -> anyhow::Result<()> {
        match input {
            Input::Radio(event) => self.on_event(now, &event),
            Input::Order(order) => self.on_order(now, order),
            Input::Key(_) if self.seems_off => self.on_order(now, Order::SeemOff(false)),
            Input::Key(key) => {
                let screen = self.parts.front.screen();
                let order = screen.and_then(|screen| screen.on_key(now, key, &self.status, self.talk.is_some()));
                order.map_or(Ok(()), |order| self.on_order(now, order))
            }
            Input::Mistake(cause) => self.tell(Report::Error(cause)),
            Input::Failure(cause) => bail!(cause),
        }
    }

    fn on_event(&mut self, now: Instant, event: &Event) -> anyhow::Result<()> {
        if !self.seems_off {
            self.parts.hearing.handle_event(now, event);
        }
        match event {
            Event::Microphone(is_open) => {
                self.open_microphone = is_open.then(|| Talk::unattended(now, self.parts.voice.clone()));
                return Ok(());
            }
            Event::Audio { .. } => return Ok(()),
            Event::Report(sip::body::Report { inquiry, .. }) | Event::InquiryRefused { inquiry, .. }
                if inquiry.verb == Verb::Select =>
            {
                return Ok(());
            }
            Event::SignedIn => self.published = None,
            // The server tells all but the one who cancels.
            Event::AlertAcknowledged { group, active: false, .. } => {
                self.cancelling.take().into_iter().for_each(|user| self.status.forget_alert(group, &user));
            }
            _ => {}
        }
        self.status.apply(event);
        self.tell(Report::Radio(event.clone()))?;
        if let Some(group) = self.status.selection_after(event) {
            self.on_order(now, Order::Select(group))?;
        }
        self.parts.goal.apply(now, event)?;
        if let Some(Err(cause)) = self.talk.as_mut().map(|talk| talk.apply(now, event)) {
            self.end_talk(&cause)?;
        }
        if let Some(clip) = self.parts.goal.take_clip() {
            self.on_order(now, Order::Play(clip))?;
        }
        if self.parts.goal.is_ready() {
            self.parts.front.accept_commands();
        }
        match (&mut self.stay, &self.status.selected_group) {
            (Some(stay), Some(selected)) => stay.apply(now, event, selected),
            _ => Ok(()),
        }
    }

    fn on_order(&mut self, now: Instant, order: Order) -> anyhow::Result<()> {
        let group = self.group_for(&order);
        if let Some(stay) = &mut self.stay {
            stay.follow(now, &order, group == self.status.selected_group);
        }
        match (order, group) {
            (Order::Quit, _) => self.quitting = true,
            (Order::Release, _) if self.talk.is_none() => self.send(Command::Release),
            (Order::Release, _) => self.end_talk("the key was released")?,
            (Order::SeemOff(seems_off), _) => {
                self.seems_off = seems_off;
                self.parts.front.screen().filter(|_| seems_off).map_or(Ok(()), |screen| screen.blank())?;
            }
            (Order::Position, _) if self.talk.as_ref().is_some_and(Talk::is_asking) => self.send(Command::AskPosition),
            (Order::Position, _) => self.tell(Report::Error("no request is waiting for the floor".into()))?,
            (Order::Call(group, call), _) => {
                self.on_order(now, Order::Select(group))?;
                self.send(Command::Call(call));
            }
            (order @ (Order::Answer | Order::Decline), _) => match self.status.ringing.pop() {
                Some(call) if order == Order::Decline => self.send(Command::Leave(call)),
                Some(call) => {
                    self.status.select(&call);
                    self.tell(Report::Selected(Some(call.clone())))?;
                    self.send(Command::Answer(call));
                }
                None => self.tell(Report::Error("no call is ringing".into()))?,
            },
            (Order::Deselect, _) => {
                self.status.deselect();
                self.tell(Report::Selected(None))?;
            }
            (Order::Send(command), _) => self.send(command),
            (Order::Ask(Verb::Priority, _, user), group) => {
                let group = group.filter(|group| !is_private(group));
                self.send(Command::Ask(Inquiry::new(Verb::Priority, user.as_deref(), group.as_deref())))
            }
            // The server may know of a fixed group.
            (Order::Alert(location), group) => self.send(Command::Alert(group.unwrap_or_default(), location)),
            (Order::CancelAlert(user), group) => {
                self.cancelling = user.clone();
                self.send(Command::CancelAlert(group.unwrap_or_default(), user))
            }
            (_, None) => self.tell(Report::Error("no group is selected".into()))?,
            (Order::Press(_, urgency), Some(group)) => {
                self.press(Command::Press(group.clone(), urgency), group, self.parts.voice.clone())?
            }
            (Order::Broadcast, Some(group)) => {
                self.press(Command::Broadcast(group.clone()), group, self.parts.voice.clone())?
            }
            (Order::Revoke, Some(group)) => self.send(Command::Revoke(group)),
            (Order::CancelUrgency(_), Some(group)) => self.send(Command::CancelUrgency(group)),
            (Order::Ask(verb, ..), Some(group)) => self.send(Command::Ask(Inquiry::new(verb, Some(&group), None))),
            (Order::Play(clip), Some(group)) => {
                self.press(Command::Press(group.clone(), Urgency::Normal), group, Voice::Clip(clip.into()))?
            }
            (Order::Select(_), Some(group)) => {
                self.status.select(&group);
                self.tell(Report::Selected(Some(group)))?;
            }
            (Order::Affiliate(_), Some(group)) => self.send(Command::Affiliate(group)),
            (Order::Deaffiliate(_), Some(group)) => self.send(Command::Deaffiliate(group)),
            (Order::Join(_), Some(group)) => self.send(Command::Join(group)),
            (Order::Leave(_), Some(group)) => {
                if self.talk.as_ref().is_some_and(|talk| talk.group == group) {
                    self.end_talk("the radio left the call")?;
                }
                self.send(Command::Leave(group));
            }
        }
        Ok(())
    }

    /// The group or private call that an order is about.
    fn group_for(&self, order: &Order) -> Option<Group> {
        let Status { selected, selected_group, provisioned, .. } = &self.status;
        match order {
            Order::Press(named, urgency) if *urgency > Urgency::Normal => {
                provisioned.destination(named.as_ref().or(selected_group.as_ref()), *urgency).or(selected.clone())
            }
            Order::CancelAlert(Some(user)) => self.status.alert_of(user).or(selected_group.clone()),
            Order::Alert(_) | Order::CancelAlert(None) | Order::Broadcast => selected_group.clone(),
            Order::Ask(_, named, _) => named.clone().or(selected_group.clone()),
            Order::CancelUrgency(named) => named.clone().or(self.status.urgent_selection()),
            Order::Press(named, _) | Order::Join(named) | Order::Leave(named) => named.clone().or(selected.clone()),
            Order::Select(group) | Order::Affiliate(group) | Order::Deaffiliate(group) => Some(group.clone()),
            _ => selected.clone(),
        }
    }

    fn on_time(&mut self, now: Instant) -> anyhow::Result<()> {
        if self.parts.goal.is_ready() && self.published != self.status.selected_group {
            self.published = self.status.selected_group.clone();
            self.send(Command::Ask(Inquiry::new(Verb::Select, self.published.as_deref(), None)));
        }
        while let Some(talk) = self.talk.as_mut().filter(|talk| talk.deadline().is_some_and(|due| due <= now)) {
            match talk.tick(self.parts.devices.as_ref()) {
                Some(frames) => frames.into_iter().for_each(|frame| self.send(Command::Speak(frame))),
                None => self.end_talk("its end was reached")?,
            }
        }
        while let Some(open) =
            self.open_microphone.as_mut().filter(|open| open.deadline().is_some_and(|due| due <= now))
        {
            // What the user says under the key goes there too.
            let is_fed = self.talk.as_ref().is_some_and(|talk| !talk.is_asking());
            let frames = open.tick(self.parts.devices.as_ref().filter(|_| !is_fed)).filter(|_| !is_fed);
            frames.into_iter().flatten().for_each(|frame| self.send(Command::Speak(frame)));
        }
        self.parts.hearing.handle_timeout(now);
        self.pass_on_speech()?;
        if let Some(stay) = &mut self.stay
            && stay.take_due(now)
            && let Some(group) = self.status.selected_group.clone()
        {
            self.send(Command::Join(group));
        }
        if let Some(screen) = self.parts.front.screen().filter(|_| !self.seems_off) {
            screen.refresh(now, &self.status, self.talk.as_ref())?;
        }
        self.quitting |= self.parts.goal.is_reached(now, &self.status)?;
        Ok(())
    }

    fn press(&mut self, command: Command, group: Group, voice: Voice) -> anyhow::Result<()> {
        self.end_talk("the key was pressed again")?;
        self.send(command);
        self.talk = Some(Talk::new(group, voice));
        Ok(())
    }

    fn end_talk(&mut self, cause: &str) -> anyhow::Result<()> {
        self.status.talking = None;
        let Some(talk) = self.talk.take() else { return Ok(()) };
        self.send(Command::Release);
        self.parts.goal.on_talk_ended(Instant::now(), talk.is_clip_sent(), cause)
    }

    fn pass_on_speech(&mut self) -> anyhow::Result<()> {
        while let Some(output) = self.parts.hearing.poll_output() {
            let Parts { recorder, devices, goal, .. } = &mut self.parts;
            match output {
                Output::Sound { talkburst, samples, filler } => {
                    match devices {
                        Some(devices) if filler => devices.fill_gap(talkburst, samples),
                        Some(devices) => devices.play(Some(talkburst), samples),
                        None => {}
                    }
                    recorder.as_mut().map_or(Ok(()), |recorder| recorder.add(talkburst, samples))?;
                }
                Output::Ended { talkburst, heard } => {
                    recorder.as_mut().map_or(Ok(()), |recorder| recorder.end(talkburst))?;
                    goal.on_heard();
                    self.tell(Report::Heard(heard))?;
                }
            }
        }
        Ok(())
    }

    fn tell(&mut self, report: Report) -> anyhow::Result<()> {
        if self.seems_off {
            return Ok(());
        }
        match (report.tone(), &self.parts.devices, self.parts.front.screen()) {
            (Some(tone), Some(devices), _) => tone.sound().into_iter().for_each(|samples| devices.play(None, samples)),
            // A bell has one sound, and it should not mean both yes and no.
            (Some(tone), None, Some(screen)) if tone != Tone::Granted => screen.ring(),
            _ => {}
        }
        self.parts.front.tell(report, &self.status)
    }

    fn send(&self, command: Command) {
        self.parts.radio.send(command);
    }
}
