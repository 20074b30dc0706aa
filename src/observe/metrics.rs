//! Counters that the threads publish without a lock, and their Prometheus text.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use media::plane::{self, Discard, FloorChange};
use rustix::time::{ClockId, clock_gettime};
use service::{CallEnd, Event, Gauges, Wait};

use super::histogram::Histogram;

macro_rules! series {
    ($($variant:ident $name:literal $help:literal)*) => {
        #[derive(Clone, Copy)]
        enum Series { $($variant),* }
        const SERIES: &[(&str, &str)] = &[$(($name, $help)),*];
    };
}

// A name that ends in `_total` is a counter, and any other a gauge.
series! {
    Radios "radios" "Radios signed in."
    Affiliations "affiliations" "Affiliations, counted per radio and group."
    Subscriptions "subscriptions" "SIP subscriptions."
    Calls "calls" "Calls under way."
    Legs "legs" "Legs in calls, with those still being invited."
    QueuedCalls "queued_calls" "Calls that wait for capacity."
    PreEstablished "pre_established_sessions" "Pre-established sessions."
    PhoneLines "phone_lines" "Phones dialled into a group."
    Cores "ims_cores_up" "IMS cores that answer."
    Nodes "cluster_nodes_up" "Nodes in service, as this one sees them. 0 for a single server."
    Groups "cluster_groups" "Groups that this node owns."
    Nats "cluster_nats_up" "1 while NATS takes this node's renewals."
    Connections "sip_connections" "Open TCP and TLS connections."
    SipStates "sip_states" "SIP transactions and sessions held."
    SipReceived "sip_messages_received_total" "SIP messages received."
    SipMalformed "sip_messages_malformed_total" "SIP messages refused or dropped for their syntax."
    SipDropped "sip_messages_dropped_total" "SIP datagrams dropped unread under overload."
    Overloads "overload_refusals_total" "Calls and sign-ins refused for overload."
    SignIns "sign_ins_total" "Sign-ins, without refreshes."
    AuthenticationFailures "authentication_failures_total" "Wrong passwords, unknown users, forged senders and braked guesses."
    Refusals "requests_refused_total" "Authenticated requests that were refused."
    CallsStarted "calls_total" "Calls started."
    CallsQueued "calls_queued_total" "Calls that had to wait for capacity."
    Preempted "calls_preempted_total" "Calls ended to make room for a higher one."
    Emergencies "emergencies_total" "Emergencies and imminent perils declared."
    Alerts "alerts_total" "Emergency alerts raised."
    NotReached "invitations_failed_total" "Invitations that did not bring a member into a call."
    Grants "floor_grants_total" "Talkbursts granted."
    Overrides "floor_overrides_total" "Talkbursts granted by overriding another."
    Denials "floor_denials_total" "Floor Deny messages sent."
    Revokes "floor_revokes_total" "Floor Revoke messages sent."
    BearersGranted "bearers_granted_total" "Requests for a bearer, or for its change, that a network has granted."
    BearersRefused "bearers_refused_total" "Such requests that a network has refused."
    BearersFailed "bearers_failed_total" "Such requests without a usable answer. Their legs go on."
    BearersLost "bearers_lost_total" "Bearers that a network has taken away."
    LostCaptures "capture_packets_dropped_total" "Packets that are missing from captures."
    LostRecords "records_dropped_total" "Talkbursts, or pieces of them, that could not be stored."
    ApiRefusals "api_authentication_failures_total" "API requests without a valid token."
    LostEvents "events_dropped_total" "Events that the log was too slow for."
}

/// What storage is used for.
#[derive(Clone, Copy)]
pub(crate) enum Duty {
    Fleet,
    Live,
    Records,
}

#[derive(Clone, Copy)]
pub(crate) enum BearerCount {
    Granted,
    Refused,
    Failed,
    Lost,
}

const DUTIES: [&str; 3] = ["the fleet", "sign-ins and alerts", "records"];

pub(crate) struct Metrics {
    pub bridges: super::bridges::Bridges,
    pub peers: super::peers::Peers,
    ready: AtomicBool,
    /// By `Duty`.
    failing: [AtomicBool; DUTIES.len()],
    /// By `Wait`.
    waits: [Histogram; 2],
    series: [AtomicU64; SERIES.len()],
    planes: Vec<Arc<PlaneMetrics>>,
}

/// On a cache line of its own, since each has its own writer.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct PlaneMetrics {
    received: AtomicU64,
    audio_sent: AtomicU64,
    multicast_sent: AtomicU64,
    multicast_listeners: AtomicU64,
    multicast_fallbacks: AtomicU64,
    send_failures: AtomicU64,
    concealed: AtomicU64,
    encoded: AtomicU64,
    mixer_drops: AtomicU64,
    busy_nanoseconds: AtomicU64,
    pub grants: Histogram,
    pub speech: Histogram,
    discarded: [AtomicU64; Discard::NAMES.len()],
}

impl PlaneMetrics {
    /// Only its own thread calls this.
    pub(crate) fn add_busy(&self, time: Duration) {
        self.busy_nanoseconds.store((self.busy() + time).as_nanos() as u64, Relaxed);
    }

    pub(crate) fn busy(&self) -> Duration {
        Duration::from_nanos(self.busy_nanoseconds.load(Relaxed))
    }

    pub(crate) fn publish_encoded(&self, frames: u64) {
        self.encoded.store(frames, Relaxed);
    }

    pub(crate) fn count_mixer_drop(&self) {
        self.mixer_drops.fetch_add(1, Relaxed);
    }

    pub(crate) fn publish(&self, counters: &plane::Counters, send_failures: u64) {
        self.received.store(counters.received, Relaxed);
        self.audio_sent.store(counters.audio_sent, Relaxed);
        self.multicast_sent.store(counters.multicast_sent, Relaxed);
        self.multicast_listeners.store(counters.multicast_listeners, Relaxed);
        self.multicast_fallbacks.store(counters.multicast_fallbacks, Relaxed);
        self.concealed.store(counters.concealed, Relaxed);
        self.send_failures.store(send_failures, Relaxed);
        self.discarded.iter().zip(counters.discarded).for_each(|(metric, count)| metric.store(count, Relaxed));
    }
}

impl Metrics {
    pub(crate) fn new(planes: usize) -> Self {
        Self {
            bridges: Default::default(),
            peers: Default::default(),
            ready: AtomicBool::new(false),
            failing: Default::default(),
            waits: Default::default(),
            series: std::array::from_fn(|_| AtomicU64::new(0)),
            planes: (0..planes).map(|_| Arc::default()).collect(),
        }
    }

    pub(crate) fn plane(&self, number: usize) -> Arc<PlaneMetrics> {
        self.planes[number].clone()
    }

    pub(crate) fn set_ready(&self, ready: bool) {
        self.ready.store(ready, Relaxed);
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.ready.load(Relaxed)
    }

    pub(crate) fn publish(&self, gauges: Gauges, sip: sip::Counters, connections: usize) {
        for (series, value) in [
            (Series::Radios, gauges.radios as u64),
            (Series::Affiliations, gauges.affiliations as u64),
            (Series::Subscriptions, gauges.subscriptions as u64),
            (Series::Calls, gauges.calls as u64),
            (Series::Legs, gauges.legs as u64),
            (Series::QueuedCalls, gauges.queued_calls as u64),
            (Series::PreEstablished, gauges.pre_established as u64),
            (Series::PhoneLines, gauges.phone_lines as u64),
            (Series::Cores, gauges.cores as u64),
            (Series::SipStates, gauges.sip_states as u64),
            (Series::Connections, connections as u64),
            (Series::SipReceived, sip.received),
            (Series::SipMalformed, sip.malformed),
        ] {
            self.series[series as usize].store(value, Relaxed);
        }
    }

    pub(crate) fn count(&self, event: &Event) {
        let counted: &[Series] = match event {
            Event::SignedIn { .. } => &[Series::SignIns],
            Event::AuthenticationFailed { .. } => &[Series::AuthenticationFailures],
            Event::Refused { cause: Some(cause), .. } if cause == service::OVERLOADED => {
                &[Series::Refusals, Series::Overloads]
            }
            Event::Refused { .. } => &[Series::Refusals],
            Event::CallStarted { .. } => &[Series::CallsStarted],
            Event::CallQueued { .. } => &[Series::CallsQueued],
            Event::CallEnded { reason: CallEnd::Preempted, .. } => &[Series::Preempted],
            Event::Urgency { urgency: floor::Urgency::Normal, .. } => &[],
            Event::Urgency { .. } => &[Series::Emergencies],
            Event::Alert { active: true, .. } => &[Series::Alerts],
            Event::NotReached { .. } => &[Series::NotReached],
            Event::Floor { change: FloorChange::Granted { overriding: true, .. }, .. } => {
                &[Series::Grants, Series::Overrides]
            }
            Event::Floor { change: FloorChange::Granted { .. }, .. } => &[Series::Grants],
            Event::Floor { change: FloorChange::Denied(_), .. } => &[Series::Denials],
            Event::Floor { change: FloorChange::Revoked(_), .. } => &[Series::Revokes],
            _ => &[],
        };
        for &series in counted {
            self.series[series as usize].fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn publish_cluster(&self, view: &service::cluster::ClusterView) {
        let up = view.nodes.iter().filter(|it| ["up", "draining"].contains(&it.state)).count();
        let groups = view.nodes.iter().find(|it| it.node == view.node).map_or(0, |it| it.groups);
        for (series, value) in [(Series::Nodes, up), (Series::Groups, groups), (Series::Nats, view.nats_up.into())] {
            self.series[series as usize].store(value as u64, Relaxed);
        }
    }

    pub(crate) fn publish_dropped_sip(&self, count: u64) {
        self.series[Series::SipDropped as usize].store(count, Relaxed);
    }

    pub(crate) fn count_lost_event(&self) {
        self.series[Series::LostEvents as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn lost_events(&self) -> u64 {
        self.series[Series::LostEvents as usize].load(Relaxed)
    }

    pub(crate) fn count_lost_records(&self, count: u64) {
        self.series[Series::LostRecords as usize].fetch_add(count, Relaxed);
    }

    pub(crate) fn lost_records(&self) -> u64 {
        self.series[Series::LostRecords as usize].load(Relaxed)
    }

    pub(crate) fn count_bearer(&self, count: BearerCount) {
        let series = [Series::BearersGranted, Series::BearersRefused, Series::BearersFailed, Series::BearersLost];
        self.series[series[count as usize] as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_api_refusal(&self) {
        self.series[Series::ApiRefusals as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn add_wait(&self, wait: Wait, time: Duration) {
        self.waits[wait as usize].add(time);
    }

    /// After each use. The log tells when it starts to fail, and when it works again.
    pub(crate) fn report_storage(&self, duty: Duty, error: Option<&anyhow::Error>) {
        let what = DUTIES[duty as usize];
        match (self.failing[duty as usize].swap(error.is_some(), Relaxed), error) {
            (false, Some(error)) => {
                tracing::error!("storage has failed for {what}, and calls go on without it: {error:#}")
            }
            (true, None) => tracing::warn!("storage works again for {what}"),
            _ => {}
        }
    }

    pub(crate) fn is_storage_up(&self) -> bool {
        !self.failing.iter().any(|failing| failing.load(Relaxed))
    }

    pub(crate) fn count_lost_capture(&self) {
        self.series[Series::LostCaptures as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn render(&self) -> String {
        let mut page = Page::default();
        for ((name, help), value) in SERIES.iter().zip(&self.series) {
            page.single(name, help, value.load(Relaxed));
        }
        let sum = |metric: &dyn Fn(&PlaneMetrics) -> &AtomicU64| {
            self.planes.iter().map(|plane| metric(plane).load(Relaxed)).sum::<u64>()
        };
        page.single(
            "media_packets_received_total",
            "Datagrams received on the media ports.",
            sum(&|plane| &plane.received),
        );
        page.single("audio_packets_sent_total", "Audio packets sent to listeners.", sum(&|plane| &plane.audio_sent));
        page.single(
            "multicast_packets_sent_total",
            "Those that went on a bearer.",
            sum(&|plane| &plane.multicast_sent),
        );
        page.single("multicast_listeners", "Legs that need no unicast.", sum(&|plane| &plane.multicast_listeners));
        page.single(
            "multicast_fallbacks_total",
            "Returns to unicast that radios have asked for.",
            sum(&|plane| &plane.multicast_fallbacks),
        );
        page.single(
            "media_send_failures_total",
            "Media datagrams that the system would not send.",
            sum(&|plane| &plane.send_failures),
        );
        page.single(
            "audio_frames_encoded_total",
            "Frames encoded for mixes and transcoding.",
            sum(&|plane| &plane.encoded),
        );
        page.single(
            "audio_frames_concealed_total",
            "Lost or broken frames that a mixer concealed.",
            sum(&|plane| &plane.concealed),
        );
        page.single(
            "mixer_frames_dropped_total",
            "Frames dropped because a thread was behind.",
            sum(&|plane| &plane.mixer_drops),
        );
        page.describe("media_busy_seconds_total", "The time that each media thread has not been waiting for work.");
        for (number, plane) in self.planes.iter().enumerate() {
            page.sample(format_args!("media_busy_seconds_total{{thread=\"{number}\"}}"), plane.busy().as_secs_f64());
        }
        page.describe("media_packets_dropped_total", "Datagrams dropped on the media ports.");
        for (index, reason) in Discard::NAMES.iter().enumerate() {
            page.sample(
                format_args!("media_packets_dropped_total{{reason=\"{reason}\"}}"),
                sum(&|plane| &plane.discarded[index]),
            );
        }
        page.describe("bridge_packets_dropped_total", "What a bridged channel sent, and nobody heard.");
        for (bridge, reason, count) in self.bridges.counts() {
            page.sample(format_args!("bridge_packets_dropped_total{{bridge={bridge:?},reason={reason:?}}}"), count);
        }
        page.describe("peer_up", "1 while this outside system counts as up.");
        for super::peers::PeerView { kind, name, address, up, .. } in self.peers.views() {
            page.sample(format_args!("peer_up{{kind=\"{kind}\",name={name:?},address={address:?}}}"), u8::from(up));
        }
        page.single("storage_up", "0 while the database fails.", u8::from(self.is_storage_up()));
        let (grants, speech) = self.planes.iter().map(|plane| (&plane.grants, &plane.speech)).unzip();
        let [set_up, late_entry] = self.waits.each_ref().map(|wait| vec![wait]);
        page.histogram("kpi1_grant_seconds", "From waking for a floor request to sending its grant.", grants);
        page.histogram("kpi2_setup_seconds", "From reading the request for a group call to its start.", set_up);
        page.histogram("kpi3_forward_seconds", "From waking for a talker's packet to passing it on.", speech);
        page.histogram(
            "kpi4_late_entry_seconds",
            "From inviting or admitting a radio to a running call until it is in.",
            late_entry,
        );
        let cpu = clock_gettime(ClockId::ProcessCPUTime);
        page.single(
            "cpu_seconds_total",
            "User and system time of the whole process.",
            format_args!("{}.{:09}", cpu.tv_sec, cpu.tv_nsec),
        );
        for (name, help, field) in [
            ("resident_memory_bytes", "The memory that the process holds.", "VmRSS:"),
            ("resident_code_bytes", "Of that, the program's own files.", "RssFile:"),
            ("peak_resident_memory_bytes", "The most that it has held.", "VmHWM:"),
        ] {
            memory(field).into_iter().for_each(|bytes| page.single(name, help, bytes));
        }
        page.0
    }
}

/// Only Linux tells.
fn memory(field: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: u64 = status.split_once(field)?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.describe(name, help);
        self.sample(name, value);
    }

    fn histogram(&mut self, name: &str, help: &str, parts: Vec<&Histogram>) {
        let _ = writeln!(self.0, "# HELP talkburst_{name} {help}\n# TYPE talkburst_{name} histogram");
        Histogram::samples(&parts).into_iter().for_each(|(end, value)| self.sample(format_args!("{name}{end}"), value));
    }

    fn describe(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP talkburst_{name} {help}\n# TYPE talkburst_{name} {kind}");
    }

    fn sample(&mut self, series: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "talkburst_{series} {value}");
    }
}
