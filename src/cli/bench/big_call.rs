//! A pre-arranged call to many idle members. Meanwhile others enter it late, and two more call each other.

use std::time::{Duration, Instant};

use anyhow::ensure;
use floor::Urgency;
use radio::Command;
use serde_json::{Value, json};

use super::Workload;
use super::fleet::{Fleet, group, user};
use super::stage::{Burst, Happening, Stage};
use super::swarm::Equipment;
use super::target::Target;

const FRAMES: u32 = 150;
const LATE_ENTRANTS: usize = 20;
const FIRST_ENTRY: Duration = Duration::from_millis(1500);
/// No multiple of a frame's time.
const BETWEEN_ENTRIES: Duration = Duration::from_millis(41);
/// Into the set-up.
const PRIVATE_CALL: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many are called
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=9_979))]
    pub members: u32,
    /// How many calls are made, one after another
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    pub rounds: u32,
    /// Every radio keeps a pre-established session
    #[arg(long)]
    pub pre_established: bool,
}

impl Args {
    /// The caller is radio 0. The late entrants follow the members, and the private pair follows them.
    fn first_entrant(&self) -> usize {
        self.members as usize + 1
    }

    fn call(&self, stage: &mut Stage) -> anyhow::Result<()> {
        let (start, pair) = (Instant::now(), self.first_entrant() + LATE_ENTRANTS);
        let burst = Burst {
            talker: 0,
            group: group(0),
            urgency: Urgency::Normal,
            listeners: self.members as usize,
            frames: FRAMES,
        };
        let private =
            Burst { talker: pair, group: format!("@{}", user(pair + 1)).into(), listeners: 1, frames: 5, ..burst };
        stage.press(start, burst)?;
        stage.wake(start + PRIVATE_CALL, pair);
        for place in 0..LATE_ENTRANTS {
            stage.wake(start + FIRST_ENTRY + BETWEEN_ENTRIES * place as u32, self.first_entrant() + place);
        }
        while let Some(happening) = stage.next(start + FIRST_ENTRY + BETWEEN_ENTRIES * LATE_ENTRANTS as u32)? {
            match happening {
                Happening::Wake(radio, due) if radio == pair => stage.press(due, private.clone())?,
                Happening::Wake(radio, due) => stage.enter_late(due, radio, group(0))?,
                _ => {}
            }
        }
        stage.settle()?;
        stage.swarm.command(pair, Command::Leave(private.group))?;
        (self.first_entrant()..pair)
            .try_for_each(|radio| stage.swarm.command(radio, Command::Deaffiliate(group(0))))?;
        ensure!(stage.wait(Duration::from_secs(40), |stage| stage.in_calls() == 0)?, "the call did not end");
        stage.pause(Duration::from_secs(1))
    }
}

impl Workload for Args {
    fn fleet(&self) -> Fleet {
        let members = self.first_entrant() + LATE_ENTRANTS;
        Fleet { users: members + 2, groups: vec![(0..members).collect()], is_lasting: false, ..Fleet::default() }
    }

    fn run(&self, stage: &mut Stage, _: &Target) -> anyhow::Result<Value> {
        let equipment = if self.pre_established { Equipment::PreEstablished } else { Equipment::Line };
        stage.sign_in(0..self.fleet().users, equipment, |radio| {
            Vec::from_iter((radio < self.first_entrant()).then(|| group(0)))
        })?;
        stage.pause(Duration::from_secs(3))?;
        stage.begin();
        for round in 1..=self.rounds {
            eprintln!("call {round} of {}", self.rounds);
            self.call(stage)?;
        }
        Ok(json!({ "members": self.members, "rounds": self.rounds, "pre_established": self.pre_established }))
    }
}
