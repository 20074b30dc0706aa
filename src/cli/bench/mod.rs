//! `talkburst bench`: one talker to many SRTP listeners, beside a bare `sendmmsg` loop.

mod bare;
mod cores;
mod crowd;
mod target;

use std::process::ExitCode;
use std::time::Duration;

use media::amr::FRAME_TIME;
use serde_json::json;
use sip::sdp::Suite;

use crate::net::socket::raise_file_limit;
use cores::Cores;
use crowd::Crowd;
use target::Target;

/// RTP's header, and one bandwidth-efficient AMR-WB frame at 12.65 kbit/s.
const PLAIN_PACKET_BYTES: usize = 12 + 33;
const WARM_UP_FRAMES: u32 = 50;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many radios listen
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..10_000))]
    listeners: u32,
    /// The length of each talkburst, and of each run of the bare loop
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
    /// How often the two take turns
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The SRTP suite
    #[arg(long, value_enum, default_value = "cm")]
    suite: SuiteChoice,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SuiteChoice {
    /// AES_CM_128_HMAC_SHA1_80
    Cm,
    /// AEAD_AES_128_GCM
    Gcm,
}

/// The lowest, middle and highest of the rounds.
struct Spread([f64; 3]);

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Self([values[0], median, values[values.len() - 1]])
    }

    fn json(&self) -> serde_json::Value {
        json!({ "min": self.0[0], "median": self.0[1], "max": self.0[2] })
    }
}

impl std::fmt::Display for Spread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.2} ({:.2} to {:.2})", self.0[1], self.0[0], self.0[2])
    }
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    raise_file_limit();
    let (suites, tag_bytes): (&[Suite], _) = match args.suite {
        SuiteChoice::Cm => (&[Suite::AesCm128HmacSha1_80], 10),
        SuiteChoice::Gcm => (&[Suite::AeadAes128Gcm], 16),
    };
    let cores = Cores::choose();
    // The server inherits the core of the thread that starts it.
    cores.pin_to_server();
    let target = Target::start(args.listeners)?;
    cores.pin_to_generator();
    let frames = args.seconds * (Duration::from_secs(1).div_duration_f32(FRAME_TIME).round() as u32);
    let work = async {
        eprintln!("signing in {} radios and calling them", args.listeners + 1);
        let mut crowd = Crowd::gather(&target, args.listeners, suites).await?;
        let mut expected = u64::from(WARM_UP_FRAMES) * u64::from(args.listeners);
        let mut delivered = crowd.talk(WARM_UP_FRAMES).await?;
        let mut rounds = Vec::new();
        for round in 1..=args.rounds {
            let before = target.cpu_time()?;
            let heard = crowd.talk(frames).await?;
            let server = (target.cpu_time()? - before).as_secs_f64() * 1e6 / heard.max(1) as f64;
            let sends = u64::from(frames) * u64::from(args.listeners);
            let bare = bare::run(cores, crowd.listener_addresses(), PLAIN_PACKET_BYTES + tag_bytes, frames).await?;
            let bare = bare.as_secs_f64() * 1e6 / sends as f64;
            eprintln!(
                "round {round}: server {server:.2} µs, bare loop {bare:.2} µs, {heard} of {sends} frames delivered"
            );
            (expected, delivered) = (expected + sends, delivered + heard);
            rounds.push((server, bare));
        }
        anyhow::Ok((rounds, expected, delivered))
    };
    let (rounds, expected, delivered) =
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let interrupted = super::interrupted()?;
            tokio::select! {
                outcome = work => outcome,
                () = interrupted => anyhow::bail!("interrupted"),
            }
        })?;

    let server = Spread::of(rounds.iter().map(|(server, _)| *server));
    let bare = Spread::of(rounds.iter().map(|(_, bare)| *bare));
    let ratio = Spread::of(rounds.iter().map(|(server, bare)| server / bare));
    let (suite, lost) = (suites[0].name(), expected.saturating_sub(delivered));
    if args.json {
        let report = json!({
            "listeners": args.listeners, "suite": suite, "seconds": args.seconds, "rounds": args.rounds, "pinned": cores.are_pinned(),
            "frames_expected": expected, "frames_delivered": delivered, "frames_lost": lost,
            "server_cpu_us_per_packet": server.json(), "bare_cpu_us_per_packet": bare.json(), "ratio": ratio.json(),
        });
        println!("{report}");
    } else {
        println!(
            "One talker to {} listeners, {suite}, median (range) of {} rounds of {} s",
            args.listeners, args.rounds, args.seconds
        );
        println!("  frames delivered            {delivered} of {expected}, {lost} lost");
        println!("  server, CPU µs per packet   {server}");
        println!("  bare loop, the same         {bare}");
        println!("  server / bare loop          {ratio}");
    }
    Ok(if delivered == expected { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
