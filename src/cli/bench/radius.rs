//! Many radios move and report where they are. Meanwhile one after another makes a railway emergency call.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floor::Urgency;
use radio::{Command, Event, News};
use serde_json::{Value, json};
use sip::body::{Fix, Location, Regroup};

use super::Workload;
use super::fleet::{Fleet, user};
use super::stage::{Burst, Happening, Stage};
use super::swarm::Equipment;
use super::tally::Wait;
use super::target::Target;

const GROUP: &str = "rail-emergency";
/// The places where the calls are made. Only their radios have media sockets.
const SITES: usize = 4;
const INTERVAL: Duration = Duration::from_secs(30);
const ROUND: Duration = Duration::from_secs(1);
const STEP: Duration = Duration::from_millis(10);
/// The others stand in rows of so many, about 1 km apart, from 10 km north of the sites on.
const ROW: usize = 400;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many report their location every 30 s
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(9..=1_000_000))]
    radios: u32,
    /// How many are within the radius of each caller
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=5000))]
    members: u32,
    /// How many calls are made, one a second
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rounds: u32,
}

/// Moves each radio once in each interval, and counts the reports that the server has taken.
struct Traffic<'a> {
    args: &'a Args,
    start: Instant,
    moved: usize,
    reports: u64,
    formed: Option<String>,
}

impl Args {
    fn site_size(&self) -> usize {
        self.members as usize + 1
    }

    /// The last is the default dispatcher, who stays signed out.
    fn users(&self) -> usize {
        self.radios as usize + 1
    }

    fn fix(&self, radio: usize, lap: usize) -> anyhow::Result<Command> {
        let (site, place) = (radio / self.site_size(), (radio % self.site_size()) as f64 / self.site_size() as f64);
        let (north, east) = match site < SITES {
            true => (48.0 + 0.02 * place, 6.0 + site as f64),
            false => (48.2 + 0.01 * (radio / ROW) as f64, 6.0 + 0.015 * (radio % ROW) as f64),
        };
        let location =
            Location::from_degrees(north, east + 0.005 * (lap % 3) as f64).context("a radio is off the map")?;
        Ok(Command::Locate(Fix { location, accuracy: Some(10), time: Some(jiff::Timestamp::now()) }))
    }

    fn call(&self, stage: &mut Stage, traffic: &mut Traffic, round: usize) -> anyhow::Result<()> {
        let (start, talker) = (Instant::now(), round % SITES * self.site_size() + round / SITES % self.site_size());
        stage.invited = (0, start);
        let listeners = self.members as usize;
        stage
            .press(start, Burst { talker, group: GROUP.into(), urgency: Urgency::Emergency, listeners, frames: 10 })?;
        traffic.run(stage, start + ROUND * 6 / 10)?;
        while stage.is_talking(talker) && start.elapsed() < INTERVAL {
            traffic.run(stage, Instant::now() + STEP)?;
        }
        match stage.invited {
            (count, last) if count == listeners => stage.tally.add(Wait::Gathering, last.max(stage.granted_at) - start),
            (count, _) => stage.tally.fail(format!("{count} were invited, and not {listeners}")),
        }
        // So that the next call here has to form its group anew.
        let id = traffic.formed.take().context("the call has formed no group; is the fleet that of --print-fleet?")?;
        stage.swarm.command(talker, Command::CancelUrgency(id.as_str().into()))?;
        traffic.run(stage, Instant::now() + ROUND * 2 / 10)?;
        stage.swarm.command(
            talker,
            Command::Regroup(Box::new(Regroup { id: Some(id), is_removal: true, ..Regroup::default() })),
        )?;
        traffic.run(stage, Instant::now() + ROUND * 2 / 10)
    }
}

impl Traffic<'_> {
    fn run(&mut self, stage: &mut Stage, until: Instant) -> anyhow::Result<()> {
        let radios = self.args.radios as usize;
        while Instant::now() < until {
            let due = (self.start.elapsed().div_duration_f64(INTERVAL) * radios as f64) as usize;
            for turn in std::mem::replace(&mut self.moved, due)..due {
                stage.swarm.command(turn % radios, self.args.fix(turn % radios, turn / radios)?)?;
            }
            let pause = until.min(Instant::now() + STEP);
            while let Some(happening) = stage.next(pause)? {
                match happening {
                    Happening::Radio(_, Event::Dispatch(News::Reported)) => self.reports += 1,
                    Happening::Radio(_, Event::Redirected { to, .. }) => self.formed = Some(to.to_string()),
                    Happening::Radio(_, Event::Refused { failure, .. }) => stage.tally.fail(failure.cause),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

impl Workload for Args {
    fn fleet(&self) -> Fleet {
        let entries = format!(
            "[[area]]\nid = \"everywhere\"\ndefault = true\ndispatchers = [\"{}\"]\n\
[[group]]\nid = \"{GROUP}\"\ngather_radius = \"5km\"\ngather_roles = [\"bench\"]\n",
            user(self.users() - 1)
        );
        let role = format!("location_interval = \"{}s\"\n", INTERVAL.as_secs());
        Fleet { users: self.users(), rights: &["regroup"], more: role + &entries, ..Fleet::default() }
    }

    fn run(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<Value> {
        let (near, radios) = (SITES * self.site_size(), self.radios as usize);
        ensure!(near <= radios, "{SITES} sites of {} radios need --radios {near}", self.site_size());
        stage.sign_in(0..near, Equipment::Line, |_| Vec::new())?;
        stage.sign_in(near..radios, Equipment::SipOnly, |_| Vec::new())?;
        eprintln!("waiting for the first reports");
        // A radio reports once it has a position, so this spreads the reports over the interval.
        let mut traffic = Traffic { args: self, start: Instant::now(), moved: 0, reports: 0, formed: None };
        let first_lap = traffic.start + INTERVAL + ROUND;
        // A few can all report at once, which spares a short run the wait.
        let is_small = radios <= 1000;
        (0..radios).take_while(|_| is_small).try_for_each(|radio| stage.swarm.command(radio, self.fix(radio, 0)?))?;
        traffic.run(stage, if is_small { traffic.start + ROUND } else { first_lap })?;
        stage.begin();
        let (before, start, reports) = (target.usage()?, Instant::now(), traffic.reports);
        for round in 0..self.rounds as usize {
            if round % 20 == 0 {
                eprintln!("call {} of {}", round + 1, self.rounds);
            }
            self.call(stage, &mut traffic, round)?;
        }
        let (seconds, after) = (start.elapsed().as_secs_f64(), target.usage()?);
        stage.settle()?;
        Ok(json!({
        "radios": self.radios,
        "members": self.members,
        "rounds": self.rounds,
        "reports_per_second": (traffic.reports - reports) as f64 / seconds,
        "server_busy": (after.cpu_microseconds - before.cpu_microseconds) / 1e6 / seconds,
        "server_megabytes": after.bytes / 1e6,
        }))
    }
}
