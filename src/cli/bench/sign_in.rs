//! Many radios sign in as fast as the server takes them, and affiliate to five groups each.

use std::time::Instant;

use serde_json::{Value, json};

use super::Workload;
use super::fleet::{Fleet, group};
use super::stage::Stage;
use super::swarm::Equipment;
use super::target::Target;

const AFFILIATIONS: usize = 5;
const GROUP_SIZE: usize = 100;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many sign in
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    radios: u32,
}

impl Args {
    fn groups(&self) -> usize {
        (self.radios as usize).div_ceil(GROUP_SIZE) * AFFILIATIONS
    }

    fn groups_of(&self, radio: usize) -> impl Iterator<Item = usize> {
        (radio..radio + AFFILIATIONS).map(|number| number % self.groups())
    }
}

impl Workload for Args {
    fn fleet(&self) -> Fleet {
        let (users, mut groups) = (self.radios as usize, vec![Vec::new(); self.groups()]);
        (0..users).for_each(|radio| self.groups_of(radio).for_each(|group| groups[group].push(radio)));
        Fleet { users, groups, is_lasting: false, ..Fleet::default() }
    }

    fn run(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<Value> {
        let (before, start) = (target.usage()?, Instant::now());
        stage.begin();
        stage
            .sign_in(0..self.radios as usize, Equipment::SipOnly, |radio| self.groups_of(radio).map(group).collect())?;
        let (seconds, after) = (start.elapsed().as_secs_f64(), target.usage()?);
        Ok(json!({
            "radios": self.radios,
            "seconds": seconds,
            "server_cpu_us_per_radio": (after.cpu_microseconds - before.cpu_microseconds) / f64::from(self.radios),
            "server_megabytes": after.bytes / 1e6,
            "server_peak_megabytes": after.peak_bytes / 1e6,
        }))
    }
}
