//! Finds test data that is kept beside the repository.
#![allow(dead_code, unreachable_pub, reason = "each test file uses its own part of this")]

use std::io::Write;
use std::path::{Path, PathBuf};

/// The path of `../shared/{relative}`. Without it a test skips, unless `CI=true`.
pub fn shared(relative: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(relative);
    if path.exists() { Some(path) } else { skip(&format!("{} is missing", path.display())) }
}

/// Says why a test skips, or with `CI=true` fails it.
pub fn skip<T>(cause: &str) -> Option<T> {
    let is_ci = std::env::var("CI").is_ok_and(|value| value == "true");
    assert!(!is_ci, "{cause}, and CI may not skip");
    // The test harness would hide `eprintln!` in a test that passes.
    let _ = writeln!(std::io::stderr(), "skipped: {cause}");
    None
}
