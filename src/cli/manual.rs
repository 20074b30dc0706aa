//! The man pages and the shell completions, both made from the commands themselves.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

use super::Command;

#[derive(clap::Args)]
pub(super) struct Completions {
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub(super) struct Pages {
    /// The folder to write them to
    dir: PathBuf,
}

pub(super) fn completions(Completions { shell }: Completions) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "talkburst", &mut script);
    let _ = std::io::Write::write_all(&mut std::io::stdout(), &script);
    Ok(ExitCode::SUCCESS)
}

pub(super) fn pages(Pages { dir }: Pages) -> anyhow::Result<ExitCode> {
    let written = std::fs::create_dir_all(&dir).and_then(|()| clap_mangen::generate_to(Command::command(), &dir));
    written.with_context(|| format!("cannot write to {}", dir.display())).map(|()| ExitCode::SUCCESS)
}
