//! What is asked of a BM-SC over MB2-C (TS 29.468 §5, §6).

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use floor::multicast::Tmgi;
use service::MulticastBearer;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::diameter::*;
use crate::config::{Endpoint, Mb2Config};

const GCS_ACTION: u32 = 8_388_662;
const GCS_NOTIFICATION: u32 = 8_388_663;

const TMGI: Name = Name::new(900, THREE_GPP);
const START_STOP_INDICATION: Name = Name::new(902, THREE_GPP);
const SERVICE_AREA: Name = Name::new(903, THREE_GPP);
const SESSION_DURATION: Name = Name::new(904, THREE_GPP);
const FLOW_IDENTIFIER: Name = Name::new(920, THREE_GPP).optional();
const QOS_INFORMATION: Name = Name::new(1016, THREE_GPP);
const GUARANTEED_BITRATE_DL: Name = Name::new(1025, THREE_GPP);
const QOS_CLASS_IDENTIFIER: Name = Name::new(1028, THREE_GPP);
const ALLOCATION_RETENTION_PRIORITY: Name = Name::new(1034, THREE_GPP).optional();
const PRIORITY_LEVEL: Name = Name::new(1046, THREE_GPP).optional();
const BMSC_ADDRESS: Name = Name::new(3500, THREE_GPP);
const BMSC_PORT: Name = Name::new(3501, THREE_GPP);
const BEARER_EVENT: Name = Name::new(3502, THREE_GPP);
const BEARER_EVENT_NOTIFICATION: Name = Name::new(3503, THREE_GPP);
const BEARER_REQUEST: Name = Name::new(3504, THREE_GPP);
const BEARER_RESPONSE: Name = Name::new(3505, THREE_GPP);
const BEARER_RESULT: Name = Name::new(3506, THREE_GPP);
const ALLOCATION_REQUEST: Name = Name::new(3509, THREE_GPP);
const ALLOCATION_RESPONSE: Name = Name::new(3510, THREE_GPP);
const ALLOCATION_RESULT: Name = Name::new(3511, THREE_GPP);
const DEALLOCATION_REQUEST: Name = Name::new(3512, THREE_GPP);
const TMGI_EXPIRY: Name = Name::new(3515, THREE_GPP);
const TMGI_NUMBER: Name = Name::new(3516, THREE_GPP);

const START: u32 = 0;
const STOP: u32 = 1;
const UPDATE: u32 = 2;
/// The bit that both kinds of result have for it (§6.4.8, §6.4.13).
const SUCCEEDED: u32 = 1;
/// The bearer was terminated, or could not be activated (§6.4.4).
const ENDINGS: u32 = 0b1001;
/// In bit/s: two talkers' AMR-WB at its highest rate, with all headers and both kinds of encryption.
const RATE_OF_A_CALL: u32 = 140_000;

/// What a BM-SC says unasked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Notice {
    Ended(Tmgi),
    Restarted,
}

/// The network has answered, and said no.
#[derive(Debug)]
pub(super) struct Refusal(&'static str, u32);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "it refuses {}, with result {}", self.0, self.1)
    }
}

impl std::error::Error for Refusal {}

/// A bearer that has been started.
pub(super) struct Flow {
    tmgi: Tmgi,
    identifier: Option<Avp>,
    /// Where MB2-U goes.
    pub address: SocketAddr,
}

pub(super) struct Bmsc {
    pub peer: Peer,
    config: Mb2Config,
    terms: MulticastBearer,
    notices: mpsc::Sender<Notice>,
}

impl Bmsc {
    pub(super) fn new(config: &Mb2Config, terms: &MulticastBearer, peer: Peer, notices: mpsc::Sender<Notice>) -> Self {
        Self { peer, config: config.clone(), terms: terms.clone(), notices }
    }

    pub(super) fn connect(self: &Arc<Self>, endpoint: Endpoint, links: &mut JoinSet<()>) {
        let own = self.clone();
        links.spawn(async move { keep_connected(&own.peer, &endpoint, &*own).await });
    }

    /// A new TMGI, or more time for one (§5.2.1). Returns it with its lifetime.
    pub(super) async fn allocate(&self, held: Option<Tmgi>) -> anyhow::Result<(Tmgi, Duration)> {
        let request = [TMGI_NUMBER.number(held.is_none())].into_iter().chain(held.map(|tmgi| TMGI.bytes(tmgi)));
        let answer = self.act(ALLOCATION_REQUEST.group(request)).await?;
        let response = outcome(&answer, ALLOCATION_RESPONSE, ALLOCATION_RESULT, "a TMGI")?;
        let tmgi = tmgis(&response).find(|&tmgi| held.is_none_or(|held| held == tmgi));
        let lifetime = response.data(SESSION_DURATION).next().and_then(duration);
        tmgi.zip(lifetime).context("its answer lacks the TMGI or its lifetime")
    }

    /// §5.2.2. That ends the TMGI's bearer too.
    pub(super) async fn deallocate(&self, tmgi: Tmgi) -> anyhow::Result<()> {
        self.act(DEALLOCATION_REQUEST.group([TMGI.bytes(tmgi)])).await.map(drop)
    }

    /// §5.3.2.
    pub(super) async fn start(&self, tmgi: Tmgi, is_urgent: bool) -> anyhow::Result<Flow> {
        let areas = &self.terms.service_areas;
        let areas = [(areas.len() - 1) as u8].into_iter().chain(areas.iter().flat_map(|area| area.to_be_bytes()));
        let terms = [self.quality(is_urgent), SERVICE_AREA.bytes(Vec::from_iter(areas))];
        let response = self.change(START, tmgi, terms).await?;
        let ip = response.address(BMSC_ADDRESS).filter(|ip| !ip.is_unspecified() && !ip.is_multicast());
        let port = response.number(BMSC_PORT).and_then(|port| u16::try_from(port).ok()).filter(|&port| port != 0);
        let address = ip.zip(port).context("its answer has no address for MB2-U")?.into();
        Ok(Flow { tmgi, identifier: response.all(FLOW_IDENTIFIER).next().cloned(), address })
    }

    /// §5.3.4.
    pub(super) async fn update(&self, flow: &Flow, is_urgent: bool) -> anyhow::Result<()> {
        self.change(UPDATE, flow.tmgi, flow.identifier.clone().into_iter().chain([self.quality(is_urgent)]))
            .await
            .map(drop)
    }

    /// §5.3.3.
    pub(super) async fn stop(&self, flow: &Flow) -> anyhow::Result<()> {
        self.change(STOP, flow.tmgi, flow.identifier.clone()).await.map(drop)
    }

    fn quality(&self, is_urgent: bool) -> Avp {
        let rate = RATE_OF_A_CALL * u32::from(self.terms.max_calls);
        QOS_INFORMATION.group([
            QOS_CLASS_IDENTIFIER.number(self.terms.qci),
            MAX_REQUESTED_BANDWIDTH_DL.number(rate),
            GUARANTEED_BITRATE_DL.number(rate),
            ALLOCATION_RETENTION_PRIORITY.group([
                PRIORITY_LEVEL.number(self.config.priority_levels[usize::from(is_urgent)]),
                PRE_EMPTION_CAPABILITY.number(!is_urgent),
                PRE_EMPTION_VULNERABILITY.number(is_urgent),
            ]),
        ])
    }

    async fn change(&self, verb: u32, tmgi: Tmgi, more: impl IntoIterator<Item = Avp>) -> anyhow::Result<Avps> {
        let request =
            BEARER_REQUEST.group([START_STOP_INDICATION.number(verb), TMGI.bytes(tmgi)].into_iter().chain(more));
        outcome(&self.act(request).await?, BEARER_RESPONSE, BEARER_RESULT, "the bearer")
    }

    /// Each request is a session of its own (§6.2).
    async fn act(&self, request: Avp) -> anyhow::Result<Avps> {
        let session = format!("{}{:032x}", self.peer.session_prefix(), rand::random::<u128>());
        let avps = vec![DESTINATION_REALM.bytes(&self.config.realm), supported_features(0), request];
        let answer = timeout(self.config.answer_time, self.peer.ask::<Self>(GCS_ACTION, &session, avps));
        let answer = answer.await.context("it does not answer")??;
        let code = result(&answer).unwrap_or(0);
        ensure!(code / 1000 == 2, "it answers with result {code}");
        Ok(answer)
    }
}

impl Application for Bmsc {
    const ID: u32 = 16_777_335;
    const IS_STATELESS: bool = true;

    /// §5.2.3, §5.3.5.
    fn serve(&self, Message { command, avps, .. }: &Message) -> u32 {
        if *command != GCS_NOTIFICATION {
            return COMMAND_UNSUPPORTED;
        }
        let is_ending = |event: &Avps| event.number(BEARER_EVENT).is_some_and(|bits| bits & ENDINGS != 0);
        for ended in avps.groups(TMGI_EXPIRY).chain(avps.groups(BEARER_EVENT_NOTIFICATION).filter(is_ending)) {
            tmgis(&ended).for_each(|tmgi| _ = self.notices.try_send(Notice::Ended(tmgi)));
        }
        SUCCESS
    }

    fn on_restart(&self) {
        let _ = self.notices.try_send(Notice::Restarted);
    }
}

/// A result can be left out if all went well.
fn outcome(answer: &Avps, response: Name, result: Name, what: &'static str) -> anyhow::Result<Avps> {
    let response = answer.groups(response).next().with_context(|| format!("its answer says nothing of {what}"))?;
    match response.number(result) {
        Some(bits) if bits & SUCCEEDED == 0 => Err(Refusal(what, bits).into()),
        _ => Ok(response),
    }
}

fn tmgis(avps: &Avps) -> impl Iterator<Item = Tmgi> {
    avps.data(TMGI).filter_map(|tmgi| tmgi.try_into().ok())
}

/// 17 bits of seconds and 7 of days, where none at all means no end (TS 29.061 §17.7.7).
fn duration(octets: &[u8]) -> Option<Duration> {
    let &[a, b, c] = octets else { return None };
    let bits = u64::from(u32::from_be_bytes([0, a, b, c]));
    Some(Duration::from_secs(if bits == 0 { u32::MAX.into() } else { (bits >> 7) + (bits & 0x7f) * 86_400 }))
}
