//! The server-to-server side of SIP (TS 24.379 §6.3; TS 29.379 for an interworking function).
//!
//! In our groups, a partner's radio is a radio like any other, which is reached through its link: see `guests`.
//! In a partner's groups we serve our own radios, and pass their requests on: see `memberships` and `relay`.

mod echoes;
mod guests;
mod mail;
mod memberships;
mod relay;
mod relayed_calls;
mod relayed_messages;
mod visitors;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use sip::body::Info;
use sip::mcptt::{self, Warning};
use sip::{Dialog, Flow, Incoming, Method, Request, Response, SocketId};
use slotmap::SlotMap;

pub use mail::Mail;

use super::{Failure, Note, Participating};
use crate::fleet::{GroupId, UserId};
use crate::messages::RadioId;
use crate::partner::PartnerIndex;
use crate::{Output, Service, Settings, Shared};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A partner that answers no probe for this long is down.
const SILENCE: Duration = Duration::from_secs(5);
const USERS_PER_TURN: usize = 32;
/// The requests of radios that can wait for one partner's answer at once.
const MAX_WAITING: usize = 1024;

slotmap::new_key_type! { pub(crate) struct ErrandId; }

/// Why a request went to a partner.
#[derive(Debug)]
enum Errand {
    Probe(Flow),
    Publish(memberships::Key),
    Subscribe(memberships::Key),
    Alert(Box<relayed_messages::Asked>),
    Register(Box<Incoming>, UserId),
}

#[derive(Debug, Default)]
struct Link {
    /// Our connection to it.
    flow: Option<Flow>,
    /// Its latest answer to a probe, or else the start of the connection.
    heard_at: Option<Instant>,
    is_up: bool,
    waiting_alerts: usize,
    waiting_visitors: usize,
}

#[derive(Default)]
pub(super) struct Partners {
    links: Vec<Link>,
    errands: SlotMap<ErrandId, (PartnerIndex, Errand)>,
    echoes: echoes::Echoes,
    guests: guests::Guests,
    mailbox: mail::Mailbox,
    memberships: memberships::Memberships,
    relays: relay::Relays,
    /// Those whose affiliations a partner has yet to learn, and when to go on with that.
    unreported: BTreeSet<UserId>,
    report_at: Option<Instant>,
    probe_at: Option<Instant>,
}

impl Partners {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { links: settings.partners.iter().map(|_| Link::default()).collect(), ..Self::default() }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.report_at.into_iter().chain(self.probe_at).min()
    }

    pub(super) fn relayed_calls(&self) -> usize {
        self.relays.len()
    }

    pub(super) fn note_user(&mut self, now: Instant, user: &UserId) {
        if !self.links.is_empty() {
            self.unreported.insert(user.clone());
            self.report_at = Some(now);
        }
    }
}

impl Service {
    /// Our connection to a partner has been made, or lost. The partner is up once it answers there.
    pub fn set_partner_flow(&mut self, now: Instant, partner: usize, flow: Option<Flow>) {
        let (cx, role) = (&mut self.shared, &mut self.participating);
        cx.advance(now);
        role.set_partner_state(cx, partner, false);
        let link = &mut role.partners.links[partner];
        (link.flow, link.heard_at, role.partners.probe_at) = (flow, Some(now), Some(now));
        self.settle();
    }

    /// For a message whose connection is gone, if that was a partner's: our own to it (RFC 3261 §18.2.2).
    pub fn other_way(&self, flow: Flow) -> Option<SocketId> {
        Some(self.participating.partners.links[self.shared.partner_on(flow)?].flow?.socket)
    }
}

/// What may cross between two systems. Neither can sign out the other's radios, open a microphone or set a priority.
fn crossing(info: Info) -> Info {
    Info {
        session_type: info.session_type,
        calling_user: info.calling_user,
        called_user: info.called_user,
        emergency: info.emergency,
        alert: info.alert,
        imminent_peril: info.imminent_peril,
        broadcast: info.broadcast,
        organization: info.organization,
        originated_by: info.originated_by,
        alert_received: info.alert_received,
        functional_alias: info.functional_alias,
        release_reason: info.release_reason,
        not_acknowledged: info.not_acknowledged,
        user_alias: info.user_alias,
        group_alias: info.group_alias,
        notice: info.notice,
        ..Info::default()
    }
}

fn unreachable_partner(cx: &Shared, partner: PartnerIndex) -> Failure {
    Failure::new(503, format_args!("the partner {} cannot be reached", cx.settings.partners[partner].domain))
}

impl Participating {
    /// Returns whether it has been dealt with. A REGISTER that a partner passes on goes the usual way, by digest or token.
    pub(super) fn on_partner_request(&mut self, cx: &mut Shared, request: &Incoming) -> bool {
        let Some(partner) = cx.partner_on(request.flow) else { return self.on_visitor_register(cx, request) };
        if request.method == Method::Register && visitors::may_roam(cx, partner, request) {
            return false;
        }
        if let Err(failure) = self.serve_partner(cx, partner, request) {
            let name = cx.settings.partners[partner].domain.as_str().into();
            let response = self.refusal(cx, name, request.method.clone(), failure);
            self.agent.respond(cx.now, request, &response);
        }
        true
    }

    fn serve_partner(&mut self, cx: &mut Shared, partner: PartnerIndex, request: &Incoming) -> Result<(), Failure> {
        let info = Info::parse(request.part(Info::TYPE))?;
        let is_from_focus = request.headers.address("Contact").is_some_and(|it| it.params.get("isfocus").is_some());
        let is_for_user = info.request_uri.as_deref().is_some_and(|uri| cx.user_id(uri).is_some());
        match request.method {
            Method::Invite if is_from_focus => self.on_partner_invitation(cx, partner, request, info),
            Method::Invite => self.on_guest_invite(cx, partner, request, &info),
            Method::Message if request.part(mail::TYPE).is_some() => self.on_letter(cx, partner, request),
            Method::Message if is_for_user => self.on_partner_notice(cx, partner, request, info),
            Method::Message => self.on_guest_alert(cx, partner, request, &info),
            Method::Publish => self.on_guest_publish(cx, partner, request, &info),
            // It makes a new subscription then (RFC 6665 §4.1.2.2).
            Method::Subscribe if request.headers.tag("To").is_some() => Err(Failure::Response(Response::new(481))),
            Method::Subscribe => self.on_guest_subscribe(cx, partner, request, &info),
            Method::Notify => self.on_partner_notify(cx, partner, request),
            Method::Register => {
                Err(Failure::new(403, format_args!("{}: the user may not roam", Warning::NOT_AUTHORISED)))
            }
            _ => Err(Warning::FORBIDDEN.into()),
        }
    }

    pub(super) fn on_partner_response(&mut self, cx: &mut Shared, id: ErrandId, response: &Response) {
        let Some((partner, errand)) = self.partners.errands.remove(id) else { return };
        let link = &mut self.partners.links[partner];
        link.waiting(&errand).into_iter().for_each(|waiting| *waiting -= 1);
        match errand {
            Errand::Probe(flow) if link.flow == Some(flow) && !matches!(response.status, 408 | 503) => {
                link.heard_at = Some(cx.now);
                self.set_partner_state(cx, partner, true);
            }
            Errand::Probe(_) => {}
            Errand::Publish(key) => self.on_published(cx, key, response),
            Errand::Subscribe(key) => self.on_subscribed(cx, &key, response),
            Errand::Alert(asked) => self.on_alert_answered(cx, *asked, response),
            Errand::Register(request, user) => self.on_home_answered(cx, &request, user, response),
        }
    }

    pub(super) fn tend_partners(&mut self, cx: &mut Shared) {
        if self.partners.probe_at.is_some_and(|at| at <= cx.now) {
            (0..self.partners.links.len()).for_each(|partner| self.probe_partner(cx, partner));
            self.dismiss_idle_guests(cx);
            if self.partners.echoes.has_any() {
                // Nobody would be told of their end. The partner tells them again to whoever affiliates.
                let followed = self.partners.memberships.groups();
                self.partners.echoes.keep_only(|group| cx.foreign_id(group).is_some_and(|id| followed.contains(id)));
            }
            self.partners.memberships.take_due(cx.now).for_each(|user| _ = self.partners.unreported.insert(user));
            let is_connected = self.partners.links.iter().any(|link| link.flow.is_some());
            self.partners.probe_at = is_connected.then_some(cx.now + PROBE_INTERVAL);
        }
        for _ in 0..USERS_PER_TURN {
            let Some(user) = self.partners.unreported.pop_first() else { break };
            self.publish_memberships(cx, &user);
            self.notify_partner(cx, &user);
        }
        self.partners.report_at = (!self.partners.unreported.is_empty()).then_some(cx.now);
    }

    /// `left` are the groups that the radio has just lost.
    pub(super) fn follow_affiliations(&mut self, cx: &mut Shared, radio: RadioId, left: &[GroupId]) {
        let is_foreign = |group| cx.foreign_id(group).is_some();
        if self.is_remote(cx, radio) || self.radios[radio].groups.iter().chain(left).any(is_foreign) {
            self.partners.note_user(cx.now, &self.radios[radio].user);
        }
        self.close_relays(cx, Some(radio), |relay| relay.group.as_ref().is_some_and(|group| left.contains(group)));
    }

    /// Whether the radio is reached through a partner.
    pub(super) fn is_remote(&self, cx: &Shared, radio: RadioId) -> bool {
        cx.partner_on(self.radios[radio].binding.flow).is_some()
    }

    /// For a request to such a radio: it goes to its system's participating function.
    pub(super) fn dialog_through_partner(&mut self, cx: &Shared, radio: RadioId, from: &str) -> Option<Dialog> {
        let known = self.radios[radio].binding.flow;
        let partner = cx.partner_on(known)?;
        Some(self.partner_dialog(cx, partner, self.partners.links[partner].flow.unwrap_or(known), from.into()))
    }

    fn partner_dialog(&mut self, cx: &Shared, partner: PartnerIndex, flow: Flow, from: String) -> Dialog {
        let target = &cx.settings.partners[partner].service_uri;
        let mut dialog =
            Dialog::outgoing(&mut self.agent.entropy, flow, from, format!("<{target}>"), target.clone(), Vec::new());
        dialog.always_send("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        dialog
    }

    fn dialog_with_partner(&mut self, cx: &Shared, partner: PartnerIndex) -> Result<Dialog, Failure> {
        let link = &self.partners.links[partner];
        let flow = link.flow.filter(|_| link.is_up).ok_or_else(|| unreachable_partner(cx, partner))?;
        let mut dialog = self.partner_dialog(cx, partner, flow, format!("<{}>", cx.settings.service_uri));
        dialog.always_send("P-Asserted-Service", mcptt::SERVICE);
        Ok(dialog)
    }

    fn ask_partner(
        &mut self,
        cx: &Shared,
        partner: PartnerIndex,
        (flow, request): (Flow, Request),
        errand: Errand,
    ) -> Result<(), Failure> {
        if let Some(waiting) = self.partners.links[partner].waiting(&errand) {
            if *waiting == MAX_WAITING {
                return Err(unreachable_partner(cx, partner));
            }
            *waiting += 1;
        }
        let id = self.partners.errands.insert((partner, errand));
        self.agent.send(cx.now, flow, request, Some(Note::Partner(id)));
        Ok(())
    }

    /// The refusal of one side, for the other. A challenge or a redirection would be about our own request.
    fn passed_refusal(&self, response: &Response) -> Response {
        let status = match response.status {
            401 | 407 => 403,
            408 => 504,
            status if status < 400 || (420..=423).contains(&status) || status == 481 => 502,
            status => status,
        };
        let mut passed = match mcptt::warning_text(&response.headers) {
            Some(cause) => self.agent.explain(status, &cause.chars().take(200).collect::<String>()),
            None => Response::new(status),
        };
        response.headers.seconds("Retry-After").into_iter().for_each(|wait| passed.headers.push("Retry-After", wait));
        let info = response.part(Info::TYPE).and_then(|body| Info::parse(Some(body)).ok());
        passed.with_parts(info.map(|info| crossing(info).to_part()).as_slice())
    }

    fn probe_partner(&mut self, cx: &mut Shared, partner: PartnerIndex) {
        let Link { flow: Some(flow), heard_at: Some(heard_at), .. } = self.partners.links[partner] else { return };
        if heard_at + SILENCE < cx.now {
            self.set_partner_state(cx, partner, false);
            self.partners.links[partner].heard_at = Some(cx.now);
            cx.output.push_back(Output::Silent(flow.socket));
        }
        let options =
            self.partner_dialog(cx, partner, flow, format!("<{}>", cx.settings.service_uri)).request(Method::Options);
        let _ = self.ask_partner(cx, partner, (flow, options), Errand::Probe(flow));
    }

    fn set_partner_state(&mut self, cx: &mut Shared, partner: PartnerIndex, is_up: bool) {
        if std::mem::replace(&mut self.partners.links[partner].is_up, is_up) == is_up {
            return;
        }
        if is_up {
            cx.output.push_back(Output::PartnerUp(partner));
            self.file_mail(cx, Mail::Up(partner));
            self.invite_guests_again(cx, partner);
            self.partners.memberships.forget(partner).for_each(|user| _ = self.partners.unreported.insert(user));
            self.partners.report_at = Some(cx.now);
            self.partners
                .echoes
                .keep_only(|group| cx.foreign_id(group).and_then(|id| cx.partner_at(id)) != Some(partner));
        } else {
            self.close_relays(cx, None, |relay| relay.partner == partner);
            self.drop_guests(cx, partner);
        }
    }
}

impl Link {
    /// How many errands of this kind await an answer. The fleet bounds the other kinds.
    fn waiting(&mut self, errand: &Errand) -> Option<&mut usize> {
        match errand {
            Errand::Alert(_) => Some(&mut self.waiting_alerts),
            Errand::Register(..) => Some(&mut self.waiting_visitors),
            Errand::Probe(_) | Errand::Publish(_) | Errand::Subscribe(_) => None,
        }
    }
}
