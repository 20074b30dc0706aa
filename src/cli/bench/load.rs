//! Ten-member groups that all talk, amid sign-ins, new calls, private calls, late entries and emergencies.

use std::ops::Range;
use std::time::{Duration, Instant};

use floor::Urgency;
use radio::{Command, Event, Group};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::Workload;
use super::fleet::{Fleet, HANG_TIME_MS, group, members, user};
use super::stage::{Burst, Happening, Stage};
use super::swarm::Equipment;
use super::target::Target;

const SIZE: usize = 10;
const FRAMES: Range<u32> = 100..200;
const BETWEEN_TALKBURSTS: Duration = Duration::from_millis(100);
/// After one talkburst in so many, the group lets its call end, and starts another.
const TALKBURSTS_PER_CALL: u32 = 10;
const BETWEEN_CALLS: Duration = Duration::from_millis(HANG_TIME_MS + 300);
const RETRY_MS: Range<u64> = 5000..10_000;
/// The groups start within this time.
const RAMP: Duration = Duration::from_secs(3);
/// Each of these acts about once in `CYCLE`: 5 emergencies, 10 private calls, 10 late entries and 50 sign-ins a second.
const EMERGENCY_GROUPS: usize = 10;
const PAIRS: usize = 20;
const VISITORS: usize = 20;
const COMMUTERS: usize = 100;
const CYCLE: Duration = Duration::from_secs(2);
const SHORT_FRAMES: u32 = 10;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many groups talk. With more than the server can take, it refuses some.
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    groups: u32,
    /// For how long, after the 3 s in which they start
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=86_400))]
    seconds: u32,
}

/// What a radio does, by its number.
#[derive(Clone, Copy)]
enum Part {
    Member(usize),
    InEmergency(usize),
    Pair,
    /// It enters the calls of every `VISITORS`th group, from this one on.
    Visitor(usize),
    Commuter,
}

struct Run<'a> {
    stage: &'a mut Stage,
    args: &'a Args,
    random: StdRng,
    /// The latest to have pressed in each group.
    talkers: Vec<usize>,
    /// By radio: a visitor's group, or a caller's private call, that it has yet to leave.
    to_leave: Vec<Option<Group>>,
}

impl Args {
    fn first_pair(&self) -> usize {
        (self.groups as usize + EMERGENCY_GROUPS) * SIZE
    }

    fn first_visitor(&self) -> usize {
        self.first_pair() + 2 * PAIRS
    }

    fn first_commuter(&self) -> usize {
        self.first_visitor() + VISITORS
    }

    fn part(&self, radio: usize) -> Part {
        match radio {
            _ if radio / SIZE < self.groups as usize => Part::Member(radio / SIZE),
            _ if radio < self.first_pair() => Part::InEmergency(radio / SIZE),
            _ if radio < self.first_visitor() => Part::Pair,
            _ if radio < self.first_commuter() => Part::Visitor(radio - self.first_visitor()),
            _ => Part::Commuter,
        }
    }

    /// The commuters' group comes last, and has no calls.
    fn quiet_group(&self) -> usize {
        self.groups as usize + EMERGENCY_GROUPS
    }
}

impl Workload for Args {
    fn fleet(&self) -> Fleet {
        let users = self.first_commuter() + COMMUTERS;
        let with_visitor = |number| members(number, SIZE).chain([self.first_visitor() + number % VISITORS]).collect();
        let groups = (0..self.quiet_group()).map(with_visitor).chain([(self.first_commuter()..users).collect()]);
        Fleet { users, groups: groups.collect(), is_lasting: false, ..Fleet::default() }
    }

    fn run(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<Value> {
        let (groups, commuters) = (self.groups as usize, self.first_commuter()..self.first_commuter() + COMMUTERS);
        let own_group = |radio| Vec::from_iter((radio < self.first_pair()).then(|| group(radio / SIZE)));
        stage.sign_in(0..commuters.start, Equipment::Line, own_group)?;
        stage.sign_in(commuters.clone(), Equipment::SipOnly, |_| vec![group(self.quiet_group())])?;
        stage.pause(Duration::from_secs(1))?;
        stage.begin();

        let (start, before) = (Instant::now(), target.usage()?);
        let mut run = Run {
            stage,
            args: self,
            random: StdRng::seed_from_u64(1),
            talkers: vec![0; groups],
            to_leave: vec![None; commuters.start],
        };
        (0..groups).for_each(|number| run.wake_within(start, RAMP, number * SIZE));
        let callers = (groups * SIZE..self.first_pair())
            .step_by(SIZE)
            .chain((self.first_pair()..self.first_visitor()).step_by(2));
        callers
            .chain(self.first_visitor()..commuters.end)
            .for_each(|radio| run.wake_within(start + RAMP, CYCLE, radio));
        let mut talking = Vec::new();
        for second in 1..=self.seconds {
            while let Some(happening) = run.stage.next(start + RAMP + Duration::from_secs(second.into()))? {
                run.handle(happening)?;
            }
            talking.push(run.talkers.iter().filter(|&&talker| run.stage.frames_left(talker) > 0).count());
            if second % 5 == 0 {
                eprintln!(
                    "{second} s: {} groups talk, {} requests refused",
                    talking[talking.len() - 1],
                    run.stage.tally.refusals
                );
            }
        }
        stage.settle()?;
        Ok(json!({
            "groups": self.groups,
            "seconds": self.seconds,
            "groups_talking": talking.iter().sum::<usize>() as f64 / talking.len() as f64,
            "server_cpu_us_per_packet": (target.usage()?.cpu_microseconds - before.cpu_microseconds) / stage.tally.delivered as f64,
            "emergencies": stage.tally.emergencies,
            "emergencies_granted_in_300_ms": stage.tally.timely_emergencies,
        }))
    }
}

impl Run<'_> {
    fn wake_within(&mut self, earliest: Instant, span: Duration, radio: usize) {
        self.stage.wake(earliest + span.mul_f32(self.random.random()), radio);
    }

    fn handle(&mut self, happening: Happening) -> anyhow::Result<()> {
        let now = Instant::now();
        match happening {
            Happening::Wake(radio, due) => return self.act(radio, due),
            Happening::Refused(radio) => {
                self.stage.wake(now + Duration::from_millis(self.random.random_range(RETRY_MS)), radio)
            }
            Happening::Spoke(radio) => return self.after_talking(radio, now),
            Happening::Entered(radio) => self.stage.wake(now + BETWEEN_TALKBURSTS, radio),
            Happening::Radio(radio, Event::SignedOut) => {
                self.wake_within(now + CYCLE / 2, CYCLE, radio);
                return self.stage.swarm.switch_on(radio, &[group(self.args.quiet_group())], Equipment::SipOnly);
            }
            Happening::Radio(..) => {}
        }
        Ok(())
    }

    fn act(&mut self, radio: usize, due: Instant) -> anyhow::Result<()> {
        if let Some(name) = self.to_leave.get_mut(radio).and_then(Option::take) {
            self.wake_within(due + CYCLE / 2, CYCLE / 2, radio);
            let command = if radio::is_private(&name) { Command::Leave } else { Command::Deaffiliate };
            return self.stage.swarm.command(radio, command(name));
        }
        let short =
            |group, urgency, listeners| Burst { talker: radio, group, urgency, listeners, frames: SHORT_FRAMES };
        match self.args.part(radio) {
            Part::Member(number) => {
                self.talkers[number] = radio;
                let frames = self.random.random_range(FRAMES);
                self.stage.press(due, Burst { frames, ..short(group(number), Urgency::Normal, SIZE - 1) })
            }
            Part::InEmergency(number) => self.stage.press(due, short(group(number), Urgency::Emergency, SIZE - 1)),
            Part::Pair => self.stage.press(due, short(callee(radio), Urgency::Normal, 1)),
            Part::Visitor(first) => {
                let mut own = (first..self.talkers.len()).step_by(VISITORS);
                let Some(number) = own.find(|&number| self.stage.frames_left(self.talkers[number]) > FRAMES.start / 2)
                else {
                    self.wake_within(due + BETWEEN_TALKBURSTS, CYCLE / 4, radio);
                    return Ok(());
                };
                self.to_leave[radio] = Some(group(number));
                self.stage.enter_late(due, radio, group(number))
            }
            Part::Commuter => self.stage.swarm.command(radio, Command::SignOut),
        }
    }

    fn after_talking(&mut self, radio: usize, now: Instant) -> anyhow::Result<()> {
        match self.args.part(radio) {
            Part::Member(number) => {
                let ends_call = self.random.random_ratio(1, TALKBURSTS_PER_CALL);
                let next = number * SIZE + (radio + 1) % SIZE;
                self.stage.wake(now + if ends_call { BETWEEN_CALLS } else { BETWEEN_TALKBURSTS }, next);
            }
            Part::InEmergency(number) => {
                self.wake_within(now + CYCLE * 3 / 4, CYCLE / 4, radio);
                self.stage.swarm.command(radio, Command::CancelUrgency(group(number)))?;
            }
            Part::Pair => {
                self.to_leave[radio] = Some(callee(radio));
                self.stage.wake(now + 3 * BETWEEN_TALKBURSTS, radio);
            }
            Part::Visitor(_) | Part::Commuter => {}
        }
        Ok(())
    }
}

fn callee(caller: usize) -> Group {
    format!("@{}", user(caller + 1)).into()
}
