//! The keys of storage, records, logs and monitoring.

use crate::config::reader::{HOUR, Table, Value, ZERO};
use crate::config::{HepConfig, Operations, RecordsConfig};

const MAX_DAYS: u32 = 36_500;

pub(super) fn read(root: &mut Table<'_>) -> Operations {
    let mut operations = Operations::default();
    root.set("drain_time", &mut operations.drain_time, |v| v.duration(ZERO..=HOUR));
    let [mut storage, mut records, mut log, mut hep] =
        ["storage", "records", "log", "hep"].map(|name| root.section(name));
    operations.database = storage.read("url", database);

    let mut limits = RecordsConfig::default();
    records.set("keep_days", &mut limits.keep_days, |v| v.integer(1..=MAX_DAYS));
    records.set("keep_audio_days", &mut limits.keep_audio_days, |v| v.integer(1..=MAX_DAYS));
    records.set("max_audio_megabytes", &mut limits.max_audio_megabytes, |v| v.integer(1..=1_000_000_000));
    operations.records = records.read("enabled", Value::boolean).unwrap_or(true).then_some(limits);

    log.set("format", &mut operations.json_log, |v| v.choice(&[(false, "text"), (true, "json")]));
    let help = "write IP:PORT, such as \"192.0.2.7:9060\"";
    let collector = hep.read("collector", |v| v.parsed("an address and a port", help, |text| text.parse().ok()));
    let agent_id = hep.read("agent_id", |v| v.integer(0..=u32::MAX)).unwrap_or(2001);
    operations.hep = collector.map(|collector| HepConfig { collector, agent_id });
    [storage, records, log, hep].into_iter().for_each(Table::finish);
    operations
}

/// It is never quoted, since it can hold a password.
fn database(value: Value<'_>) -> Option<String> {
    let url = value.text()?;
    let has_scheme = url.starts_with("postgres://") || url.starts_with("postgresql://");
    if has_scheme && url.parse::<sqlx::postgres::PgConnectOptions>().is_ok() {
        return Some(url.to_owned());
    }
    value.reject("`url` is not a PostgreSQL URL", "write postgres://USER@HOST/DATABASE, or remove it to use SQLite")
}
