//! Durations as the files spell them: "200ms", "1.5s", "5m", "1h".

use std::time::Duration;

pub(in crate::config) const ZERO: Duration = Duration::ZERO;
pub(in crate::config) const SECOND: Duration = seconds(1);
pub(in crate::config) const MINUTE: Duration = seconds(60);
pub(in crate::config) const HOUR: Duration = seconds(3600);

const UNITS: [(&str, Duration); 4] = [("h", HOUR), ("m", MINUTE), ("s", SECOND), ("ms", millis(1))];

pub(in crate::config) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(in crate::config) const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A number too large to hold gives `Duration::MAX`, which no range admits.
pub(super) fn parse(text: &str) -> Option<Duration> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, unit) = UNITS.iter().find(|(name, _)| *name == unit.trim_start())?;
    let seconds = number.parse::<f64>().ok()? * unit.as_secs_f64();
    Some(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

/// Spells whole milliseconds in the largest unit that divides them.
pub(super) fn spell(duration: Duration) -> String {
    let total = duration.as_millis();
    let mut units = UNITS.iter().map(|(name, unit)| (name, unit.as_millis()));
    match units.find(|&(_, unit)| total >= unit && total.is_multiple_of(unit)) {
        Some((name, unit)) => format!("{}{name}", total / unit),
        None => "0s".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spelling_and_parsing_agree() {
        for text in ["0s", "200ms", "1500ms", "90s", "5m", "168h"] {
            assert_eq!(parse(text).map(spell).as_deref(), Some(text));
        }
        assert_eq!(parse("1.5 s"), Some(millis(1500)));
        assert_eq!(parse("0.1s"), Some(millis(100)));
        assert_eq!(parse(&format!("{}h", "9".repeat(400))), Some(Duration::MAX));
    }

    #[test]
    fn a_duration_needs_one_number_and_one_unit() {
        for text in ["", "10", "s", "-1s", "1,5s", "1.2.3s", "1e3s", "1m30s", "1d"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
