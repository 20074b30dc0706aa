//! A `[[radio]]` entry, and the limits that a user's entry can set too.

use std::collections::HashMap;

use service::fleet::{Commencement, Device, FieldSet, RadioLimits, Restraint};

use crate::config::reader::{Line, Table, Value};

const MODES: &[(Commencement, &str)] =
    &[(Commencement::Automatic, "automatic"), (Commencement::Manual, "manual"), (Commencement::Forced, "forced")];
const FIELD_SETS: &[(FieldSet, &str)] = &[(FieldSet::Safe, "safe"), (FieldSet::Full, "full"), (FieldSet::V13, "v13.0")];

/// The instances so far, in lower case, each with its line.
pub(super) type Instances = HashMap<String, Line>;

pub(super) fn read(mut table: Table<'_>, instances: &mut Instances) -> Device {
    let mut device = Device::default();
    let value = table.require("instance", "\"urn:gsma:imei:35209900-176148-0\"");
    device.instance = value.and_then(|value| instance(value, instances)).unwrap_or_default();
    table.set("private_modes", &mut device.private_modes, |v| v.list(|mode| mode.choice(MODES)));
    table.set("takes_private_calls", &mut device.takes_private_calls, Value::boolean);
    limits(&mut table, &mut device.limits);
    device.restraint = state(&mut table);
    table.finish();
    device
}

pub(super) fn state(table: &mut Table<'_>) -> Option<Restraint> {
    let restraints = Restraint::NAMES.iter().map(|&(restraint, name)| (Some(restraint), name));
    table.read("state", |v| v.choice(&Vec::from_iter([(None, "enabled")].into_iter().chain(restraints))))?
}

pub(super) fn limits(table: &mut Table<'_>, limits: &mut RadioLimits) {
    table.set("max_calls_per_radio", &mut limits.calls, |v| v.integer(1..=10_000));
    table.set("max_heard_per_radio", &mut limits.heard, |v| v.integer(1..=10_000));
    table.set("max_private_calls", &mut limits.private_calls, |v| v.integer(1..=16));
    limits.floor_fields = table.read("floor_fields", |v| v.choice(FIELD_SETS));
}

fn instance(value: Value<'_>, instances: &mut Instances) -> Option<String> {
    let help = "write the radio's +sip.instance, such as \"urn:gsma:imei:35209900-176148-0\"";
    let instance = value.parsed("an instance", help, |text| {
        let bare = text.trim_matches(['<', '>']);
        ((1..=128).contains(&bare.len()) && bare.bytes().all(|byte| byte.is_ascii_graphic())).then_some(bare)
    })?;
    match instances.insert(instance.to_lowercase(), value.line()) {
        Some(line) => value.reject(format!("the radio {line} has this instance too"), "remove one of the two"),
        None => Some(instance.to_owned()),
    }
}
