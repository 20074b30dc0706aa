//! libsrtp as a program, so that building the tests needs neither the library nor `unsafe`.

use std::fs::{self, File};
use std::process::Command;

use media::srtp::MasterKey;
use sip::sdp::Suite;
use tempfile::TempDir;

use crate::tools::{available, installed, run, succeeds};

/// What one `a=crypto` line says.
pub(super) struct Key {
    suite: Suite,
    key_and_salt: Vec<u8>,
}

impl Key {
    pub(super) fn new(suite: Suite, seed: u8) -> Self {
        let length = if suite == Suite::AeadAes128Gcm { 28 } else { 30 };
        Self { suite, key_and_salt: (0..length).map(|at: u8| at.wrapping_mul(37) ^ seed).collect() }
    }

    pub(super) fn master(&self) -> MasterKey {
        MasterKey::new(self.suite.name(), &self.key_and_salt).unwrap()
    }
}

pub(super) struct Libsrtp(TempDir);

impl Libsrtp {
    pub(super) fn compile() -> Option<Self> {
        let has_library = || succeeds(Command::new("pkg-config").args(["--exists", "libsrtp2"]));
        if !(installed(&["cc", "pkg-config"]) && available("libsrtp2", has_library())) {
            return None;
        }
        let flags = run(Command::new("pkg-config").args(["--cflags", "--libs", "libsrtp2"]));
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::write(folder.path().join("filter.c"), include_str!("filter.c")).unwrap();
        let mut compiler = Command::new("cc");
        run(compiler.current_dir(&folder).args(["-O1", "-o", "filter", "filter.c"]).args(flags.split_whitespace()));
        Some(Self(folder))
    }

    pub(super) fn protect(&self, key: &Key, packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
        self.filter("protect", key, packets).unwrap()
    }

    /// An error is the place of the first packet that libsrtp refuses.
    pub(super) fn unprotect(&self, key: &Key, packets: &[Vec<u8>]) -> Result<Vec<Vec<u8>>, usize> {
        self.filter("unprotect", key, packets)
    }

    fn filter(&self, action: &str, key: &Key, packets: &[Vec<u8>]) -> Result<Vec<Vec<u8>>, usize> {
        let input = self.0.path().join("packets");
        fs::write(&input, packets.iter().map(|packet| hex::encode(packet) + "\n").collect::<String>()).unwrap();
        let output = run(Command::new(self.0.path().join("filter"))
            .args([action, key.suite.name(), &hex::encode(&key.key_and_salt)])
            .stdin(File::open(input).unwrap()));
        assert_eq!(output.lines().count(), packets.len());
        output.lines().enumerate().map(|(place, line)| hex::decode(line).map_err(|_| place)).collect()
    }
}
