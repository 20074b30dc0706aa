//! `talkburst radio`: a radio for people and for scripts.
//!
//! The protocol runs on a tokio task, and the keyboard or standard input has a thread. Both post to
//! an inbox, which the main thread works through. It also runs the codec and writes the output.

mod connect;
mod dispatch;
mod front;
mod goal;
mod hearing;
mod inbox;
mod json;
mod open_alert;
mod options;
mod order;
pub(super) mod password;
mod report;
mod screen;
mod session;
mod sign_on;
mod status;
mod stay;
mod talk;
mod text;
pub(super) mod uplink;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

pub(super) use options::Args;

use super::{interrupted, runtime};
use crate::audio::{Devices, Recorder, tones, wav};
use connect::Plan;
use front::Front;
use goal::Goal;
use hearing::Hearing;
use inbox::{Input, Poster};
use order::{GroupNames, Order};
use session::{Parts, Session};
use talk::Voice;

/// How long a server that has never answered is waited for.
const PATIENCE: Duration = Duration::from_secs(6);
/// After a signal, the time to sign out. Only output that nobody reads holds the radio longer.
const LAST_CHANCE: Duration = Duration::from_secs(5);

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let result = operate(&args);
    if let Err(error) = &result
        && args.json
    {
        let _ = front::print(json::line(&report::Report::Error(format!("{error:#}"))));
    }
    result.map(|()| ExitCode::SUCCESS)
}

fn operate(args: &Args) -> anyhow::Result<()> {
    let (poster, inbox) = inbox::new();
    let runtime = runtime()?;
    let _context = runtime.enter();
    let mut plan = runtime.block_on(Plan::make(args))?;
    let names = GroupNames::new(&plan.profile.domain);
    let groups = args.groups.iter().map(|group| names.parse(group)).collect::<anyhow::Result<Vec<_>>>()?;
    plan.profile.groups = groups.iter().map(ToString::to_string).collect();
    let clip = args.play.as_deref().map(wav::read).transpose()?;
    let voice = match &args.voice {
        Some(path) => Voice::Loop(wav::read(path)?.into()),
        None if args.microphone => Voice::Microphone,
        None => Voice::Loop(tones::pattern().into()),
    };
    let on_failure = poster.clone();
    let devices = args.microphone.then(|| Devices::open(move |cause| on_failure.post_now(Input::Failure(cause))));
    let devices = devices.transpose()?;
    let recorder = args.record.as_deref().map(Recorder::create).transpose()?;

    let title = plan.title();
    let radio = runtime.block_on(plan.start(poster.clone()))?;

    if let Some((location, group)) = args.unauthenticated_alert.zip(groups.first()) {
        return open_alert::raise(&radio, &inbox, Front::Lines { json: args.json, commands: None }, group, location);
    }
    let has_screen = !args.json && clip.is_none() && screen::is_possible();
    quit_on_signal(poster.clone(), has_screen)?;
    let front = match has_screen {
        true => Front::Screen(screen::Screen::open(title, names, poster)?),
        false => Front::Lines { json: args.json, commands: Some((names, poster)) },
    };
    let goal = Goal::new(Instant::now(), args, clip);
    let hearing = Hearing::new(args.talkbursts, devices.is_some());
    Session::new(Parts { radio, front, goal, hearing, voice, recorder, devices }, groups, args.join).run(&inbox)
}

fn quit_on_signal(poster: Poster, has_screen: bool) -> anyhow::Result<()> {
    let interrupted = interrupted()?;
    // Without a screen SIGHUP is left alone, so that `nohup` works.
    let mut hangup = has_screen.then(|| signal(SignalKind::hangup())).transpose()?;
    tokio::spawn(async move {
        tokio::select! {
            () = interrupted => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
        poster.post_now(Input::Order(Order::Quit));
        sleep(LAST_CHANCE).await;
        std::process::exit(1);
    });
    Ok(())
}
