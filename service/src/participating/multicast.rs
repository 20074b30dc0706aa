//! Which calls have a subchannel of a multicast bearer, and which radios know of it and listen (§14.2).
//!
//! A bearer is announced by the node that has a radio's call, when that call is on it. So no node needs another's state.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Instant;

use floor::multicast::Tmgi;
use media::plane::{Command, Mapping, RoomId, Tunnel};
use media::srtp::Seed;
use media::{Codec, Format};
use sip::body::{Announcement, Info, ListeningStatus};
use sip::syntax::Uri;
use sip::{Headers, Incoming, Response, SessionId};
use slotmap::SecondaryMap;

use super::legs::LegState;
use super::media::leg_id;
use super::origination::named_call;
use super::{Failure, Participating};
use crate::fleet::UserId;
use crate::messages::{CallInfo, RadioId};
use crate::priority::{Class, Priority};
use crate::{CallId, Network, Output, Service, Settings, Shared};

#[derive(Clone, Debug)]
pub struct MulticastBearer {
    /// The addresses of the radios that it can reach.
    pub networks: Vec<Network>,
    /// The general purpose subchannel. The calls have the addresses after it, with the same port.
    pub address: SocketAddrV4,
    pub max_calls: u8,
    pub min_listeners: usize,
    pub hops: u8,
    /// End-to-end calls go under their group's key alone, and any radio may listen.
    pub standard_radios: bool,
    pub qci: u8,
    pub service_areas: Vec<u16>,
    /// `None` for one that a BM-SC has yet to start.
    pub route: Option<MulticastRoute>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MulticastRoute {
    pub tmgi: Tmgi,
    pub tunnel: Option<Tunnel>,
}

pub(super) struct Multicast {
    /// As in `Settings::multicast`.
    bearers: Vec<Bearer>,
    /// The bearer and the call of each leg that could listen.
    places: SecondaryMap<SessionId, (usize, CallId)>,
}

struct Bearer {
    route: Option<MulticastRoute>,
    audiences: BTreeMap<CallId, Audience>,
    subchannels: Vec<Option<CallId>>,
    /// They are used in turn, so that one call's last listeners meet no new call.
    last_taken: usize,
    /// With the Call-ID of the radio's registration, which is another after a restart.
    announced: SecondaryMap<RadioId, Box<str>>,
    is_urgent: bool,
}

/// A call's legs in one bearer's networks.
struct Audience {
    call: Arc<CallInfo>,
    priority: Priority,
    legs: BTreeSet<SessionId>,
    subchannel: Option<usize>,
}

impl Multicast {
    pub(super) fn new(settings: &Settings) -> Self {
        let bearer = |terms: &MulticastBearer| Bearer {
            route: terms.route,
            audiences: BTreeMap::new(),
            subchannels: vec![None; terms.max_calls.into()],
            last_taken: usize::from(terms.max_calls).saturating_sub(1),
            announced: SecondaryMap::new(),
            is_urgent: false,
        };
        Self { bearers: settings.multicast.iter().map(bearer).collect(), places: SecondaryMap::new() }
    }
}

impl Bearer {
    fn unmap(&mut self, cx: &mut Shared, number: usize, call: CallId) {
        if let Some(audience) = self.audiences.get_mut(&call)
            && let Some(subchannel) = audience.subchannel.take()
        {
            self.subchannels[subchannel] = None;
            cx.command(audience.call.plane, Command::Unmap { room: RoomId(call.0), bearer: number });
        }
    }

    fn mapped(&self) -> impl Iterator<Item = &Audience> {
        self.subchannels.iter().flatten().map(|call| &self.audiences[call])
    }

    /// The call that is next for a subchannel, and a free one or else that of a lower call.
    fn next_claim(&self, min_listeners: usize) -> Option<(CallId, usize)> {
        let rank = |it: &&Audience| (it.priority, it.legs.len());
        let waiting = self.audiences.values().filter(|it| it.subchannel.is_none() && it.legs.len() >= min_listeners);
        let (best, count) = (waiting.max_by_key(rank)?, self.subchannels.len());
        let free = (1..=count).map(|step| (self.last_taken + step) % count).find(|&it| self.subchannels[it].is_none());
        let lower = || self.mapped().min_by_key(rank).filter(|it| it.priority < best.priority)?.subchannel;
        Some((best.call.id, free.or_else(lower)?))
    }
}

impl Participating {
    /// After a leg has entered its call, or its priority has changed.
    pub(super) fn follow_multicast(&mut self, cx: &mut Shared, session: SessionId) {
        let known = self.multicast.places.get(session).map(|&(number, _)| number);
        let Some(number) = known.or_else(|| self.bearer_for(cx, session)) else { return };
        let call = self.legs[session].call.clone();
        let (id, priority) = (call.id, cx.judge(call.case(None)).priority);
        self.multicast.places.insert(session, (number, id));
        let fresh = Audience { call, priority, legs: BTreeSet::new(), subchannel: None };
        let audience = self.multicast.bearers[number].audiences.entry(id).or_insert(fresh);
        let is_mapped = audience.subchannel.is_some();
        let is_enough =
            audience.legs.insert(session) && audience.legs.len() == cx.settings.multicast[number].min_listeners;
        if std::mem::replace(&mut audience.priority, priority) != priority || is_enough {
            self.allot(cx, number);
        }
        if is_mapped {
            self.announce_bearer(cx, number, session);
        }
    }

    /// A call keeps its subchannel until the last leg has gone.
    pub(super) fn leave_multicast(&mut self, cx: &mut Shared, session: SessionId) {
        let Some((number, call)) = self.multicast.places.remove(session) else { return };
        let bearer = &mut self.multicast.bearers[number];
        if bearer.audiences.get_mut(&call).is_some_and(|it| it.legs.remove(&session) && it.legs.is_empty()) {
            bearer.unmap(cx, number, call);
            bearer.audiences.remove(&call);
            self.allot(cx, number);
        }
    }

    /// §14.2.3.
    pub(super) fn on_listening_status(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        request: &Incoming,
        body: &[u8],
    ) -> Result<(), Failure> {
        let (status, info) = (ListeningStatus::parse(body)?, Info::parse(request.part(Info::TYPE))?);
        let named = status.session.as_deref().map(named_call).transpose()?.flatten();
        Failure::unless_here(named.and_then(|call| cx.node_for_token(call.0)))?;
        let radio = self.radios.sender(user, request, info.client_id.as_deref())?;
        let is_for_all = status.session.is_none() && !status.is_listening;
        let mut is_carried = false;
        for &(call, session) in self.radios[radio].legs.iter().filter(|(call, _)| is_for_all || named == Some(*call)) {
            let Some(&(number, _)) = self.multicast.places.get(session) else { continue };
            let Bearer { route, audiences, .. } = &self.multicast.bearers[number];
            if route.is_some_and(|route| status.tmgis.contains(&route.tmgi)) && audiences[&call].subchannel.is_some() {
                let (leg, bearer) = (leg_id(session), status.is_listening.then_some(number));
                cx.command(audiences[&call].call.plane, Command::Listen { leg, bearer });
                is_carried = true;
            }
        }
        if status.is_listening && status.session.is_some() && !is_carried {
            return Err(Failure::new(404, "this radio has no such call on that bearer"));
        }
        self.agent.respond(cx.now, request, &Response::new(200));
        Ok(())
    }

    fn bearer_for(&self, cx: &Shared, session: SessionId) -> Option<usize> {
        let leg = self.legs.get(session).filter(|_| !cx.settings.multicast.is_empty())?;
        let media = self.media.get(session).filter(|media| !media.is_phone && media.codec == Codec::AmrWb)?;
        leg.call.group().filter(|_| matches!(leg.state, LegState::InRoom))?;
        let binding = &self.radios[leg.radio].binding;
        // Behind a core, SIP does not come from the radio's address.
        let ip = if binding.served.is_some() { Uri::parse(&binding.contact)?.ip()? } else { binding.source.ip() };
        cx.settings.multicast.iter().position(|terms| {
            terms.networks.iter().any(|network| network.contains(ip))
                && (media.is_extended || terms.standard_radios && leg.call.is_sealed)
        })
    }

    /// The highest calls get the subchannels. One that loses its own goes on by unicast.
    fn allot(&mut self, cx: &mut Shared, number: usize) {
        while let bearer = &mut self.multicast.bearers[number]
            && let Some(MulticastRoute { tmgi, tunnel }) = bearer.route
            && let Some((call, subchannel)) = bearer.next_claim(cx.settings.multicast[number].min_listeners)
            && let Some(group) = bearer.audiences[&call].call.group().map(|group| cx.uri(group))
        {
            bearer.subchannels[subchannel].into_iter().for_each(|lower| bearer.unmap(cx, number, lower));
            (bearer.subchannels[subchannel], bearer.last_taken) = (Some(call), subchannel);
            bearer.audiences.entry(call).and_modify(|audience| audience.subchannel = Some(subchannel));
            let MulticastBearer { address: control, standard_radios: is_bare, .. } = cx.settings.multicast[number];
            let ip = Ipv4Addr::from_bits(control.ip().to_bits() + 1 + subchannel as u32);
            let (audio, seed) = (SocketAddrV4::new(ip, control.port()), Seed::new(self.agent.entropy.key()));
            let mapping = Box::new(Mapping { bearer: number, tmgi, group, control, audio, tunnel, seed, is_bare });
            let audience = &bearer.audiences[&call];
            cx.command(audience.call.plane, Command::Map { room: RoomId(call.0), mapping });
            audience.legs.clone().into_iter().for_each(|session| self.announce_bearer(cx, number, session));
        }
        let bearer = &mut self.multicast.bearers[number];
        let is_urgent = bearer.mapped().any(|audience| audience.priority.class > Class::Normal);
        if std::mem::replace(&mut bearer.is_urgent, is_urgent) != is_urgent {
            cx.output.push_back(Output::Multicast { bearer: number, is_urgent });
        }
    }

    /// §14.2.2.2, once for each sign-in.
    fn announce_bearer(&mut self, cx: &Shared, number: usize, session: SessionId) {
        let (leg, bearer) = (&self.legs[session], &mut self.multicast.bearers[number]);
        let (radio, registration) = (leg.radio, &self.radios[leg.radio].binding.call_id);
        let Some(route) = bearer.route.filter(|_| bearer.announced.get(radio) != Some(registration)) else { return };
        bearer.announced.insert(radio, registration.clone());
        let MulticastBearer { address: control, hops, qci, ref service_areas, .. } = cx.settings.multicast[number];
        let announcement = Announcement { tmgi: route.tmgi, qci, service_areas: service_areas.clone(), control, hops };
        let Format { send_type, packing, .. } = leg.call.sealed_format().unwrap_or(Format::MULTICAST);
        let parts = announcement.to_parts(send_type, packing == media::amr::Packing::OctetAligned);
        let mut headers = Headers::default();
        if self.radios[radio].binding.served.is_none() {
            headers.push("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        }
        self.deliver(cx, radio, headers, Info::default(), parts);
    }
}

impl Service {
    /// A BM-SC has started this bearer of `Settings::multicast`, or it is lost.
    pub fn set_multicast_route(&mut self, now: Instant, number: usize, route: Option<MulticastRoute>) {
        let (cx, role) = (&mut self.shared, &mut self.participating);
        cx.advance(now);
        let bearer = &mut role.multicast.bearers[number];
        bearer.subchannels.clone().into_iter().flatten().for_each(|call| bearer.unmap(cx, number, call));
        bearer.route = route;
        bearer.announced.clear();
        role.allot(cx, number);
    }
}
