//! Finds the first difference between what the server sent and what its core sends in replay.
//!
//! Order counts within a lane: one SIP message, or one dialog's floor control or audio. The real
//! server's threads race, so what happens at the very moment of a SIP message may differ a little.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use super::observe::{Content, Step};

/// How much earlier or later than in virtual time the real server may have acted.
pub(super) const SLACK: Duration = Duration::from_millis(100);
/// A mix depends on the mixer's clock, so it is compared by when it is loud.
const MIX_SLACK: Duration = Duration::from_millis(500);
const LOUD: f32 = 1000.0;
const AUDIBLE: f32 = 300.0;
const MIX_FRAMES: usize = 4;
/// The capture of one call holds these only as far as they bear on it.
const CONTEXT: [&str; 6] = ["REGISTER", "PUBLISH", "MESSAGE", "REFER", "SUBSCRIBE", "NOTIFY"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    Sip,
    Floor,
    Forwarded,
    Mixed,
}

/// At least one of the two is there.
#[derive(Clone, Copy)]
pub(super) struct Difference<'a> {
    pub at: Instant,
    pub captured: Option<&'a Step>,
    pub replayed: Option<&'a Step>,
}

pub(super) struct Comparison<'a> {
    pub difference: Option<Difference<'a>>,
    /// How many captured steps were compared, by `Class`.
    pub counts: [usize; 4],
}

/// Times in the capture, in order.
struct Races {
    sip: Vec<Instant>,
    ends_of_talk: Vec<Instant>,
}

pub(super) fn compare<'a>(captured: &'a [Step], replayed: &'a [Step], is_one_call: bool) -> Comparison<'a> {
    let codec = |step: &Step| if let Content::Audio { codec, .. } = step.content { Some(codec as u8) } else { None };
    let is_transcoded = HashSet::<u8>::from_iter(captured.iter().filter_map(codec)).len() > 1;
    let mut lanes = BTreeMap::<_, [Vec<&Step>; 2]>::new();
    for (side, steps) in [captured, replayed].into_iter().enumerate() {
        for step in steps.iter().filter(|step| !step.is_inbound) {
            let (class, name) = match &step.content {
                Content::Sip { method, .. } if method == "OPTIONS" || is_one_call && CONTEXT.contains(&&**method) => {
                    continue;
                }
                Content::Sip { .. } if step.label.starts_with("100 ") => continue,
                Content::Sip { transaction, .. } => (Class::Sip, transaction.as_str()),
                Content::Floor { .. } | Content::Other => (Class::Floor, ""),
                Content::Audio { is_to_phone: false, .. } if !is_transcoded => (Class::Forwarded, ""),
                Content::Audio { .. } => (Class::Mixed, ""),
            };
            let lane = &mut lanes.entry((class, &step.call_id, name)).or_default()[side];
            let is_repeat = match class {
                Class::Sip => lane.iter().any(|earlier| is_same(earlier, step)),
                Class::Floor => lane.last().is_some_and(|last| is_same(last, step) || is_confirmation(last, step)),
                Class::Forwarded | Class::Mixed => false,
            };
            lane.extend((!is_repeat).then_some(step));
        }
    }
    let (races, end) = (Races::of(captured), captured.last().map(|last| last.at));
    let mut comparison = Comparison { difference: None, counts: [0; 4] };
    for ((class, ..), [expected, actual]) in &lanes {
        comparison.counts[*class as usize] += expected.len();
        let found =
            if *class == Class::Mixed { compare_mixes(expected, actual) } else { align(expected, actual, &races) };
        // The capture may have stopped just before the server sent it.
        let found =
            found.filter(|it| it.captured.is_some() || end.is_some_and(|end| it.at + SLACK < end || is_answer(it)));
        comparison.difference =
            comparison.difference.into_iter().chain(found).min_by_key(|it| (it.at, it.captured.is_none()));
    }
    comparison.difference = comparison.difference.map(|it| pair_up(it, captured, replayed));
    comparison
}

fn is_answer(difference: &Difference) -> bool {
    difference.replayed.is_some_and(|step| step.label.starts_with(['4', '5', '6']))
}

/// A response with another status is in another lane, and is still what came instead.
fn pair_up<'a>(difference: Difference<'a>, captured: &'a [Step], replayed: &'a [Step]) -> Difference<'a> {
    let instead = |step: Option<&Step>, others: &'a [Step]| {
        let Content::Sip { transaction, method, .. } = &step?.content else { return None };
        others.iter().find(|other| {
            let Content::Sip { transaction: theirs, method: their_method, .. } = &other.content else { return false };
            let is_its = theirs.split(' ').next() == transaction.split(' ').next() && their_method == method;
            is_its
                && !other.is_inbound
                && Some(&other.call_id) == step.map(|it| &it.call_id)
                && !other.label.starts_with('1')
        })
    };
    Difference {
        captured: difference.captured.or_else(|| instead(difference.replayed, captured)),
        replayed: difference.replayed.or_else(|| instead(difference.captured, replayed)),
        ..difference
    }
}

fn is_same(one: &Step, other: &Step) -> bool {
    match (&one.content, &other.content) {
        (Content::Audio { payload, stream, .. }, Content::Audio { payload: theirs, stream: their_stream, .. }) => {
            (payload, stream) == (theirs, their_stream)
        }
        _ => one.label == other.label && one.lines() == other.lines(),
    }
}

/// A repeated grant names the time that is left.
fn is_confirmation(last: &Step, step: &Step) -> bool {
    [last, step].iter().all(|step| step.label == "Floor Granted")
}

fn align<'a>(mut expected: &[&'a Step], mut actual: &[&'a Step], races: &Races) -> Option<Difference<'a>> {
    loop {
        let (captured, replayed) = (expected.first().copied(), actual.first().copied());
        let at = captured.into_iter().chain(replayed).map(|step| step.at).min()?;
        if captured.zip(replayed).is_some_and(|(one, other)| is_same(one, other)) {
            (expected, actual) = (&expected[1..], &actual[1..]);
        } else if let Some(rest) = races.skip(expected, replayed) {
            expected = rest;
        } else if let Some(rest) = races.skip(actual, captured) {
            actual = rest;
        } else {
            // One that comes much later is no stand-in for the other.
            let is_near = |step: &&Step| step.at < at + MIX_SLACK;
            return Some(Difference { at, captured: captured.filter(is_near), replayed: replayed.filter(is_near) });
        }
    }
}

fn compare_mixes<'a>(expected: &[&'a Step], actual: &[&'a Step]) -> Option<Difference<'a>> {
    let above = |steps: &[&'a Step], least| {
        Vec::from_iter(
            steps.iter().copied().filter(|it| matches!(it.content, Content::Audio { level, .. } if level > least)),
        )
    };
    let first_alone = |ours: &[&'a Step], theirs: &[&'a Step]| {
        let audible = Vec::from_iter(above(theirs, AUDIBLE).iter().map(|step| step.at));
        let is_alone = |step: &&Step| !is_near(&audible, step.at, MIX_SLACK);
        above(ours, LOUD).windows(MIX_FRAMES).find(|run| run.iter().all(is_alone)).map(|run| run[0])
    };
    let missing = first_alone(expected, actual).map(|it| Difference { at: it.at, captured: Some(it), replayed: None });
    let added = first_alone(actual, expected).map(|it| Difference { at: it.at, captured: None, replayed: Some(it) });
    missing.into_iter().chain(added).min_by_key(|difference| difference.at)
}

/// `times` is in order.
fn is_near(times: &[Instant], at: Instant, slack: Duration) -> bool {
    times.get(times.partition_point(|&time| time + slack < at)).is_some_and(|&time| time <= at + slack)
}

impl Races {
    fn of(captured: &[Step]) -> Self {
        let times = |pick: fn(&&Step) -> bool| captured.iter().filter(pick).map(|step| step.at).collect();
        Self {
            sip: times(|step| matches!(&step.content, Content::Sip { method, .. } if method != "OPTIONS")),
            ends_of_talk: times(|step| step.label.starts_with("Floor Revoke") || step.label == "Floor Release"),
        }
    }

    /// What is left of `steps` from `other` on, if a race explains all that comes before it.
    fn skip<'a, 'b>(&self, mut steps: &'b [&'a Step], other: Option<&Step>) -> Option<&'b [&'a Step]> {
        loop {
            let (step, rest) = steps.split_first()?;
            let is_passing = match step.content {
                Content::Audio { .. } => {
                    [&self.sip, &self.ends_of_talk].iter().any(|times| is_near(times, step.at, SLACK))
                }
                Content::Floor { .. } => self.is_overtaken(step, rest),
                Content::Sip { .. } | Content::Other => false,
            };
            if !is_passing {
                return None;
            }
            match (rest.first(), other) {
                (Some(next), Some(other)) if is_same(next, other) => return Some(rest),
                (None, None) => return Some(rest),
                _ => steps = rest,
            }
        }
    }

    /// News for a listener who is just joining or leaving. A decision is never passed over.
    fn is_overtaken(&self, step: &Step, rest: &[&Step]) -> bool {
        let is_news = step.label == "Floor Idle" || step.label.starts_with("Floor Taken");
        is_news && rest.first().is_none_or(|next| next.at < step.at + SLACK) && is_near(&self.sip, step.at, SLACK)
    }
}
