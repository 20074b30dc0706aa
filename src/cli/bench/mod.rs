//! `talkburst bench`: loads a server with real radios, and reports the 3GPP KPIs and what they cost.

mod bare;
mod big_call;
mod cores;
mod end_to_end;
mod fan_out;
mod fleet;
mod load;
mod memberships;
mod radius;
mod report;
mod sign_in;
mod stage;
mod stream;
mod swarm;
mod tally;
mod target;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};
use sip::sdp::Suite;

use crate::net::socket::raise_file_limit;
use fleet::Fleet;
use stage::Stage;
use swarm::Swarm;
use target::Target;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    work: Option<Work>,
    #[command(flatten)]
    fan_out: fan_out::Args,
    #[command(flatten)]
    target: target::Args,
    /// The SRTP suite
    #[arg(long, global = true, value_enum, default_value = "cm")]
    suite: SuiteChoice,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Print the fleet file that --server needs for this work, and stop
    #[arg(long, global = true)]
    print_fleet: bool,
}

#[derive(clap::Subcommand)]
enum Work {
    /// Ten-member groups that all talk, amid sign-ins, private calls, late entries and emergencies
    Load(load::Args),
    /// A pre-arranged call to many idle members, with late entries
    BigCall(big_call::Args),
    /// That call encrypted end to end, and a change of its key amid speech
    EndToEnd(end_to_end::Args),
    /// Many radios sign in, and affiliate to five groups each
    SignIn(sign_in::Args),
    /// Many radios report their location, amid emergency calls to all within a radius
    Radius(radius::Args),
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SuiteChoice {
    /// AES_CM_128_HMAC_SHA1_80
    Cm,
    /// AEAD_AES_128_GCM
    Gcm,
}

trait Workload {
    fn fleet(&self) -> Fleet;
    /// Returns the figures that only this work has.
    fn run(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<Value>;
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    anyhow::ensure!(
        args.work.is_none() || args.fan_out.is_default(),
        "an option before the name of the work is one of the fan-out; put the work's own options after its name"
    );
    let work: &dyn Workload = match &args.work {
        None => &args.fan_out,
        Some(Work::Load(work)) => work,
        Some(Work::BigCall(work)) => work,
        Some(Work::EndToEnd(work)) => work,
        Some(Work::SignIn(work)) => work,
        Some(Work::Radius(work)) => work,
    };
    if args.print_fleet {
        report::print(&work.fleet().to_toml(&args.target.shared_password()?));
        return Ok(ExitCode::SUCCESS);
    }
    raise_file_limit();
    let suites: &[Suite] = match args.suite {
        SuiteChoice::Cm => &[Suite::AesCm128HmacSha1_80],
        SuiteChoice::Gcm => &[Suite::AeadAes128Gcm],
    };
    let interrupted = watch_signals()?;
    let target = Target::open(&args.target, &work.fleet())?;
    let mut stage = Stage::new(Swarm::new(&target, suites, interrupted)?);
    let mut figures = json!({ "suite": suites[0].name(), "pinned": target.cores.are_pinned() });
    for part in [work.run(&mut stage, &target)?, stage.tally.json(), stage.generator_json()] {
        report::merge(&mut figures, part);
    }
    report::print(&if args.json { format!("{figures}\n") } else { report::text(&figures) });
    let status = if stage.tally.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    if !target.is_own() {
        stage.sign_out()?;
    }
    Ok(status)
}

/// So that the server is stopped too.
fn watch_signals() -> anyhow::Result<Arc<AtomicBool>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (signal, flag) = (runtime.block_on(async { super::interrupted() })?, Arc::<AtomicBool>::default());
    let raised = flag.clone();
    std::thread::spawn(move || {
        runtime.block_on(signal);
        raised.store(true, Relaxed);
    });
    Ok(flag)
}
