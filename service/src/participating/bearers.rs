//! What each leg needs of a mobile network (TS 22.179 §6.10). The driver asks for it, and no call waits for that.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use media::Codec;
use sip::SessionId;
use sip::mcptt::Preemption;
use sip::sdp::{Agreement, Ports};

use super::Participating;
use super::legs::LegState;
use crate::fleet::OnOverride;
use crate::messages::Departure;
use crate::priority::{Class, Judgement};
use crate::{Network, Output, Service, Shared};

/// In bit/s, at 50 packets a second: IPv6, UDP and SRTP, and some room for floor control and RTCP.
const OVERHEAD: u32 = 32_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BearerId(u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    /// Its place in `Settings::carriers`.
    pub carrier: usize,
    /// Audio first. All have the radio's one IP address.
    pub flows: Vec<IpFlow>,
    /// In bit/s.
    pub uplink: u32,
    pub downlink: u32,
    /// From 0 to 15, the highest (RFC 8101).
    pub level: u8,
    pub is_urgent: bool,
    pub preempts: bool,
    pub preemptible: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpFlow {
    pub radio: SocketAddr,
    pub server: SocketAddr,
    pub is_rtcp: bool,
}

impl Bearer {
    pub fn radio(&self) -> IpAddr {
        self.flows[0].radio.ip()
    }
}

#[derive(Default)]
pub(super) struct Bearers {
    /// Of the sessions whose radio is in a carrier's network.
    routes: HashMap<SessionId, (usize, Vec<IpFlow>)>,
    asked: HashMap<SessionId, (BearerId, Bearer)>,
    sessions: HashMap<BearerId, SessionId>,
    count: u64,
}

impl Bearers {
    /// Only the address that the radio signals from counts, so that none can name another's.
    pub(super) fn set_route(&mut self, cx: &Shared, session: SessionId, ip: IpAddr, ours: Ports, agreed: &Agreement) {
        let has_radio = |networks: &Vec<Network>| networks.iter().any(|network| network.contains(ip));
        let carrier = cx.settings.carriers.iter().position(has_radio);
        let Some(carrier) = carrier.filter(|_| agreed.audio.address.ip() == ip) else {
            return self.forget_route(session);
        };
        let floor = agreed.floor.as_ref().map(|(line, _)| line.address);
        let lines = [
            (Some(agreed.audio.address), ours.audio, false),
            (agreed.reports, ours.audio + 1, true),
            (floor, ours.floor, false),
        ];
        let flows = lines.into_iter().filter_map(|(radio, port, is_rtcp)| {
            Some(IpFlow { radio: radio.filter(|it| it.ip() == ip)?, server: SocketAddr::new(ours.ip, port), is_rtcp })
        });
        self.routes.insert(session, (carrier, flows.collect()));
    }

    pub(super) fn forget_route(&mut self, session: SessionId) {
        self.routes.remove(&session);
    }

    pub(super) fn release(&mut self, cx: &mut Shared, session: SessionId) {
        if let Some((id, _)) = self.asked.remove(&session) {
            self.sessions.remove(&id);
            cx.output.push_back(Output::Bearer(id, None));
        }
    }

    fn ask(&mut self, cx: &mut Shared, session: SessionId, bearer: Bearer) {
        let id = match self.asked.get(&session) {
            Some((_, old)) if *old == bearer => return,
            // A policy server's session is bound to one address.
            Some((id, old)) if old.radio() == bearer.radio() => *id,
            _ => {
                self.release(cx, session);
                self.count += 1;
                BearerId(self.count)
            }
        };
        cx.output.push_back(Output::Bearer(id, Some(Box::new(bearer.clone()))));
        self.asked.insert(session, (id, bearer));
        self.sessions.insert(id, session);
    }

    pub(super) fn follow(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        judgement: Judgement,
        codec: Codec,
        is_dual: bool,
    ) {
        let Some((carrier, flows)) = self.routes.get(&session).cloned() else { return self.release(cx, session) };
        let uplink = OVERHEAD + if codec == Codec::AmrWb { 26_000 } else { 64_000 };
        let bearer = Bearer {
            carrier,
            flows,
            uplink,
            // A leg that catches up is sent its speech a quarter faster.
            downlink: if is_dual { 2 * uplink } else { uplink * 5 / 4 },
            level: judgement.priority.network_level(),
            is_urgent: judgement.priority.class > Class::Normal,
            preempts: judgement.preempts,
            preemptible: judgement.preemptible && judgement.priority.class < Class::Emergency,
        };
        self.ask(cx, session, bearer);
    }
}

impl Participating {
    /// After a leg has entered its call, or its media or its priority has changed.
    pub(super) fn follow_bearer(&mut self, cx: &mut Shared, session: SessionId) {
        let leg = self.legs.get(session).filter(|leg| matches!(leg.state, LegState::InRoom));
        let Some(leg) = leg.filter(|_| self.bearers.routes.contains_key(&session)) else {
            return self.bearers.release(cx, session);
        };
        let is_dual = leg.call.group().is_some_and(|group| cx.fleet.groups[group].on_override == OnOverride::Dual);
        let judgement = cx.judge(leg.call.case(None));
        self.bearers.follow(cx, session, judgement, self.media[session].codec, is_dual);
    }
}

impl Service {
    /// The network has refused it, or taken it away. An urgent call's leg goes on with what the network can spare.
    pub fn lose_bearer(&mut self, now: Instant, id: BearerId) {
        let (cx, role) = (&mut self.shared, &mut self.participating);
        cx.advance(now);
        if let Some(&session) = role.bearers.sessions.get(&id)
            && !role.bearers.asked[&session].1.is_urgent
        {
            if !role.crowd_out_relay(cx, session) {
                role.legs[session].preemption = Some(Preemption::Capacity);
                role.depart(cx, session, Departure::Crowded, Some("the mobile network has no bearer for it".into()));
            }
            self.settle();
        }
    }
}
