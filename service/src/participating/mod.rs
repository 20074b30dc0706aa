//! The participating role: it serves users, from their sign-in to their legs in calls (§6.3.2).

mod affiliation;
mod aliases;
pub(crate) mod bearers;
mod call_back;
mod caller;
mod conference;
mod discreet;
mod eviction;
mod gathering;
mod hearing;
mod ims;
mod inquiries;
mod invitation;
mod legs;
mod location;
mod media;
pub(crate) mod multicast;
mod notices;
mod orders;
mod origination;
mod partners;
mod phones;
mod ports;
mod private;
mod publication;
mod radios;
mod registrar;
mod renewal;
mod replica;
mod standby;
mod state;
mod subscriptions;
mod uploads;
mod urgency;
mod views;
mod watches;

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use ::media::plane::Ssrcs;
use sip::body::Affiliations;
use sip::body::{AlertStyle, BodyError, Info, Location, Regroup};
use sip::mcptt::{self, Warning};
use sip::syntax::Address;
use sip::{Agent, Deadlines, DialogKey, Incoming, Method, Response, SessionId};
use slotmap::{SecondaryMap, SlotMap};

use self::media::Media;
pub use partners::Mail;

use crate::cluster::NodeId;
use crate::fleet::{AliasId, Fleet, GroupId, UserId};
use crate::gate::Gate;
use crate::messages::{Down, RadioId, Ticket};
use crate::{CallId, Denial, Event, Gauges, Output, Settings, Shared, SignOut};
use conference::Watched;
use legs::Leg;
pub(crate) use orders::Instruction;
use origination::Origination;
use ports::PortPool;
pub(crate) use radios::Radios;
use standby::Standby;
pub(crate) use standby::{RESEND, SENDS};
use subscriptions::Subscription;
use urgency::Petition;
pub use watches::Watcher;

/// Why a request was sent.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Note {
    Notify(DialogKey),
    /// Whether a core is there.
    Probe(sip::Flow),
    Partner(partners::ErrandId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Expiry {
    Registration(RadioId),
    Subscription(DialogKey),
    /// T55 or T56.
    Signal(SessionId),
}

/// What is kept of a user, whether signed in or not.
#[derive(Debug, Default)]
struct Personal {
    alert_style: Option<AlertStyle>,
    hide_refusals: Option<bool>,
    /// The groups whose running calls require this user.
    summoned: Vec<GroupId>,
    /// The functional aliases that the user last asked for, and could take over.
    contested: Vec<AliasId>,
    /// Those who have asked where the user is, and await the answer.
    seekers: Vec<UserId>,
    /// Digests of the radios that the user last signed in on, which can hold the user's keys. The latest is last.
    radios: Vec<u64>,
}

/// Why an authenticated request is not served.
#[derive(Debug)]
enum Failure {
    Warning(Warning),
    Explained(u16, String),
    Response(Response),
    /// It is for another node of the cluster to serve.
    Elsewhere(NodeId),
}

impl Failure {
    fn new(status: u16, cause: impl ToString) -> Self {
        Self::Explained(status, cause.to_string())
    }

    fn unless_here(elsewhere: Option<NodeId>) -> Result<(), Self> {
        elsewhere.map_or(Ok(()), |node| Err(Self::Elsewhere(node)))
    }
}

impl From<Warning> for Failure {
    fn from(warning: Warning) -> Self {
        Self::Warning(warning)
    }
}

impl From<Denial> for Failure {
    fn from(Denial { status, cause }: Denial) -> Self {
        Self::Explained(status, cause)
    }
}

impl From<BodyError> for Failure {
    fn from(error: BodyError) -> Self {
        Self::new(400, error)
    }
}

pub(crate) struct Participating {
    pub agent: Agent<Note>,
    pub gate: Gate,
    radios: Radios,
    subscriptions: HashMap<DialogKey, Box<Subscription>>,
    /// Call requests that the controlling role has yet to decide.
    originations: HashMap<SessionId, Origination>,
    legs: SecondaryMap<SessionId, Leg>,
    media: SecondaryMap<SessionId, Box<Media>>,
    standbys: SecondaryMap<SessionId, Standby>,
    lines: SecondaryMap<SessionId, phones::Line>,
    conferences: HashMap<CallId, Watched>,
    personal: foldhash::HashMap<UserId, Personal>,
    index: renewal::Index,
    taps: discreet::Taps,
    bearers: bearers::Bearers,
    partners: partners::Partners,
    multicast: multicast::Multicast,
    uploads: uploads::Uploads,
    watches: watches::Watches,
    untold: gathering::Untold,
    survey: location::Survey,
    petitions: SlotMap<Ticket, Petition>,
    /// The users who are in the emergency state.
    in_emergency: HashSet<UserId>,
    /// In a cluster: the users whose subscriptions have moved on.
    notified: Vec<UserId>,
    ports: PortPool,
    ssrcs: Ssrcs,
    expiries: Deadlines<Expiry>,
}

impl Participating {
    pub(crate) fn new(now: Instant, mut agent: Agent<Note>, settings: &Settings, fleet: &Fleet) -> Self {
        Self {
            gate: Gate::new(now, &mut agent.entropy, settings),
            ssrcs: Ssrcs::for_control(agent.entropy.ssrc()),
            agent,
            radios: Radios::default(),
            subscriptions: HashMap::new(),
            originations: HashMap::new(),
            legs: SecondaryMap::new(),
            media: SecondaryMap::new(),
            standbys: SecondaryMap::new(),
            lines: SecondaryMap::new(),
            conferences: HashMap::new(),
            personal: Default::default(),
            index: renewal::Index::of(fleet),
            taps: Default::default(),
            bearers: Default::default(),
            partners: partners::Partners::new(settings),
            multicast: multicast::Multicast::new(settings),
            uploads: Default::default(),
            watches: Default::default(),
            untold: Default::default(),
            survey: Default::default(),
            petitions: SlotMap::default(),
            in_emergency: HashSet::new(),
            notified: Vec::new(),
            ports: PortPool::default(),
            expiries: Deadlines::default(),
        }
    }

    pub(crate) fn gauges(&self) -> Gauges {
        Gauges {
            radios: self.radios.len(),
            subscriptions: self.subscriptions.len(),
            legs: self.legs.len() + self.originations.len() + self.partners.relayed_calls(),
            media_peers: self.ports.len(),
            pre_established: self.standbys.len(),
            phone_lines: self.lines.len(),
            sip_states: self.agent.load(),
            ..Gauges::default()
        }
    }

    pub(crate) fn handle(&mut self, cx: &mut Shared, message: Down) {
        match message {
            Down::Began { call, parties, group } => self.trace_start(cx, &call, &parties, group.map(|group| *group)),
            Down::Admit { session, call, admission } => self.on_admitted(cx, session, call, admission),
            Down::Closed { call } => self.close_taps_on(cx, call),
            Down::Refuse { session, refusal } => self.on_refused(cx, session, refusal),
            Down::Invite { radio, call, manner } => self.invite(cx, radio, call, manner),
            Down::Progress { session, call, notice } => self.on_waiting(cx, session, call, notice),
            Down::Refresh { radio, call } => self.on_refresh(cx, radio, call),
            Down::Probe { radio, call } => self.probe_leg(cx, radio, call),
            Down::Summon { user, group, active } => self.summon(cx, &user, group, active),
            Down::Participants { call, conference } => self.on_participants(cx, call, conference),
            Down::Tell { radio, call, notice } => self.tell(cx, radio, call, notice),
            Down::Verdict { ticket, verdict } => self.on_verdict(cx, ticket, verdict),
            Down::ForOthers { ticket } => self.petitions[ticket].change.cancel = None,
            Down::Dialled { session, verdict } => self.on_dialled(cx, session, verdict),
            Down::Declared { session, group } => self.on_declared(cx, session, &group),
            Down::Farewell { radio, call, reason } => self.set_farewell(radio, call, reason),
            Down::Update { radio, call, notice } => self.update(cx, radio, call, &notice),
            Down::Notify { radio, notice } => self.notify_radio(cx, radio, &notice),
            Down::Release { radio, call, preemption } => self.release(cx, radio, call, preemption),
        }
    }

    pub(crate) fn handle_sip(&mut self, cx: &mut Shared, event: sip::Event<Note>) {
        let Some(event) = self.on_relay_event(cx, event) else { return };
        match event {
            sip::Event::Request(request) => self.on_request(cx, request),
            sip::Event::Response(Note::Notify(key), response) => self.on_notify_outcome(cx, key, &response),
            sip::Event::Response(Note::Probe(flow), response) if response.status != 408 => {
                self.on_core_state(cx, flow, response.status != 503)
            }
            sip::Event::Response(Note::Probe(_), _) => {}
            sip::Event::Response(Note::Partner(errand), response) => self.on_partner_response(cx, errand, &response),
            sip::Event::Info(session, request) => self.on_info(cx, session, &request),
            sip::Event::Progress(session, response) => self.on_progress(cx, session, &response),
            sip::Event::Answered(session, response) => self.on_answer(cx, session, response.part(sip::body::SDP)),
            sip::Event::AnsweredInAck(session, ack) => self.on_answer(cx, session, ack.part(sip::body::SDP)),
            sip::Event::Offer(session, request) => self.on_offer(cx, session, &request),
            // A radio that cannot take the news still hears the call.
            sip::Event::NotModified(..) => {}
            sip::Event::Ended(session, reason) => self.on_ended(cx, session, &reason),
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        self.ports.handle_timeout(cx.now);
        self.probe_cores(cx);
        self.tend_partners(cx);
        self.tell_of_regroups(cx);
        self.go_on_with_survey(cx);
    }

    pub(crate) fn expire(&mut self, cx: &mut Shared) {
        while let Some(expiry) = self.expiries.pop_due(cx.now) {
            match expiry {
                Expiry::Registration(radio) => self.sign_out(cx, radio, SignOut::Lapsed),
                Expiry::Subscription(key) => self.terminate(cx, key, "timeout"),
                Expiry::Signal(session) => self.repeat_signal(cx, session),
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        [self.agent.poll_timeout(), self.expiries.next(), self.ports.poll_timeout(), self.untold.due, self.survey.due]
            .into_iter()
            .chain([self.partners.poll_timeout()])
            .flatten()
            .min()
    }

    fn on_request(&mut self, cx: &mut Shared, request: Incoming) {
        if self.on_partner_request(cx, &request) {
            return;
        }
        let is_sip = |address: Address| address.uri.is_sip();
        let is_from_core = cx.is_core(request.flow);
        if request.method == Method::Register && !is_from_core && !request.headers.address("To").is_some_and(is_sip) {
            return self.agent.reject(&request, &self.agent.explain(400, "To must be a SIP URI"));
        }
        if request.method == Method::Subscribe && request.headers.tag("To").is_some() {
            return self.on_resubscribe(cx, &request);
        }
        if let Some(response) = self.on_open_alert(cx, &request) {
            return self.agent.reject(&request, &response);
        }
        let visitor = self.visitor(cx, &request);
        let user =
            match visitor.unwrap_or_else(|| self.gate.identify(cx, &mut self.agent.entropy, &self.radios, &request)) {
                Ok(user) => user,
                Err(response) => return self.agent.reject(&request, &response),
            };
        // A MESSAGE says by itself if it has changed anything: most are location reports.
        if !matches!(request.method, Method::Invite | Method::Refer | Method::Message) {
            cx.touch(&user);
        }
        if request.flow.transport.is_reliable() {
            cx.output.push_back(Output::Proven(request.flow.socket));
        }
        let admitted =
            self.admit_upload(cx, &user, &request).and_then(|()| self.authorize_by_publish(cx, &user, &request));
        let outcome = match request.method {
            _ if admitted.is_err() => admitted,
            Method::Register if is_from_core => self.on_third_party_register(cx, &user, &request),
            Method::Publish | Method::Subscribe if self.is_phones_own(&user, &request) => {
                Err(Failure::Response(Response::new(489)))
            }
            Method::Register => self.on_register(cx, &user, &request),
            Method::Publish => self.on_publish(cx, &user, &request),
            Method::Subscribe => self.on_subscribe(cx, &user, &request),
            Method::Message => self.on_message(cx, &user, &request),
            Method::Invite => self.on_invite(cx, &user, &request),
            Method::Refer => self.on_refer(cx, &user, &request),
            _ => Err(Failure::Response(Response::new(501))),
        };
        if let Err(Failure::Elsewhere(node)) = outcome {
            if request.method == Method::Invite {
                // So that a proxy does not try another node meanwhile.
                self.agent.reject(&request, &Response::new(100));
            }
            cx.forward(node, user);
        } else if let Err(failure) = outcome {
            let response = self.refusal(cx, user, request.method.clone(), failure);
            self.agent.respond(cx.now, &request, &response);
        }
    }

    /// A phone publishes presence and watches a mailbox, which must not be taken for affiliation.
    /// One that speaks MCPTT is a radio from then on, whatever its Contact said.
    fn is_phones_own(&mut self, user: &UserId, request: &Incoming) -> bool {
        let Some(radio) = self.radios.sender(user, request, None).ok().filter(|&radio| self.radios[radio].is_phone)
        else {
            return false;
        };
        let names_groups = |body: &[u8]| {
            Affiliations::parse(body).is_ok_and(|it| it.clients.iter().any(|client| !client.groups.is_empty()))
        };
        self.radios[radio].is_phone = request.part(Info::TYPE).is_none()
            && request.headers.bare("Event") != Some("poc-settings")
            && !request.part(Affiliations::TYPE).is_some_and(names_groups);
        self.radios[radio].is_phone
    }

    fn on_message(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        if let Some(status) = request.part(sip::body::MBMS_USAGE) {
            return self.on_listening_status(cx, user, request, status);
        }
        let (body, location, regroup) =
            (request.part(Info::TYPE), request.part(Location::TYPE), request.part(Regroup::TYPE));
        if body.or(location).or(regroup).is_none() {
            return Err(Failure::Response(Response::new(415).with("Accept", Info::TYPE)));
        }
        let mut info = Info::parse(body)?;
        let asks_nothing = info.alert.or(info.emergency).or(info.imminent_peril).is_none()
            && info.inquiry.is_none()
            && info.call_back.is_none();
        if let Some(report) = location.filter(|_| asks_nothing && info.remote.is_none()) {
            return self.on_location_report(cx, user, request, report);
        }
        let radio = self.radios.sender(user, request, info.client_id.as_deref())?;
        cx.touch(user);
        match (info.inquiry.take(), info.call_back, info.remote, regroup) {
            (Some(inquiry), ..) => self.on_inquiry(cx, radio, request, inquiry),
            (_, Some(kind), ..) => self.on_call_back(cx, radio, request, kind, &info),
            (_, _, Some(remote), _) => self.on_remote(cx, radio, request, remote, &info),
            (.., Some(regroup)) => self.on_regroup(cx, radio, request, regroup),
            _ => self.on_alert_or_cancel(cx, radio, request, &info),
        }
    }

    /// Without phones, in the order in which they signed in.
    fn radios_of(&self, user: &UserId) -> Vec<RadioId> {
        self.radios.of(user.as_str()).filter(|(_, radio)| !radio.is_phone).map(|(id, _)| id).collect()
    }

    fn is_signed_in(&self, user: &UserId) -> bool {
        self.radios.of(user.as_str()).next().is_some()
    }

    fn overloaded(&self) -> Failure {
        // It varies, so that those who are refused together do not return together.
        let seconds = 5 + self.agent.counters().received % 6;
        Failure::Response(self.agent.explain(503, crate::OVERLOADED).with("Retry-After", seconds))
    }

    fn personal(&mut self, user: &UserId) -> &mut Personal {
        self.personal.entry(user.clone()).or_default()
    }

    fn response_for(&self, failure: Failure) -> Response {
        match failure {
            Failure::Warning(warning) => self.agent.explain(warning.status, &warning.to_string()),
            Failure::Explained(status, cause) => {
                self.agent.explain(status, &cause.chars().take(200).collect::<String>())
            }
            Failure::Response(response) => response,
            Failure::Elsewhere(_) => self.agent.explain(503, "another node serves this"),
        }
    }

    /// The same, and it is reported.
    fn refusal(&self, cx: &mut Shared, user: UserId, method: Method, failure: Failure) -> Response {
        let response = self.response_for(failure);
        cx.report(Event::Refused {
            user,
            method,
            status: response.status,
            cause: mcptt::warning_text(&response.headers),
        });
        response
    }
}
