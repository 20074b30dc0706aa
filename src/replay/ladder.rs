//! Draws a capture as a ladder diagram, up to its first difference.

use std::fmt::Write;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::compare::{Comparison, Difference};
use super::observe::{Content, Step};

const WIDTH: usize = 11;
/// Further parties share the last column.
const MAX_PARTIES: usize = 6;
/// Before a difference, only this many rungs are shown.
const RUNGS_BEFORE: usize = 60;
const MAX_RUNGS: usize = 2000;
/// Audio with no longer pause than this is one rung.
const PAUSE: Duration = Duration::from_millis(300);

struct Rung<'a> {
    step: &'a Step,
    packets: usize,
    until: Instant,
}

pub(super) fn report(origin: Instant, captured: &[Step], comparison: &Comparison) -> String {
    let difference = comparison.difference;
    let is_before = |step: &&Step| {
        difference.is_none_or(|it| step.at <= it.at && it.captured.is_none_or(|first| !std::ptr::eq(first, *step)))
    };
    let mut rungs = rungs(captured.iter().take_while(is_before));
    let hidden = if difference.is_some() { rungs.drain(..rungs.len().saturating_sub(RUNGS_BEFORE)).count() } else { 0 };
    let marked = difference.and_then(|it| Some((it.captured.or(it.replayed)?, it.at)));
    let mut parties = Vec::new();
    for step in rungs.iter().map(|rung| rung.step).chain(marked.map(|(step, _)| step)) {
        parties.extend((!parties.contains(&&*step.party)).then_some(&*step.party));
    }
    let columns = parties.len().min(MAX_PARTIES);
    let names = parties[..columns]
        .iter()
        .enumerate()
        .map(|(place, &party)| if place + 1 == columns && parties.len() > columns { "others" } else { party });
    let heading =
        String::from_iter(["server"].into_iter().chain(names).map(|name| format!("{:WIDTH$.10}", plain(name))));
    let mut page = format!("  seconds  {}\n", heading.trim_end());
    if hidden > 0 {
        let _ = writeln!(page, "      ...  ({hidden} earlier rungs)");
    }
    let mut draw = |mark: char, at: Instant, step: &Step, note: String| {
        let place = parties.iter().position(|&party| *party == *step.party).unwrap_or(0);
        let who =
            if parties.len() > columns && place + 1 >= columns { format!(" [{}]", step.party) } else { String::new() };
        let (time, lines) = ((at - origin).as_secs_f64(), lines(columns, place.min(columns - 1), step.is_inbound));
        let _ = writeln!(page, "{mark} {time:7.3}  {lines}  {}", plain(&format!("{}{note}{who}", step.label)));
    };
    for Rung { step, packets, .. } in rungs {
        draw(' ', step.at, step, if packets > 1 { format!(", {packets} packets") } else { String::new() });
    }
    marked.into_iter().for_each(|(step, at)| draw('*', at, step, "  <== first difference".into()));
    page + "\n" + &difference.map_or_else(|| summary(comparison.counts), |it| explain(origin, it))
}

pub(super) fn as_json(origin: Instant, captured: &[Step]) -> Value {
    let rungs = rungs(captured.iter());
    let rung = |Rung { step, packets, .. }: &Rung| {
        let kind = match step.content {
            Content::Sip { .. } => "sip",
            Content::Floor { .. } => "floor",
            Content::Audio { .. } | Content::Other => "audio",
        };
        json!({
            "seconds": (step.at - origin).as_secs_f64(), "party": *step.party, "to_server": step.is_inbound, "kind": kind,
            "label": step.label, "packets": packets, "lines": step.lines(),
        })
    };
    json!({ "rungs": Vec::from_iter(rungs.iter().take(MAX_RUNGS).map(rung)), "left_out": rungs.len().saturating_sub(MAX_RUNGS) })
}

fn rungs<'a>(steps: impl Iterator<Item = &'a Step>) -> Vec<Rung<'a>> {
    let mut rungs = Vec::<Rung>::new();
    for step in steps {
        let is_audio = matches!(step.content, Content::Audio { .. });
        if matches!(&step.content, Content::Sip { method, .. } if method == "OPTIONS") {
            continue;
        }
        let is_its = |rung: &&mut Rung| {
            (&rung.step.call_id, rung.step.is_inbound, &rung.step.label)
                == (&step.call_id, step.is_inbound, &step.label)
        };
        match rungs.iter_mut().rev().take(1000).filter(|_| is_audio).find(is_its) {
            Some(rung) if step.at < rung.until + PAUSE => (rung.packets, rung.until) = (rung.packets + 1, step.at),
            _ => rungs.push(Rung { step, packets: 1, until: step.at }),
        }
    }
    rungs
}

/// The lifelines, with an arrow between the server's and the one at `place`.
fn lines(columns: usize, place: usize, is_inbound: bool) -> String {
    let shaft = "-".repeat((place + 1) * WIDTH - 2);
    let arrow = if is_inbound { format!("<{shaft}") } else { format!("{shaft}>") };
    format!("|{arrow}|{}", format!("{:>WIDTH$}", "|").repeat(columns - place - 1))
}

fn summary([sip, floor, forwarded, mixed]: [usize; 4]) -> String {
    format!(
        "No difference in {sip} SIP messages, {floor} floor messages, and {forwarded} forwarded and {mixed} mixed audio packets.\n"
    )
}

fn explain(origin: Instant, Difference { at, captured, replayed }: Difference) -> String {
    let party = captured.or(replayed).map(|step| plain(&step.party)).unwrap_or_default();
    let mut text =
        format!("First difference, at {:.3} s, in what the server sends to {party}:\n", (at - origin).as_secs_f64());
    for (name, step, other) in [("captured", captured, replayed), ("replayed", replayed, captured)] {
        let _ = writeln!(text, "  {name}: {}", step.map_or("nothing".into(), |step| plain(&step.label)));
        let Some((step, other)) = step.zip(other) else { continue };
        for line in step.lines().iter().filter(|line| !other.lines().contains(line)).take(10) {
            let _ = writeln!(text, "      {:.300}", plain(line));
        }
        if let Content::Audio { payload, stream, .. } = &step.content {
            let _ = writeln!(text, "      stream {stream}, {} bytes: {:02x?}", payload.len(), &payload[..8]);
        }
    }
    text
}

/// A capture's text must not steer the terminal.
fn plain(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
