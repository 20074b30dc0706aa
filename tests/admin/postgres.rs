//! A PostgreSQL server of the test's own, on loopback.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::process::Process;

/// PostgreSQL does not run as root.
const NOBODY: u32 = 65_534;

pub(crate) struct Postgres {
    process: Option<Process>,
    programs: PathBuf,
    folder: TempDir,
    port: u16,
}

impl Postgres {
    pub(crate) fn start() -> Option<Self> {
        let debians =
            std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten().map(|it| it.path().join("bin"));
        let on_path = Vec::from_iter(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
        let Some(programs) = debians.chain(on_path).find(|folder| folder.join("initdb").exists()) else {
            return crate::shared::skip("PostgreSQL is not installed");
        };
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut server = Self { process: None, programs, folder: TempDir::new().unwrap(), port };
        if rustix::process::getuid().is_root() {
            std::os::unix::fs::chown(server.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let made = server
            .command("initdb")
            .args("-U talkburst -A trust -E UTF8 --no-locale --no-sync".split(' '))
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");
        server.resume();
        Some(server)
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://talkburst@127.0.0.1:{}/postgres", self.port)
    }

    /// As a crash would.
    pub(crate) fn halt(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::QUIT);
            process.wait();
        }
    }

    pub(crate) fn resume(&mut self) {
        let mut command = self.command("postgres");
        command.args(["-h", "127.0.0.1", "-k", "", "-B", "16MB", "-p"]).arg(self.port.to_string());
        self.process.insert(Process::start(&mut command)).stderr.find("ready to accept connections");
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.arg("-D").arg(self.folder.path().join("data")).current_dir(self.folder.path()).env("LC_ALL", "C");
        if rustix::process::getuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.halt();
    }
}
