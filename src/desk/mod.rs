//! A desk is one open page of the console. It runs an MCPTT radio for its user, so the browser is a leg like any other.
//!
//! Orders and news go over a WebSocket, and one stream of Opus each way over WebRTC.

mod board;
mod map;
mod panel;
pub(crate) mod profile;
mod protocol;
mod speaker;
mod webrtc;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use axum::extract::ws::{Message, WebSocket};
use futures_util::stream::SplitStream;
use futures_util::{SinkExt, StreamExt};
use media::amr::{self, FRAME_TIME};
use radio::{Command, Event};
use service::Settings;
use service::fleet::UserId;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, timeout};
use tracing::info;

use crate::admin::Admin;
use crate::net::InnerDoor;
use crate::net::radio::RadioHandle;
use crate::net::socket::has_spare_files;
use crate::store;
use board::{Board, Groups};
use panel::Panel;
use protocol::{News, Order};
use speaker::Speaker;
use webrtc::Peer;

const MAX_DESKS: usize = 1000;
/// A desk has a line for each of its groups up to this many, and some more for private calls and temporary groups.
const MAX_GROUP_LINES: usize = 250;
const SPARE_LINES: usize = 16;
/// The open files that desks leave to radios, storage and the API.
const SPARE_FILES: usize = 256;
/// The page answers each beat at once, which a browser allows even in a hidden tab.
const BEAT: Duration = Duration::from_millis(500);
const RELEASE_AFTER: Duration = Duration::from_millis(1500);
const CLOSE_AFTER: Duration = Duration::from_secs(10);
const MAX_ORDERS_PER_BEAT: usize = 200;
/// A page that leaves this much news unread, or a desk this many events, starts afresh.
const NEWS_QUEUE: usize = 1024;
const EVENT_QUEUE: usize = 16_384;
const LAST_WORDS: Duration = Duration::from_secs(1);

pub(crate) struct Desks {
    admin: Arc<Admin>,
    door: Arc<InnerDoor>,
    settings: Settings,
    places: Semaphore,
}

/// Who sits at a desk.
pub(crate) struct Seat {
    pub user: UserId,
    /// The hash of the session.
    pub session: String,
    pub browser: SocketAddr,
}

struct Desk<'a> {
    desks: &'a Desks,
    seat: &'a Seat,
    radio: &'a RadioHandle,
    news: &'a mpsc::Sender<News>,
    board: Board,
    /// The corners of the page's map.
    view: watch::Sender<[[f64; 2]; 2]>,
    panel: Panel,
    speaker: Speaker,
    peer: Option<Peer>,
    encoder: amr::Encoder,
    lines: usize,
    heard_at: Instant,
    orders: usize,
}

impl Desks {
    pub(crate) fn new(admin: Arc<Admin>, door: Arc<InnerDoor>, settings: Settings) -> Self {
        Self { admin, door, settings, places: Semaphore::new(MAX_DESKS) }
    }

    pub(crate) async fn serve(self: Arc<Self>, socket: WebSocket, seat: Seat) {
        let ((mut sink, orders), (news, mut unsent)) = (socket.split(), mpsc::channel::<News>(NEWS_QUEUE));
        let mut writer = JoinSet::new();
        writer.spawn(async move {
            while let Some(news) = unsent.recv().await {
                sink.send(Message::text(serde_json::to_string(&news)?)).await?;
            }
            anyhow::Ok(sink.close().await?)
        });
        if let Err(error) = self.run(&seat, orders, &news).await {
            info!(user = %seat.user, cause = format!("{error:#}"), "a desk has closed");
            let _ = news.try_send(News::Ended(format!("{error:#}")));
        }
        drop(news);
        let _ = timeout(LAST_WORDS, writer.join_next()).await;
    }

    async fn run(&self, seat: &Seat, orders: SplitStream<WebSocket>, news: &mpsc::Sender<News>) -> anyhow::Result<()> {
        let _place =
            self.places.try_acquire().ok().with_context(|| format!("{MAX_DESKS} consoles are open already"))?;
        let lines = self.admin.fleet().groups_of(&seat.user).count().min(MAX_GROUP_LINES) + SPARE_LINES;
        ensure!(has_spare_files(2 * lines + SPARE_FILES), "the server is short of open files; raise its limit on them");
        let profile = profile::of(&self.admin, &self.settings, &seat.user);
        let (sender, mut events) = mpsc::channel(EVENT_QUEUE);
        let mut sender = Some(sender);
        let on_event = move |event| drop(sender.take_if(|sender| sender.try_send(event).is_err()));
        let radio = self.door.admit(profile, lines, on_event).await?;
        let (view, mut map) = (watch::Sender::default(), JoinSet::new());
        map.spawn(map::serve(self.admin.clone(), seat.user.clone(), view.subscribe(), news.clone()));
        let desk = Desk {
            desks: self,
            view,
            seat,
            radio: &radio,
            news,
            board: Board::watch(self.admin.clone(), seat.user.clone(), news.clone()),
            panel: Panel::default(),
            speaker: Speaker::default(),
            peer: None,
            encoder: amr::Encoder::default(),
            lines,
            heard_at: Instant::now(),
            orders: 0,
        };
        let outcome = desk.work(orders, &mut events).await;
        radio.send(Command::SignOut);
        let signed_out = async { while events.recv().await.is_some_and(|event| event != Event::SignedOut) {} };
        let _ = timeout(LAST_WORDS, signed_out).await;
        outcome
    }
}

impl Desk<'_> {
    /// An error says why the server has closed the desk.
    async fn work(
        mut self,
        mut orders: SplitStream<WebSocket>,
        events: &mut mpsc::Receiver<Event>,
    ) -> anyhow::Result<()> {
        let (mut frames, mut beats) = (interval(FRAME_TIME), interval(BEAT));
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut rekeyed = self.desks.admin.sign_on.as_ref().map(|sign_on| sign_on.entrusted.subscribe());
        loop {
            tokio::select! {
                message = orders.next() => match message {
                    Some(Ok(Message::Text(text))) => {
                        self.on_order(serde_json::from_str(&text).context("an order is malformed")?).await?
                    }
                    Some(Ok(Message::Close(_))) | None => return Ok(()),
                    Some(Err(error)) => bail!("an order cannot be read: {error}"),
                    Some(Ok(_)) => self.count_order()?,
                },
                event = events.recv() => match event.context("the server is too busy for this console")? {
                    Event::Audio { group, audio } => {
                        self.speaker.hear(Instant::now(), &group, audio);
                        continue;
                    }
                    event => self.on_event(event).await?,
                },
                groups = self.board.next() => self.on_groups(groups.context("the server is stopping")?)?,
                Some(speech) = async { Some(self.peer.as_mut()?.next().await) } => match speech {
                    Ok(speech) if self.panel.takes_speech() => self.speak(&speech),
                    Ok(_) => {}
                    Err(error) => self.lose_audio(&error),
                },
                Some(()) = async { rekeyed.as_mut()?.changed().await.ok() } => self.provision(),
                _ = frames.tick() => self.on_frame(),
                _ = beats.tick() => self.on_beat()?,
            }
            self.panel.set_replaying(self.speaker.replaying());
            self.panel.take_commands().for_each(|command| self.radio.send(command));
            self.panel
                .take_news()
                .try_for_each(|news| self.news.try_send(news).ok())
                .context("the page is too slow")?;
        }
    }

    async fn on_order(&mut self, order: Order) -> anyhow::Result<()> {
        self.count_order()?;
        match order {
            Order::Beat => self.heard_at = Instant::now(),
            Order::Offer { sdp } => {
                self.peer = None;
                let port = self.desks.door.open_port(self.seat.browser.ip());
                match port.and_then(|(socket, address)| Peer::answer(socket, address, &sdp)) {
                    Ok((peer, answer)) => {
                        self.peer = Some(peer);
                        self.panel.tell(News::Answer(answer));
                    }
                    Err(error) => self.lose_audio(&error),
                }
            }
            Order::Replay { group } => {
                if !self.speaker.toggle_replay(group.as_deref()) {
                    self.panel.refuse(group.as_deref(), "nothing has been heard yet");
                }
            }
            Order::Members { group, text } => self.board.show_members(group, text),
            Order::Acknowledge { group, since } => {
                let (user, id) = (self.seat.user.clone(), group.as_str().into());
                if !self.desks.admin.remote.ask(move |service, _| service.acknowledge(&user, &id, since)).await? {
                    self.panel.refuse(Some(&group), "not permitted to acknowledge");
                }
            }
            Order::Map { corners } => drop(self.view.send_replace(corners)),
            Order::Dispatch { what } => self.dispatch(what).await?,
            Order::Radio(order) => self.panel.on_order(order),
        }
        Ok(())
    }

    async fn dispatch(&mut self, order: service::Order) -> anyhow::Result<()> {
        let (user, action) =
            (self.seat.user.clone(), serde_json::to_value(&order)?["action"].as_str().unwrap_or_default().into());
        match self.desks.admin.remote.ask(move |service, now| service.dispatch(now, &user, order)).await? {
            Ok(id) => self.panel.tell(News::Made { action, id }),
            Err(denial) => {
                self.panel.refuse(None, denial.cause.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' '))
            }
        }
        Ok(())
    }

    fn on_groups(&mut self, groups: Groups) -> anyhow::Result<()> {
        let fixed = groups.values().filter(|traits| !traits.is_temporary).count();
        ensure!(fixed.min(MAX_GROUP_LINES) + SPARE_LINES / 2 <= self.lines, "there are new groups");
        self.panel.set_groups(groups);
        self.provision();
        Ok(())
    }

    fn provision(&self) {
        profile::provision(&self.desks.admin, &self.seat.user, self.radio);
    }

    fn count_order(&mut self) -> anyhow::Result<()> {
        self.orders += 1;
        ensure!(self.orders <= MAX_ORDERS_PER_BEAT, "the page sends too many orders");
        Ok(())
    }

    async fn on_event(&mut self, event: Event) -> anyhow::Result<()> {
        match &event {
            Event::SignInFailed { failure, .. } => bail!("{}", failure.cause),
            Event::Restrained(restraint) => bail!("the user is {}", restraint.name()),
            Event::Evicted { .. } => {
                self.desks.admin.end_session(&self.seat.session).await;
                bail!("you were signed out from another radio")
            }
            _ => {}
        }
        self.speaker.follow(&event);
        self.panel.on_event(event);
        Ok(())
    }

    fn on_frame(&mut self) {
        self.panel.next_tone_frame().iter().for_each(|frame| self.speak(frame));
        let (now, panel) = (Instant::now(), &self.panel);
        let sound = self.speaker.next_frame(now, |group| panel.claim(group));
        if let Some(Err(error)) = self.peer.as_mut().map(|peer| peer.play(now, sound.as_ref())) {
            self.lose_audio(&error);
        }
    }

    fn on_beat(&mut self) -> anyhow::Result<()> {
        let (admin, silence) = (&self.desks.admin, self.heard_at.elapsed());
        ensure!(admin.visitor(&self.seat.session).is_some_and(|it| it.user.is_some()), "the session has ended");
        ensure!(silence < CLOSE_AFTER, "the page does not answer");
        admin.renew_session(&self.seat.session);
        if silence > RELEASE_AFTER {
            self.panel.cut_off("the connection is too slow");
        }
        self.orders = 0;
        self.panel.rejoin(Instant::now());
        self.panel.set_own(self.board.own());
        // Without a beat the page takes its tiles for stale, as they then are.
        if self.board.is_fresh() {
            self.panel.tell(News::Beat(store::now()));
        }
        Ok(())
    }

    fn speak(&mut self, sound: &crate::audio::Samples) {
        self.radio.send(Command::Speak(self.encoder.encode(sound)));
    }

    fn lose_audio(&mut self, error: &anyhow::Error) {
        self.peer = None;
        self.panel.cut_off("the audio connection was lost");
        self.panel.tell(News::NoAudio(format!("{error:#}")));
    }
}
