//! `talkburst replay`, and the captures that it reads.

#[path = "../common/process.rs"]
mod process;

mod link_layers;
mod recording;
mod regressions;
mod unusable;

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

fn pcaps(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("pcaps").join(name)
}

/// The exit status, and all that was printed.
fn replay(file: &Path, options: &[&OsStr]) -> (i32, String) {
    let output = process::talkburst().arg("replay").arg(file).args(options).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// With the configuration of this name in pcaps/, if there is one.
fn replay_bytes(bytes: &[u8], config: &str) -> (i32, String) {
    let (file, config) = (tempfile::NamedTempFile::new().unwrap(), pcaps(config).with_extension("toml"));
    fs::write(&file, bytes).unwrap();
    let options = ["--config".as_ref(), config.as_os_str()];
    replay(file.path(), if config.exists() { &options } else { &[] })
}

#[track_caller]
fn assert_says((status, report): (i32, String), expected: i32, parts: &[&str]) {
    assert!(status == expected && parts.iter().all(|part| report.contains(part)), "status {status}:\n{report}");
}

fn position(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}
