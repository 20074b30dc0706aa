//! A Diameter client's connection to one peer: capabilities, watchdogs and requests (RFC 6733 §5, RFC 3539).

mod message;

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

pub(super) use message::{Avp, Avps, Message, Name};
use message::{ERROR, PROXIABLE, REQUEST};

use super::policy::stay_connected;
use crate::config::Endpoint;
use crate::net::web::Stream;
use crate::observe::PeerHealth;

pub(super) const THREE_GPP: u32 = 10415;
pub(super) const ETSI: u32 = 13019;
const RELAY: u32 = u32::MAX;

const CAPABILITIES_EXCHANGE: u32 = 257;
const DEVICE_WATCHDOG: u32 = 280;
const DISCONNECT_PEER: u32 = 282;

pub(super) const SUCCESS: u32 = 2001;
pub(super) const COMMAND_UNSUPPORTED: u32 = 3001;
pub(super) const UNKNOWN_SESSION: u32 = 5002;

const HOST_IP_ADDRESS: Name = Name::new(257, 0);
pub(super) const AUTH_APPLICATION_ID: Name = Name::new(258, 0);
const VENDOR_SPECIFIC_APPLICATION_ID: Name = Name::new(260, 0);
pub(super) const SESSION_ID: Name = Name::new(263, 0);
pub(super) const ORIGIN_HOST: Name = Name::new(264, 0);
const SUPPORTED_VENDOR_ID: Name = Name::new(265, 0);
pub(super) const VENDOR_ID: Name = Name::new(266, 0);
const RESULT_CODE: Name = Name::new(268, 0);
const PRODUCT_NAME: Name = Name::new(269, 0).optional();
const DISCONNECT_CAUSE: Name = Name::new(273, 0);
const AUTH_SESSION_STATE: Name = Name::new(277, 0);
const ORIGIN_STATE_ID: Name = Name::new(278, 0);
pub(super) const DESTINATION_REALM: Name = Name::new(283, 0);
const PROXY_INFO: Name = Name::new(284, 0);
pub(super) const DESTINATION_HOST: Name = Name::new(293, 0);
const ORIGIN_REALM: Name = Name::new(296, 0);
const EXPERIMENTAL_RESULT: Name = Name::new(297, 0);
const EXPERIMENTAL_RESULT_CODE: Name = Name::new(298, 0);
pub(super) const MAX_REQUESTED_BANDWIDTH_DL: Name = Name::new(515, THREE_GPP);
const SUPPORTED_FEATURES: Name = Name::new(628, THREE_GPP).optional();
const FEATURE_LIST_ID: Name = Name::new(629, THREE_GPP).optional();
const FEATURE_LIST: Name = Name::new(630, THREE_GPP).optional();
pub(super) const PRE_EMPTION_CAPABILITY: Name = Name::new(1047, THREE_GPP).optional();
pub(super) const PRE_EMPTION_VULNERABILITY: Name = Name::new(1048, THREE_GPP).optional();

const NO_STATE_MAINTAINED: u32 = 1;
const QUEUE: usize = 1024;

pub(super) struct Origin {
    pub host: String,
    pub realm: String,
}

/// What runs over the connection.
pub(super) trait Application: Sync {
    const ID: u32;
    /// Its messages say that no session outlasts its request (§8.11).
    const IS_STATELESS: bool = false;

    /// Returns the result code for a request of the peer's.
    fn serve(&self, request: &Message) -> u32;

    /// The peer has lost its sessions.
    fn on_restart(&self);
}

type Question = (Message, oneshot::Sender<Message>);

pub(super) struct Peer {
    pub origin: Origin,
    pub health: PeerHealth,
    watchdog: Duration,
    /// Those of the present connection.
    questions: Mutex<Option<mpsc::Sender<Question>>>,
    /// Ours, and the last that the peer has told.
    state_id: u32,
    peers_state_id: Mutex<Option<u32>>,
}

struct Connection {
    stream: Box<dyn Stream>,
    unread: BytesMut,
    count: u32,
    patience: Duration,
}

/// An answer's result, of either kind.
pub(super) fn result(answer: &Avps) -> Option<u32> {
    answer.number(RESULT_CODE).or_else(|| answer.groups(EXPERIMENTAL_RESULT).next()?.number(EXPERIMENTAL_RESULT_CODE))
}

/// The first list's (TS 29.229 §7.2).
pub(super) fn supported_features(bits: u32) -> Avp {
    SUPPORTED_FEATURES.group([VENDOR_ID.number(THREE_GPP), FEATURE_LIST_ID.number(1_u32), FEATURE_LIST.number(bits)])
}

pub(super) async fn keep_connected(peer: &Peer, endpoint: &Endpoint, application: &impl Application) {
    let serve = |stream, local| async move {
        let Err(error) = peer.serve(stream, local, application).await;
        error
    };
    stay_connected(endpoint, &peer.health, serve).await
}

fn session_state<A: Application>() -> Option<Avp> {
    A::IS_STATELESS.then(|| AUTH_SESSION_STATE.number(NO_STATE_MAINTAINED))
}

impl Peer {
    pub(super) fn new(origin: Origin, watchdog: Duration, health: PeerHealth) -> Self {
        let state_id = (crate::store::now() / 1000) as u32;
        Self { origin, health, watchdog, questions: Mutex::default(), state_id, peers_state_id: Mutex::default() }
    }

    /// What a Session-Id starts with (§8.8).
    pub(super) fn session_prefix(&self) -> String {
        format!("{};{};0;", self.origin.host, crate::store::now() / 1000)
    }

    /// Returns the answer's AVPs. The caller limits the time.
    pub(super) async fn ask<A: Application>(
        &self,
        command: u32,
        session: &str,
        more: Vec<Avp>,
    ) -> anyhow::Result<Avps> {
        let avps =
            [SESSION_ID.bytes(session), AUTH_APPLICATION_ID.number(A::ID)].into_iter().chain(self.names()).chain(more);
        let avps = Avps(avps.chain(session_state::<A>()).collect());
        self.exchange(Message { flags: REQUEST | PROXIABLE, command, application: A::ID, avps, ..Message::default() })
            .await
    }

    /// Tells the peer that we are restarting (§5.4).
    pub(super) async fn leave(&self) {
        let _ = self.exchange(self.base_request(DISCONNECT_PEER, [DISCONNECT_CAUSE.number(0_u32)])).await;
    }

    /// Until the connection fails.
    async fn serve<A: Application>(
        &self,
        stream: Box<dyn Stream>,
        local: IpAddr,
        application: &A,
    ) -> anyhow::Result<Infallible> {
        let mut connection =
            Connection { stream, unread: BytesMut::new(), count: rand::random(), patience: self.watchdog };
        timeout(self.watchdog, self.greet(&mut connection, local, application))
            .await
            .context("it does not answer the CER")??;
        let ((sender, mut questions), mut pending) = (mpsc::channel::<Question>(QUEUE), HashMap::new());
        self.questions.lock().into_iter().for_each(|mut it| *it = Some(sender.clone()));
        self.health.set(Ok(()));
        let (mut due, mut is_suspect) = (Instant::now() + self.watchdog, false);
        loop {
            tokio::select! {
                Some((request, answer)) = questions.recv() => {
                    if pending.len() >= QUEUE && pending.len().is_power_of_two() {
                        pending.retain(|_, answer: &mut oneshot::Sender<Message>| !answer.is_closed());
                    }
                    if !answer.is_closed() {
                        pending.insert(connection.request(request).await?, answer);
                    }
                }
                message = connection.read() => {
                    let message = message?;
                    (due, is_suspect) = (Instant::now() + self.watchdog, false);
                    if message.flags & REQUEST == 0 {
                        pending.remove(&message.hop_by_hop).into_iter().for_each(|it| drop(it.send(message.clone())));
                    } else {
                        connection.write(&self.answer(&message, application)).await?;
                        ensure!(message.command != DISCONNECT_PEER, "it has said goodbye");
                    }
                }
                () = sleep_until(due) => {
                    ensure!(!is_suspect, "it does not answer the watchdog");
                    connection.request(self.base_request(DEVICE_WATCHDOG, [ORIGIN_STATE_ID.number(self.state_id)])).await?;
                    (due, is_suspect) = (Instant::now() + self.watchdog, true);
                }
            }
        }
    }

    async fn exchange(&self, request: Message) -> anyhow::Result<Avps> {
        let (questions, (answer, answered)) =
            (self.questions.lock().ok().and_then(|it| it.clone()), oneshot::channel());
        if let Some(questions) = questions {
            let _ = questions.send((request, answer)).await;
        } else {
            drop(answer);
        }
        Ok(answered.await.context("there is no connection")?.avps)
    }

    async fn greet<A: Application>(
        &self,
        connection: &mut Connection,
        local: IpAddr,
        application: &A,
    ) -> anyhow::Result<()> {
        let capabilities = [
            HOST_IP_ADDRESS.address(local),
            VENDOR_ID.number(0_u32),
            PRODUCT_NAME.bytes("Talkburst"),
            ORIGIN_STATE_ID.number(self.state_id),
            SUPPORTED_VENDOR_ID.number(THREE_GPP),
            SUPPORTED_VENDOR_ID.number(ETSI),
            VENDOR_SPECIFIC_APPLICATION_ID.group([VENDOR_ID.number(THREE_GPP), AUTH_APPLICATION_ID.number(A::ID)]),
        ];
        connection.request(self.base_request(CAPABILITIES_EXCHANGE, capabilities)).await?;
        let Message { command, avps, .. } = connection.read().await?;
        match result(&avps).filter(|_| command == CAPABILITIES_EXCHANGE).context("its first message is no CEA")? {
            SUCCESS => {}
            code => bail!("it refuses {} with result {code}", self.origin.host),
        }
        let has_it = |avps: &Avps| avps.numbers(AUTH_APPLICATION_ID).any(|id| [A::ID, RELAY].contains(&id));
        let is_able = has_it(&avps) || avps.groups(VENDOR_SPECIFIC_APPLICATION_ID).any(|it| has_it(&it));
        ensure!(is_able, "it lacks the application {}", A::ID);
        // A relay's restart ends no session.
        let state = avps.number(ORIGIN_STATE_ID).filter(|_| avps.numbers(AUTH_APPLICATION_ID).all(|id| id != RELAY));
        let before = self.peers_state_id.lock().ok().and_then(|mut it| std::mem::replace(&mut *it, state));
        if before.is_some() && before != state {
            application.on_restart();
        }
        Ok(())
    }

    fn answer<A: Application>(&self, request: &Message, application: &A) -> Message {
        let code = match request.command {
            DEVICE_WATCHDOG | DISCONNECT_PEER => SUCCESS,
            _ if request.application == A::ID => application.serve(request),
            _ => COMMAND_UNSUPPORTED,
        };
        let session = request.avps.all(SESSION_ID).take(1).cloned();
        let avps =
            session.chain([RESULT_CODE.number(code)]).chain(self.names()).chain(request.avps.all(PROXY_INFO).cloned());
        let avps = avps.chain(session_state::<A>().filter(|_| request.application == A::ID));
        let flags = request.flags & PROXIABLE | if code / 1000 == 3 { ERROR } else { 0 };
        Message { flags, avps: Avps(avps.collect()), ..*request }
    }

    fn names(&self) -> [Avp; 2] {
        [ORIGIN_HOST.bytes(&self.origin.host), ORIGIN_REALM.bytes(&self.origin.realm)]
    }

    fn base_request(&self, command: u32, more: impl IntoIterator<Item = Avp>) -> Message {
        Message {
            flags: REQUEST,
            command,
            avps: Avps(self.names().into_iter().chain(more).collect()),
            ..Message::default()
        }
    }
}

impl Connection {
    /// Returns its hop-by-hop identifier.
    async fn request(&mut self, request: Message) -> anyhow::Result<u32> {
        self.count = self.count.wrapping_add(1);
        self.write(&Message { hop_by_hop: self.count, end_to_end: self.count, ..request }).await.map(|()| self.count)
    }

    async fn write(&mut self, message: &Message) -> anyhow::Result<()> {
        let write = async { self.stream.write_all(&message.encode()).await.and(self.stream.flush().await) };
        Ok(timeout(self.patience, write).await.context("it does not read")??)
    }

    /// Nothing is lost if this is cancelled.
    async fn read(&mut self) -> anyhow::Result<Message> {
        loop {
            if let Some(message) = Message::take(&mut self.unread)? {
                return Ok(message);
            }
            self.unread.reserve(4096);
            ensure!(self.stream.read_buf(&mut self.unread).await? > 0, "it has hung up");
        }
    }
}
