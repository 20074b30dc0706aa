//! Finds test data that is kept beside the repository.

use std::io::Write;
use std::path::{Path, PathBuf};

/// The path of `../shared/{relative}`. Without it a test skips, unless `CI=true`.
#[allow(unreachable_pub)]
pub fn shared(relative: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(relative);
    if path.exists() {
        return Some(path);
    }
    let is_ci = std::env::var("CI").is_ok_and(|value| value == "true");
    assert!(!is_ci, "{} is missing, and CI may not skip", path.display());
    // The test harness would hide `eprintln!` in a test that passes.
    let _ = writeln!(std::io::stderr(), "skipped: {} is missing", path.display());
    None
}
