//! `talkburst backup`, `restore` and `audit verify`. They open the database itself, whether its server runs or not.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use serde_json::json;

use super::print;
use crate::cli::runtime;
use crate::config;
use crate::store::{Act, Store, time_text};

#[derive(clap::Args)]
pub(in crate::cli) struct FileArgs {
    /// The backup
    file: PathBuf,
    /// The server's configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Audit {
    /// Check that no entry has been changed or removed
    Verify {
        /// The server's configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// A hash that was noted earlier, which must still be in the log
        #[arg(long, value_name = "HASH")]
        expect: Option<String>,
    },
}

pub(in crate::cli) fn back_up(FileArgs { file, config }: FileArgs) -> anyhow::Result<ExitCode> {
    with_store(&config, false, async |store, domain| {
        let rows = store
            .back_up(&file, domain, &act("backup", &file))
            .await
            .with_context(|| format!("cannot write {}", file.display()))?;
        print(format_args!(
            "Wrote {rows} rows to {}. It holds recordings and password hashes, so guard it.",
            file.display()
        ));
        Ok(())
    })
}

pub(in crate::cli) fn restore(FileArgs { file, config }: FileArgs) -> anyhow::Result<ExitCode> {
    with_store(&config, true, async |store, domain| {
        store
            .restore(&file, domain, &act("restore", &file))
            .await
            .with_context(|| format!("cannot restore {}", file.display()))?;
        print("Restored. A running server takes it on within a few seconds.");
        Ok(())
    })
}

pub(in crate::cli) fn audit(Audit::Verify { config, expect }: Audit) -> anyhow::Result<ExitCode> {
    with_store(&config, false, async |store, _| {
        let ends = store.verify_audit(expect.as_deref()).await.context("the audit log does not verify")?;
        for end in &ends {
            print(format_args!(
                "Chain {} is whole: {} entries, the last at {} with the hash {}",
                end.chain,
                end.number,
                time_text(end.time),
                end.hash
            ));
        }
        ends.is_empty().then(|| print("The audit log is empty."));
        Ok(())
    })
}

fn with_store(
    config: &Path,
    may_create: bool,
    work: impl AsyncFnOnce(&Store, &str) -> anyhow::Result<()>,
) -> anyhow::Result<ExitCode> {
    let config = config::load_without_fleet(config)?;
    let (url, folder) = (config.operations.database.as_deref(), &config.data_dir);
    ensure!(
        may_create || Store::exists(url, folder),
        "{} has no database; `talkburst serve` makes it",
        folder.display()
    );
    runtime()?.block_on(async {
        let store = Store::open(url, folder).await?;
        let outcome = work(&store, &config.service.domain).await;
        store.close().await;
        outcome.map(|()| ExitCode::SUCCESS)
    })
}

fn act(action: &str, file: &Path) -> Act {
    let user = std::env::var("SUDO_USER").or_else(|_| std::env::var("USER")).ok();
    Act::local(
        "(command)",
        action,
        &file.display().to_string(),
        json!({ "uid": rustix::process::getuid().as_raw(), "user": user }),
    )
}
