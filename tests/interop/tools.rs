//! Finds and runs other programs.

use std::process::{Child, Command, Stdio};

pub(crate) const TALKBURST: &str = env!("CARGO_BIN_EXE_talkburst");

/// Passes on `is_there`. Without the thing a test skips, unless `CI=true`.
pub(crate) fn available(what: &str, is_there: bool) -> bool {
    is_there || crate::shared::skip::<()>(&format!("{what} is missing")).is_some()
}

pub(crate) fn installed(programs: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_on_path = |program| std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    programs.iter().all(|program| available(program, is_on_path(program)))
}

pub(crate) fn succeeds(command: &mut Command) -> bool {
    command.stdin(Stdio::null()).output().is_ok_and(|output| output.status.success())
}

/// The standard output of a command that must exit with status 0.
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    stdout.into_owned()
}

/// A process that does not outlive its test.
pub(crate) struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
