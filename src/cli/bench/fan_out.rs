//! In each group, one talker to many SRTP listeners, beside a bare `sendmmsg` loop.

use std::time::{Duration, Instant};

use anyhow::ensure;
use floor::Urgency;
use media::amr::FRAME_TIME;
use radio::Command;
use serde_json::{Value, json};
use sip::sdp::Suite;

use super::fleet::{Fleet, group, members};
use super::report::spread;
use super::stage::{Burst, Happening, Stage};
use super::swarm::Equipment;
use super::target::Target;
use super::{Workload, bare};

/// RTP's header, and one bandwidth-efficient AMR-WB frame at 12.65 kbit/s.
const PLAIN_PACKET_BYTES: usize = 12 + 33;
const FRAMES_PER_SECOND: u32 = 50;

#[derive(clap::Args, PartialEq, Eq)]
#[group(id = "fan-out")]
#[command(next_help_heading = "The fan-out, which is the work if none is named")]
pub(super) struct Args {
    /// How many radios listen in each group
    #[arg(long, value_name = "N", default_value_t = DEFAULT.listeners, value_parser = clap::value_parser!(u32).range(1..=9_999))]
    listeners: u32,
    /// How many groups talk at once
    #[arg(long, value_name = "N", default_value_t = DEFAULT.groups, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    groups: u32,
    /// The length of each talkburst, and of each run of the bare loop
    #[arg(long, value_name = "N", default_value_t = DEFAULT.seconds, value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
    /// How often the two take turns
    #[arg(long, value_name = "N", default_value_t = DEFAULT.rounds, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Leave the bare loop out, as --server does
    #[arg(long)]
    no_bare_loop: bool,
    /// The radios listen by IP multicast, and the costs are for each frame that is spoken
    #[arg(long)]
    multicast: bool,
}

const DEFAULT: Args = Args { listeners: 1000, groups: 1, seconds: 5, rounds: 3, no_bare_loop: false, multicast: false };

impl Args {
    pub(super) fn is_default(&self) -> bool {
        *self == DEFAULT
    }

    /// The groups, and the members of each. The first member talks.
    fn shape(&self) -> (usize, usize) {
        (self.groups as usize, self.listeners as usize + 1)
    }

    fn call(&self, stage: &mut Stage) -> anyhow::Result<()> {
        let (groups, size) = self.shape();
        for number in 0..groups {
            stage.swarm.command(number * size, Command::Join(group(number)))?;
            // Slowly enough that the server does not take it for overload.
            stage.pause(Duration::from_millis(10))?;
        }
        stage.wait(Duration::from_secs(40), |it| {
            it.in_calls() == groups * size || it.tally.refusals > 0 || !it.tally.is_clean()
        })?;
        let (joined, tally) = (stage.in_calls(), &stage.tally);
        ensure!(tally.refusals == 0, "the server is overloaded, and refused {} calls", tally.refusals);
        ensure!(joined == groups * size, "only {joined} radios came into their calls: {:?}", tally.failures);
        // The keep-alives that open a new leg's NAT come thick at first.
        stage.pause(Duration::from_secs(3))
    }

    /// The talkers are spread evenly over a frame's time, as independent ones are.
    fn talk(&self, stage: &mut Stage, seconds: u32) -> anyhow::Result<()> {
        let ((groups, size), start) = (self.shape(), Instant::now() + FRAME_TIME);
        let step = FRAME_TIME / self.groups;
        (0..groups).for_each(|number| stage.wake(start + step * number as u32, number));
        while let Some(happening) = stage.next(start + step * self.groups)? {
            if let Happening::Wake(number, due) = happening {
                let (talker, frames) = (number * size, seconds * FRAMES_PER_SECOND);
                stage.press(
                    due,
                    Burst { talker, group: group(number), urgency: Urgency::Normal, listeners: size - 1, frames },
                )?;
            }
        }
        stage.settle()?;
        // The Floor Idle to every listener is part of what a talkburst costs.
        stage.pause(5 * FRAME_TIME)
    }

    /// Floor control and RTCP stay unicast. So the audio's own path is shown beside the whole process, talking and not.
    fn run_multicast(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<Value> {
        let ((groups, size), mut rounds) = (self.shape(), Vec::new());
        let is_on_bearer = |_: &Stage| target.usage().is_ok_and(|it| it.multicast_listeners >= (groups * size) as f64);
        ensure!(
            stage.wait(Duration::from_secs(40), is_on_bearer)?,
            "not all radios hear by multicast; a running server needs --metrics, and a bearer for them all"
        );
        let frames = f64::from(self.groups * self.seconds * FRAMES_PER_SECOND);
        for round in 1..=self.rounds {
            let (start, before, heard) = (Instant::now(), target.usage()?, stage.tally.delivered);
            self.talk(stage, self.seconds)?;
            let (time, after) = (start.elapsed(), target.usage()?);
            stage.pause(time)?;
            let costs = [
                after.audio_packets - before.audio_packets,
                after.forward_microseconds - before.forward_microseconds,
                after.cpu_microseconds - before.cpu_microseconds,
                target.usage()?.cpu_microseconds - after.cpu_microseconds,
            ];
            eprintln!("round {round} of {}: {} frames delivered", self.rounds, stage.tally.delivered - heard);
            rounds.push(costs.map(|cost| cost / frames));
        }
        let [packets, audio, talking, silent] = [0, 1, 2, 3].map(|cost| spread(rounds.iter().map(|it| it[cost])));
        Ok(json!({
            "listeners": self.listeners, "groups": self.groups, "seconds": self.seconds, "rounds": self.rounds,
            "server_packets_per_frame": packets,
            "server_audio_us_per_frame": audio,
            "server_cpu_us_per_frame": talking,
            "server_cpu_us_in_silence": silent,
        }))
    }

    /// CPU microseconds for each packet.
    fn run_bare_loop(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<f64> {
        let ((groups, size), cores, frames) = (self.shape(), target.cores, self.seconds * FRAMES_PER_SECOND);
        let listeners = (0..groups * size).filter(|radio| radio % size > 0);
        let listeners = Vec::from_iter(listeners.filter_map(|radio| stage.swarm.audio_address(radio)));
        let bytes = PLAIN_PACKET_BYTES + if stage.swarm.suites[0] == Suite::AeadAes128Gcm { 16 } else { 10 };
        let bare = std::thread::spawn(move || bare::run(cores, &listeners, bytes, frames));
        stage.wait(Duration::from_secs(3600), |_| bare.is_finished())?;
        let time = bare.join().expect("the bare loop does not panic")?;
        Ok(time.as_secs_f64() * 1e6 / f64::from(frames) / (groups * (size - 1)) as f64)
    }
}

impl Workload for Args {
    fn fleet(&self) -> Fleet {
        let (groups, size) = self.shape();
        Fleet {
            users: groups * size,
            groups: (0..groups).map(|it| members(it, size).collect()).collect(),
            is_lasting: true,
            is_multicast: self.multicast,
            ..Fleet::default()
        }
    }

    fn run(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<Value> {
        let (groups, size) = self.shape();
        stage.swarm.memberships = self.multicast.then(Default::default);
        stage.sign_in(0..groups * size, Equipment::Line, |radio| vec![group(radio / size)])?;
        // What saving the sign-ins takes, and what they leave free, is not the legs'.
        if !self.multicast && target.usage()?.bytes.is_finite() {
            stage.pause(Duration::from_secs(3))?;
        }
        let idle = target.usage()?;
        self.call(stage)?;
        self.talk(stage, 1)?;
        ensure!(stage.tally.is_clean(), "the warm-up failed: {}", stage.tally.json());
        stage.begin();
        if self.multicast {
            return self.run_multicast(stage, target);
        }
        let mut rounds = Vec::new();
        for round in 1..=self.rounds {
            let (before, heard) = (target.usage()?, stage.tally.delivered);
            self.talk(stage, self.seconds)?;
            let heard = stage.tally.delivered - heard;
            let server = (target.usage()?.cpu_microseconds - before.cpu_microseconds) / heard as f64;
            let bare =
                if target.is_own() && !self.no_bare_loop { self.run_bare_loop(stage, target)? } else { f64::NAN };
            eprintln!("round {round} of {}: {heard} frames delivered", self.rounds);
            rounds.push((server, bare));
        }
        let (busy, legs) = (target.usage()?, (groups * size) as f64);
        Ok(json!({
            "listeners": self.listeners, "groups": self.groups, "seconds": self.seconds, "rounds": self.rounds,
            "server_cpu_us_per_packet": spread(rounds.iter().map(|(server, _)| *server)),
            "bare_cpu_us_per_packet": spread(rounds.iter().map(|(_, bare)| *bare)),
            "ratio": spread(rounds.iter().map(|(server, bare)| server / bare)),
            "server_bytes_per_leg": (busy.bytes - idle.bytes) / legs,
            "server_code_bytes_per_leg": (busy.code_bytes - idle.code_bytes) / legs,
        }))
    }
}
