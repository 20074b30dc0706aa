//! The pool of media ports, and the threads that share it.

use std::ops::RangeInclusive;

use crate::config::MediaConfig;
use crate::config::reader::{Table, Value};

/// A set is this many consecutive ports, starting at a multiple of it.
const SET_SIZE: usize = 4;

pub(super) fn read(table: &mut Table<'_>, media: &mut MediaConfig) {
    media.threads = table.read("threads", |v| v.integer(1..=64));
    table.set("ports", &mut media.ports, |v| ports(v, media.threads.unwrap_or(1)));
    table.set("port_sets", &mut media.port_sets, |v| v.integer(1..=4096));
}

fn ports(value: Value<'_>, threads: usize) -> Option<RangeInclusive<u16>> {
    let help = "write FIRST-LAST, rising and within 1 to 65535, such as \"20000-29999\"";
    let ports = value.parsed("a range of ports", help, |text| {
        let (first, last) = text.split_once('-')?;
        let (first, last) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
        (0 < first && first <= last).then_some(first..=last)
    })?;
    let sets = whole_sets(&ports);
    if sets < threads {
        return value.reject(
            format!("`ports` is too small: it has room for {sets} of {threads} media threads"),
            "widen it, or lower `threads`: each media thread needs 4 consecutive ports that start at a multiple of 4",
        );
    }
    Some(ports)
}

fn whole_sets(ports: &RangeInclusive<u16>) -> usize {
    let first = usize::from(*ports.start()).next_multiple_of(SET_SIZE);
    (usize::from(*ports.end()) + 1).saturating_sub(first) / SET_SIZE
}
