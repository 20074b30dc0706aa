//! Bearers from a 4G network's PCRF, over Diameter Rx (TS 29.214).

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use futures_util::future::BoxFuture;
use service::Bearer;
use tokio::task::JoinSet;

use super::diameter::*;
use super::policy::{APPLICATION, Denial, Notice, Policy, Session, Sessions, filters};
use crate::config::{CarrierConfig, Endpoint};
use crate::observe::PeerHealth;

const RE_AUTH: u32 = 258;
const AA: u32 = 265;
const ABORT_SESSION: u32 = 274;
const SESSION_TERMINATION: u32 = 275;

const FRAMED_IP_ADDRESS: Name = Name::new(8, 0);
const FRAMED_IPV6_PREFIX: Name = Name::new(97, 0);
const TERMINATION_CAUSE: Name = Name::new(295, 0);
const RESERVATION_PRIORITY: Name = Name::new(458, ETSI).optional();
const AF_APPLICATION_IDENTIFIER: Name = Name::new(504, THREE_GPP);
const FLOW_DESCRIPTION: Name = Name::new(507, THREE_GPP);
const FLOW_NUMBER: Name = Name::new(509, THREE_GPP);
const FLOW_STATUS: Name = Name::new(511, THREE_GPP);
const FLOW_USAGE: Name = Name::new(512, THREE_GPP);
const SPECIFIC_ACTION: Name = Name::new(513, THREE_GPP);
const MAX_REQUESTED_BANDWIDTH_UL: Name = Name::new(516, THREE_GPP);
const MEDIA_COMPONENT_DESCRIPTION: Name = Name::new(517, THREE_GPP);
const MEDIA_COMPONENT_NUMBER: Name = Name::new(518, THREE_GPP);
const MEDIA_SUB_COMPONENT: Name = Name::new(519, THREE_GPP);
const MEDIA_TYPE: Name = Name::new(520, THREE_GPP);
const RX_REQUEST_TYPE: Name = Name::new(533, THREE_GPP).optional();
const MCPTT_IDENTIFIER: Name = Name::new(547, THREE_GPP).optional();

const AUDIO: u32 = 0;
const ENABLED: u32 = 2;
const LOGOUT: u32 = 1;
/// Rel8, Rel9, Rel10 and MCPTT (§5.4.1).
const FEATURES: u32 = 0b1_0011 | 1 << 17;
/// The specific actions: a bearer's release, and a failed allocation.
const LOSSES: [u32; 2] = [4, 9];
/// Not authorized, for now or at all (§5.5).
const REFUSALS: [u32; 2] = [4261, 5063];

pub(super) struct Pcrf {
    peer: Peer,
    realm: String,
    namespace: &'static str,
    sessions: Arc<Sessions>,
}

impl Pcrf {
    pub(super) fn start(
        config: &CarrierConfig,
        endpoint: &Endpoint,
        origin: Origin,
        realm: &str,
        health: PeerHealth,
        links: &mut JoinSet<()>,
    ) -> Arc<Self> {
        let peer = Peer::new(origin, config.watchdog, health);
        let pcrf = Arc::new(Self { peer, realm: realm.into(), namespace: config.namespace, sessions: Arc::default() });
        let (own, endpoint) = (pcrf.clone(), endpoint.clone());
        links.spawn(async move { keep_connected(&own.peer, &endpoint, &*own).await });
        pcrf
    }

    fn destination(&self, session: &Session) -> Vec<Avp> {
        let host = session.place.iter().filter(|host| !host.is_empty()).map(|host| DESTINATION_HOST.bytes(host));
        [DESTINATION_REALM.bytes(&self.realm)].into_iter().chain(host).collect()
    }

    /// Floor control is in the audio's component, so that it has the same bearer.
    fn describe(&self, bearer: &Bearer) -> [Avp; 5] {
        let flows = bearer.flows.iter().zip(1_u32..).map(|(flow, number)| {
            let [down, up] = filters(flow).map(|filter| FLOW_DESCRIPTION.bytes(filter));
            MEDIA_SUB_COMPONENT.group([FLOW_NUMBER.number(number), down, up, FLOW_USAGE.number(flow.is_rtcp)])
        });
        let terms = [
            MEDIA_TYPE.number(AUDIO),
            MAX_REQUESTED_BANDWIDTH_UL.number(bearer.uplink),
            MAX_REQUESTED_BANDWIDTH_DL.number(bearer.downlink),
            FLOW_STATUS.number(ENABLED),
            PRE_EMPTION_CAPABILITY.number(!bearer.preempts),
            PRE_EMPTION_VULNERABILITY.number(!bearer.preemptible),
        ];
        [
            AF_APPLICATION_IDENTIFIER.bytes(APPLICATION),
            MEDIA_COMPONENT_DESCRIPTION
                .group([MEDIA_COMPONENT_NUMBER.number(1_u32)].into_iter().chain(flows).chain(terms)),
            MCPTT_IDENTIFIER.bytes(self.namespace),
            RESERVATION_PRIORITY.number(bearer.level),
            match bearer.radio() {
                IpAddr::V4(ip) => FRAMED_IP_ADDRESS.bytes(ip.octets()),
                IpAddr::V6(ip) => FRAMED_IPV6_PREFIX.bytes([&[0, 128][..], &ip.octets()].concat()),
            },
        ]
    }
}

impl Application for Pcrf {
    const ID: u32 = 16_777_236;

    fn serve(&self, Message { command, avps, .. }: &Message) -> u32 {
        let is_lost = match *command {
            ABORT_SESSION => true,
            RE_AUTH => avps.numbers(SPECIFIC_ACTION).any(|action| LOSSES.contains(&action)),
            _ => return COMMAND_UNSUPPORTED,
        };
        let is_known = self.sessions.tell(avps.text(SESSION_ID).unwrap_or_default(), is_lost.then_some(Notice::Lost));
        if is_known { SUCCESS } else { UNKNOWN_SESSION }
    }

    fn on_restart(&self) {
        self.sessions.tell_all(Notice::Forgotten);
    }
}

impl Policy for Pcrf {
    fn is_up(&self) -> bool {
        self.peer.health.is_up()
    }

    fn open_session(&self) -> Session {
        self.sessions.open(&self.peer.session_prefix())
    }

    fn reserve<'a>(&'a self, session: &'a mut Session, bearer: &'a Bearer) -> BoxFuture<'a, Result<(), Denial>> {
        Box::pin(async move {
            let mut avps = self.destination(session);
            avps.extend(self.describe(bearer));
            avps.push(RX_REQUEST_TYPE.number(session.place.is_some()));
            if session.place.is_none() {
                avps.extend(LOSSES.map(|action| SPECIFIC_ACTION.number(action)));
                avps.push(supported_features(FEATURES));
            }
            let answer = self.peer.ask::<Self>(AA, &session.name, avps).await?;
            match result(&answer).unwrap_or(0) {
                2000..3000 => {
                    session.place =
                        Some(answer.text(ORIGIN_HOST).filter(|it| it.len() < 256).unwrap_or_default().into())
                }
                UNKNOWN_SESSION => return Err(Denial::Forgotten),
                code if REFUSALS.contains(&code) => return Err(Denial::Refused(format!("result {code}"))),
                // 5068 is a passing failure of the network.
                code @ 5000..6000 if code != 5068 => return Err(Denial::Unsuited(format!("result {code}"))),
                code => return Err(anyhow!("result {code}").into()),
            }
            Ok(())
        })
    }

    fn release<'a>(&'a self, session: &'a Session) -> BoxFuture<'a, anyhow::Result<()>> {
        Box::pin(async move {
            let avps = self.destination(session).into_iter().chain([TERMINATION_CAUSE.number(LOGOUT)]);
            let code = result(&self.peer.ask::<Self>(SESSION_TERMINATION, &session.name, avps.collect()).await?);
            ensure!(!matches!(code, Some(3000..5000)), "result {code:?}");
            Ok(())
        })
    }

    fn leave(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.peer.leave())
    }
}
