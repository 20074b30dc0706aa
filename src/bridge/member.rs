//! The channel's own radio. It is kept signed in and in its group, as far as the fleet allows.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use radio::{Command, Event, Profile, is_private};
use service::Settings;
use service::fleet::{Fleet, GroupMode};
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::{mpsc, watch};

use crate::admin::Admin;
use crate::config::BridgeConfig;
use crate::desk::profile;
use crate::net::InnerDoor;
use crate::net::radio::RadioHandle;

/// For its group, and for private calls, broadcasts and temporary groups.
const LINES: usize = 8;
const EVENT_QUEUE: usize = 4096;
const RETRY: Duration = Duration::from_secs(3);

pub(super) struct Member {
    config: BridgeConfig,
    admin: Arc<Admin>,
    door: Arc<InnerDoor>,
    settings: Settings,
    radio: Option<(RadioHandle, mpsc::Receiver<Event>)>,
    standing: Standing,
    is_in_call: bool,
    /// The radio is gone, and the channel has yet to learn of it.
    owes_farewell: bool,
    retry_at: Option<Instant>,
    /// The fleet that the radio's keys are of.
    provisioned_for: Weak<Fleet>,
    rekeyed: Option<watch::Receiver<()>>,
}

enum Standing {
    Starting,
    Ready,
    /// The affiliation is asked for again.
    Refused,
    Out(String),
}

impl Member {
    pub(super) fn new(config: BridgeConfig, admin: Arc<Admin>, door: Arc<InnerDoor>, settings: Settings) -> Self {
        Self {
            rekeyed: admin.sign_on.as_ref().map(|sign_on| sign_on.entrusted.subscribe()),
            config,
            admin,
            door,
            settings,
            radio: None,
            standing: Standing::Starting,
            is_in_call: false,
            owes_farewell: false,
            retry_at: None,
            provisioned_for: Weak::new(),
        }
    }

    pub(super) fn is_ready(&self) -> bool {
        matches!(self.standing, Standing::Ready)
    }

    pub(super) fn problem(&self) -> Option<&str> {
        match &self.standing {
            Standing::Starting | Standing::Ready => None,
            Standing::Refused => Some("its affiliation is refused"),
            Standing::Out(cause) => Some(cause),
        }
    }

    pub(super) fn send(&self, command: Command) {
        if let Some((radio, _)) = &self.radio {
            radio.send(command);
        }
    }

    /// Follows the fleet, and tries again what has failed.
    pub(super) async fn review(&mut self, now: Instant) {
        let fleet = self.admin.fleet();
        if let Some(obstacle) = self.config.obstacle(&fleet) {
            return self.drop_out(obstacle);
        }
        if !std::mem::replace(&mut self.provisioned_for, Arc::downgrade(&fleet)).ptr_eq(&self.provisioned_for) {
            self.provision();
        }
        if self.retry_at.is_some_and(|at| now < at) {
            return;
        }
        let home = self.config.home.clone();
        let is_chat = fleet.groups.fixed.get(&*home).is_some_and(|group| group.mode == GroupMode::Chat);
        match self.standing {
            _ if self.radio.is_none() => self.sign_in().await,
            Standing::Refused => self.send(Command::Affiliate(home)),
            Standing::Ready if is_chat && !self.is_in_call => self.send(Command::JoinChat(home)),
            Standing::Starting | Standing::Ready | Standing::Out(_) => return,
        }
        self.retry_at = Some(now + RETRY);
    }

    pub(super) fn poll_event(&mut self) -> Option<Event> {
        if self.rekeyed.as_mut().is_some_and(|it| it.borrow_and_update().has_changed()) {
            self.provision();
        }
        if std::mem::take(&mut self.owes_farewell) {
            return Some(Event::SignedOut);
        }
        match self.radio.as_mut()?.1.try_recv() {
            Ok(event) => {
                self.follow(&event);
                return Some(event);
            }
            Err(TryRecvError::Disconnected) => self.drop_out("the server is too busy for this channel".into()),
            Err(TryRecvError::Empty) => {}
        }
        None
    }

    pub(super) async fn leave(self) {
        let Some((radio, mut events)) = self.radio else { return };
        radio.send(Command::SignOut);
        while events.recv().await.is_some_and(|event| event != Event::SignedOut) {}
    }

    async fn sign_in(&mut self) {
        let BridgeConfig { user, home, .. } = &self.config;
        let groups = Vec::from_iter((!is_private(home)).then(|| home.to_string()));
        let profile = Profile { groups, ..profile::of(&self.admin, &self.settings, user) };
        let (sender, events) = mpsc::channel(EVENT_QUEUE);
        let mut sender = Some(sender);
        let on_event = move |event| drop(sender.take_if(|sender| sender.try_send(event).is_err()));
        match self.door.admit(profile, LINES, on_event).await {
            Ok(radio) => self.radio = Some((radio, events)),
            Err(error) => self.drop_out(format!("{error:#}")),
        }
    }

    fn follow(&mut self, event: &Event) {
        let home = &self.config.home;
        match event {
            Event::Affiliated { groups, .. } if is_private(home) || groups.contains(home) => {
                (self.standing, self.retry_at) = (Standing::Ready, None)
            }
            Event::Affiliated { refused, .. } if refused.contains(home) => self.standing = Standing::Refused,
            Event::Affiliated { .. } => self.standing = Standing::Out(format!("it was taken out of {home}")),
            Event::CallStarted(call) if call.group == *home => self.is_in_call = true,
            Event::CallEnded { group } if group == home => self.is_in_call = false,
            Event::SignInFailed { failure, .. } => self.drop_out(format!("it cannot sign in: {}", failure.cause)),
            Event::Restrained(restraint) => self.drop_out(format!("{} is {}", self.config.user, restraint.name())),
            Event::Evicted { .. } => self.drop_out("it was signed out from another radio".into()),
            _ => {}
        }
    }

    fn provision(&self) {
        if let Some((radio, _)) = &self.radio {
            profile::provision(&self.admin, &self.config.user, radio);
        }
    }

    fn drop_out(&mut self, cause: String) {
        self.send(Command::SignOut);
        self.owes_farewell |= self.radio.take().is_some();
        (self.standing, self.is_in_call) = (Standing::Out(cause), false);
    }
}
