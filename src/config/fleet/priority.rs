//! The keys that priority and capacity rest on, in whichever entry they stand.

use std::collections::BTreeSet;

use service::fleet::{Area, Budget, Hours, Penalties};

use crate::config::names::MAX_ID;
use crate::config::reader::{Table, Value};

const MAX_BUDGET: usize = 10_000_000;

pub(super) fn points(value: Value<'_>) -> Option<u8> {
    value.integer(0..=255)
}

pub(super) fn penalties(mut table: Table<'_>) -> Penalties {
    let mut penalties = Penalties::default();
    table.set("off_duty", &mut penalties.off_duty, points);
    table.set("outside_hours", &mut penalties.outside_hours, points);
    table.set("outside_jurisdiction", &mut penalties.outside_jurisdiction, points);
    table.finish();
    penalties
}

pub(in crate::config) fn budget(table: &mut Table<'_>, budget: &mut Budget) {
    table.set("max_calls", &mut budget.calls, |v| v.integer(1..=MAX_BUDGET));
    table.set("max_legs", &mut budget.legs, |v| v.integer(2..=MAX_BUDGET));
}

pub(super) fn hours(value: Value<'_>) -> Option<Hours> {
    let minute = |time: &str| {
        let (hour, minute) = time.trim().split_once(':')?;
        let (hour, minute) = (u16::from(hour.parse::<u8>().ok()?), minute.parse::<u16>().ok().filter(|&it| it < 60)?);
        Some(hour * 60 + minute).filter(|&total| total <= 24 * 60)
    };
    let help = "write two different times of day on the 24-hour clock, such as \"06:00-18:00\" or \"22:00-06:00\"";
    value.parsed("a part of the day", help, |text| {
        let (from, until) = text.split_once(['-', '–'])?;
        Some(Hours { from: minute(from)? % (24 * 60), until: minute(until)? }).filter(|hours| hours.from != hours.until)
    })
}

pub(super) fn area(value: Value<'_>) -> Option<Area> {
    let is_name = |text: &str| (1..=MAX_ID).contains(&text.len()) && !text.contains(char::is_control);
    value.parsed("the name of an area", "use 1 to 64 bytes, on one line", |text| is_name(text).then(|| text.into()))
}

pub(super) fn areas(list: Value<'_>) -> Option<BTreeSet<Area>> {
    Some(list.list(area)?.into_iter().collect())
}
