//! Internal to Talkburst: an MCPTT client (3GPP TS 24.379, Release 19).

mod affiliation;
mod aliases;
mod calls;
mod credentials;
mod dispatch;
mod documents;
mod errand;
mod interface;
mod line;
mod location;
mod messages;
pub mod off_network;
mod reception;
mod registration;
mod sealing;
mod urgency;
mod watch;

use std::collections::{BTreeMap, VecDeque};
use std::net::{SocketAddr, SocketAddrV4};

use std::time::{Duration, Instant};

use floor::{CallType, Urgency};
use sip::body::{AlertStyle, Info, Restraint};
use sip::digest::Signer;
use sip::sdp::Ports;
use sip::{Agent, Dialog, Entropy, Flow, Method, Response, Transmit, mcptt};

pub use credentials::Credentials;
pub use interface::*;

use affiliation::Affiliation;
use aliases::AliasList;
use calls::Calls;
use documents::Documents;
use errand::{Errand, Purpose};
use registration::{Progress, Registration};
use watch::Watch;

const SESSION_INTERVAL: Duration = Duration::from_secs(1800);

/// Why a request was sent. The number tells the latest request from those that it replaced.
#[derive(Clone, Debug)]
enum Note {
    Register(u32),
    Subscribe(u32),
    Publish(u32),
    Documents(sip::DialogKey),
    Errand(Box<Errand>),
    Probe,
}

/// After each `handle_` call the driver drains the three `poll_` queues.
pub struct Radio {
    shared: Shared,
    registration: Registration,
    affiliation: Affiliation,
    aliases: AliasList,
    documents: Documents,
    calls: Calls,
    watch: Option<Watch>,
}

/// What all parts of a radio use.
struct Shared {
    now: Instant,
    profile: Profile,
    provisioned: Provisioned,
    wallet: Option<Box<credentials::Wallet>>,
    client_id: String,
    agent: Agent<Note>,
    flow: Flow,
    urgent: BTreeMap<Group, urgency::State>,
    /// Each group whose calls go to a patch, and that patch.
    patches: BTreeMap<Group, Group>,
    locator: location::Locator,
    events: VecDeque<Event>,
    datagrams: VecDeque<Datagram>,
}

impl Shared {
    fn own_uri(&self) -> String {
        if self.profile.anonymous { mcptt::ANONYMOUS.to_owned() } else { self.profile.uri(&self.profile.user) }
    }

    fn contact(&self) -> String {
        mcptt::contact(&self.profile.user, self.flow, "")
    }

    fn dialog(&mut self, to: &str, target: &str) -> Dialog {
        let from = format!("<{}>", self.own_uri());
        Dialog::outgoing(&mut self.agent.entropy, self.flow, from, format!("<{to}>"), target.to_owned(), Vec::new())
    }

    fn dialog_with_service(&mut self) -> Dialog {
        let service = self.profile.service_uri.clone();
        self.dialog(&service, &service)
    }
}

impl Radio {
    /// Starts to sign in over `flow`. The radio takes as many calls at once as it has `lines`.
    pub fn new(now: Instant, seed: [u8; 32], profile: Profile, flow: Flow, lines: Vec<Ports>) -> Self {
        let mut agent = Agent::new(
            Entropy::new(seed),
            &profile.domain,
            &[Method::Notify, Method::Message, Method::Info],
            SESSION_INTERVAL,
        );
        let has_token = profile.credentials.as_ref().is_some_and(|it| it.token.is_some());
        agent.signer = (!profile.anonymous && !has_token).then(|| Signer::new(&profile.user, &profile.password));
        let client_id = profile.instance.clone().unwrap_or_else(|| agent.entropy.client_id());
        let calls = Calls::new(lines, profile.pre_established);
        let affiliation = Affiliation::new(&profile);
        let mut shared = Shared {
            now,
            profile,
            provisioned: Provisioned::default(),
            wallet: None,
            client_id,
            agent,
            flow,
            urgent: BTreeMap::new(),
            patches: BTreeMap::new(),
            locator: Default::default(),
            events: VecDeque::new(),
            datagrams: VecDeque::new(),
        };
        if let Some(credentials) = shared.profile.credentials.take() {
            shared.provision(*credentials);
        }
        let registration = Registration::start(&mut shared);
        Self {
            watch: shared.profile.watches_server.then(|| Watch::new(now)),
            shared,
            registration,
            affiliation,
            aliases: AliasList::default(),
            documents: Documents::default(),
            calls,
        }
    }

    /// Signs in again at once, over a new connection or after a change of network.
    pub fn reconnect(&mut self, now: Instant, flow: Flow) {
        (self.shared.now, self.shared.flow) = (now, flow);
        self.watch.iter_mut().for_each(|watch| *watch = Watch::new(now));
        self.registration.restart(&mut self.shared);
    }

    pub fn handle_command(&mut self, now: Instant, command: Command) {
        let cx = &mut self.shared;
        cx.now = now;
        match command {
            Command::Affiliate(group) => self.affiliation.wish(cx, &group, true),
            Command::Deaffiliate(group) => self.affiliation.wish(cx, &group, false),
            Command::Join(group) => self.calls.join(cx, &group),
            Command::JoinChat(group) => self.calls.join_chat(cx, &group),
            Command::Call(call) => self.calls.call(cx, &call),
            Command::Answer(call) => self.calls.answer(cx, &call),
            Command::Leave(group) => self.calls.leave(cx, &group),
            Command::Press(group, urgency) => self.calls.press(cx, &group, CallType { urgency, broadcast: false }),
            Command::PressAlso(group) => {
                let group = self.calls.redirect(cx, cx.profile.name(&group));
                self.calls.add_key(cx, group, CallType::default())
            }
            Command::Broadcast(group) => {
                self.calls.press(cx, &group, CallType { broadcast: true, ..CallType::default() })
            }
            Command::Revoke(group) => self.calls.revoke(cx, &group),
            Command::CancelUrgency(call) if is_private(&call) => self.calls.cancel_emergency(cx, &call),
            Command::CancelUrgency(group) => cx.cancel_urgency(&self.calls.resolve(cx, group)),
            Command::Alert(group, location) => cx.raise_alert(&group, location),
            Command::CancelAlert(group, user) => cx.cancel_alert(&group, user.as_deref()),
            Command::Ask(inquiry) => cx.ask(inquiry),
            Command::CallBack(user, urgency) => cx.ask_call_back(&user, urgency),
            Command::TakeAlias { alias, take_over } => self.aliases.wish(cx, &alias, true, take_over),
            Command::DropAlias(alias) => self.aliases.wish(cx, &alias, false, false),
            Command::Locate(fix) => cx.locate(fix),
            Command::ReportLocation => cx.report_location(),
            Command::Regroup(regroup) => cx.regroup(*regroup),
            Command::Remote { user, remote, group, unnoticed } => {
                cx.ask_remote(&user, remote, group.as_ref(), unnoticed)
            }
            Command::Ambient(user, ambient) => self.calls.start_ambient(cx, &user, ambient),
            Command::Release => self.calls.release(cx),
            Command::AskPosition => self.calls.ask_position(cx),
            Command::Speak(frame) => self.calls.speak(cx, frame),
            Command::Relay(group, relayed) => self.calls.relay(cx, group, relayed),
            Command::OffNetwork { group, .. } => {
                let failure = Failure { status: 400, cause: "the radio has no link for use off the network".into() };
                cx.events.push_back(Event::Refused { group: group.unwrap_or("off-network".into()), failure })
            }
            Command::Provision(credentials) => {
                cx.provision(*credentials);
                self.calls.retry_sealed(cx);
            }
            Command::SignOut => {
                self.fall_silent();
                self.registration.sign_out(&mut self.shared);
            }
        }
        self.settle();
    }

    pub fn handle_sip(&mut self, now: Instant, bytes: &[u8]) {
        self.shared.now = now;
        if self.watch.as_mut().is_some_and(|watch| watch.on_heard(now)) {
            self.registration.restart(&mut self.shared);
        }
        self.shared.agent.handle_message(now, self.shared.flow, bytes);
        self.settle();
    }

    pub fn handle_media(&mut self, now: Instant, socket: Socket, from: SocketAddr, packet: &mut [u8]) {
        self.shared.now = now;
        self.calls.handle_media(&mut self.shared, socket, from, packet);
        self.calls.tend_microphones(&mut self.shared);
    }

    /// The driver keeps the radio a member of just these. One can be named twice.
    pub fn multicast_groups(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.calls.multicast_groups()
    }

    pub fn handle_multicast(&mut self, now: Instant, group: SocketAddrV4, packet: &mut [u8]) {
        self.shared.now = now;
        self.calls.handle_multicast(&mut self.shared, group, packet);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.shared.now = now;
        self.shared.agent.handle_timeout(now);
        self.registration.handle_timeout(&mut self.shared);
        self.affiliation.handle_timeout(&mut self.shared);
        self.documents.handle_timeout(&mut self.shared);
        self.calls.handle_timeout(&mut self.shared);
        self.watch.iter_mut().for_each(|watch| watch.handle_timeout(&mut self.shared));
        self.shared.report_if_due();
        self.settle();
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let parts = [
            self.shared.agent.poll_timeout(),
            self.registration.poll_timeout(),
            self.affiliation.poll_timeout(),
            self.documents.poll_timeout(),
            self.calls.poll_timeout(),
            self.shared.locator.poll_timeout(),
            self.watch.as_ref().map(Watch::poll_timeout),
        ];
        parts.into_iter().flatten().min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.shared.agent.poll_transmit()
    }

    pub fn poll_datagram(&mut self) -> Option<Datagram> {
        self.shared.datagrams.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.shared.events.pop_front()
    }

    fn fall_silent(&mut self) {
        self.calls.close(&mut self.shared);
        self.shared.locator = Default::default();
        self.affiliation.stop();
        self.documents.stop();
    }

    /// `cause` is the server's word for it. Only a suspended radio keeps its keys.
    fn on_signed_out(&mut self, cause: &str) {
        let restraint = Restraint::from_name(cause);
        self.shared
            .events
            .push_back(restraint.map_or(Event::Evicted { replaced: cause == "replaced" }, Event::Restrained));
        self.fall_silent();
        if restraint == Some(Restraint::Suspended) {
            self.registration.pause(&self.shared);
        } else {
            (self.shared.wallet, self.shared.agent.bearer) = (None, None);
            self.registration.stop();
        }
    }

    fn settle(&mut self) {
        while let Some(event) = self.shared.agent.poll_event() {
            let cx = &mut self.shared;
            match event {
                sip::Event::Request(request) if request.method == Method::Invite => self.calls.on_invite(cx, request),
                sip::Event::Request(request) if request.method == Method::Message => {
                    if let Some(cause) = cx.on_message(&request, &mut self.affiliation, &mut self.calls) {
                        self.on_signed_out(&cause);
                    }
                }
                sip::Event::Request(request) if self.documents.awaits(&request) => {
                    self.documents.on_notify(cx, &request)
                }
                sip::Event::Request(request) if self.aliases.awaits(&request) => self.aliases.on_notify(cx, &request),
                sip::Event::Request(request) => self.affiliation.on_notify(cx, &request),
                sip::Event::Response(Note::Register(number), response) => {
                    match self.registration.on_response(cx, number, &response) {
                        Progress::Fresh => {
                            self.affiliation.subscribe(cx);
                            self.documents.subscribe(cx);
                            self.aliases.restore(cx);
                            cx.report_again();
                            self.calls.verify(cx);
                        }
                        Progress::Lost => {
                            self.affiliation.stop();
                            self.documents.stop();
                        }
                        Progress::Restrained(restraint) => self.on_signed_out(restraint.name()),
                        Progress::Unchanged => {}
                    }
                }
                sip::Event::Response(Note::Probe, _) => {}
                sip::Event::Response(note, response) => {
                    match note {
                        Note::Errand(errand) => conclude(cx, *errand, &response, &mut self.aliases, &mut self.calls),
                        Note::Documents(key) => self.documents.on_response(cx, key, &response),
                        note => self.affiliation.on_response(cx, note, &response),
                    }
                    sign_in_if_unknown(cx, &mut self.registration, &response);
                }
                sip::Event::Progress(session, response) => self.calls.on_progress(cx, session, &response),
                sip::Event::Answered(session, response) => self.calls.on_answered(cx, session, &response),
                sip::Event::AnsweredInAck(session, ack) => self.calls.on_late_answer(cx, session, &ack),
                sip::Event::Offer(session, request) => self.calls.on_offer(cx, session, &request),
                sip::Event::NotModified(session, response) => self.calls.on_upgrade_refused(cx, session, &response),
                sip::Event::Info(session, request) => self.calls.on_news(cx, session, request.part(Info::TYPE)),
                sip::Event::Ended(session, reason) => {
                    self.calls.on_ended(cx, session, &reason);
                    if let sip::EndReason::Refused(response) = &reason {
                        sign_in_if_unknown(cx, &mut self.registration, response);
                    }
                }
            }
        }
        // The server has lost the client-server key.
        if std::mem::take(&mut self.shared.agent.keyring.has_refused) {
            self.registration.renew_key(&mut self.shared);
        }
        self.calls.tend_microphones(&mut self.shared);
    }
}

fn conclude(cx: &mut Shared, errand: Errand, response: &Response, aliases: &mut AliasList, calls: &mut Calls) {
    let Some(purpose) = errand.conclude(cx, response) else { return };
    match (purpose, (!response.is_success()).then(|| Failure::of(response))) {
        (Purpose::EndUrgency(group), None) => cx.on_own_urgency(&group, Urgency::Normal),
        (Purpose::OpenAlert(group), None) => {
            cx.events.push_back(Event::AlertAcknowledged { group, active: true, style: AlertStyle::Visual })
        }
        (Purpose::Location, None) => cx.events.push_back(Event::Dispatch(News::Reported)),
        (Purpose::Listening(call, is_listening), failure) => {
            calls.on_listening_reported(cx, &call, is_listening, failure.is_none())
        }
        (Purpose::Nobody | Purpose::Location, _) | (_, None) => {}
        (Purpose::About(group) | Purpose::EndUrgency(group) | Purpose::OpenAlert(group), Some(failure)) => {
            cx.events.push_back(Event::Refused { group, failure })
        }
        (Purpose::Inquiry(inquiry), Some(failure)) => cx.events.push_back(Event::InquiryRefused { inquiry, failure }),
        (Purpose::Alias, Some(failure)) => aliases.on_refused(cx, &failure),
        (Purpose::Call(number), Some(failure)) => calls.on_refer_refused(cx, number, failure),
    }
}

/// Warning 141 says that the server has forgotten this radio, and 140 its key.
fn sign_in_if_unknown(cx: &mut Shared, registration: &mut Registration, response: &Response) {
    match mcptt::warning_code(&response.headers) {
        Some(code) if code == mcptt::Warning::UNKNOWN_USER.code => registration.restart(cx),
        Some(code) if code == mcptt::Warning::UNDECRYPTABLE.code => registration.renew_key(cx),
        _ => {}
    }
}
