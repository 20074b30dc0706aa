//! `talkburst fleet`: applies, imports and exports the fleet of a running server.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use axum::http::Method;
use serde_json::{Value, json};

use super::client::{self, Client, escape};
use super::print;
use crate::cli::runtime;
use crate::config::decode_file;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    server: client::Args,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create or replace the entries of a fleet file, all or nothing
    Apply {
        file: PathBuf,
        /// Show the difference, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Also remove the entries that the file does not have
        #[arg(long)]
        prune: bool,
    },
    /// Create or change users and groups from CSV files, all or nothing
    Import {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// What the rows are, if the columns do not tell
        #[arg(long = "as", value_name = "KIND", value_parser = ["users", "groups"])]
        kind: Option<String>,
        /// Show the difference, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Print the fleet as a fleet file, without passwords
    Export {
        /// Print only these, as CSV
        #[arg(long, value_name = "KIND", value_parser = ["users", "groups"])]
        csv: Option<String>,
    },
}

pub(in crate::cli) fn run(Args { action, server }: Args) -> anyhow::Result<ExitCode> {
    let (client, runtime) = (Client::new(server)?, runtime()?);
    let (path, content_type, body) = match action {
        Action::Export { csv } => {
            let path = format!("fleet{}", csv.map(|kind| format!("?csv={kind}")).unwrap_or_default());
            let text = runtime.block_on(client.send(Method::GET, &path, "text/plain", Vec::new()))?;
            return match std::io::stdout().write_all(&text) {
                Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
                _ => Ok(ExitCode::SUCCESS),
            };
        }
        Action::Apply { file, dry_run, prune } => {
            let (name, text) = read(&file)?;
            (format!("fleet/apply?dry_run={dry_run}&prune={prune}&name={}", escape(&name)), "application/toml", text)
        }
        Action::Import { files, kind, dry_run } => {
            let files = files.iter().map(|file| read(file).map(|(name, text)| json!({ "name": name, "text": text })));
            let body = json!({ "files": files.collect::<anyhow::Result<Value>>()? }).to_string();
            let kind = kind.map(|kind| format!("&as={kind}")).unwrap_or_default();
            (format!("fleet/import?dry_run={dry_run}{kind}"), "application/json", body)
        }
    };
    let answer = runtime.block_on(async {
        // A refusal of the token comes more clearly before a large body than in the middle of it.
        client.json(Method::GET, "fleet/progress", Value::Null).await?;
        tokio::select! {
            answer = client.send(Method::POST, &path, content_type, body.into()) => answer,
            never = show_progress(&client) => never,
        }
    })?;
    show(&serde_json::from_slice(&answer)?, path.contains("prune=false"));
    Ok(ExitCode::SUCCESS)
}

/// Its name and its text.
fn read(file: &Path) -> anyhow::Result<(String, String)> {
    let name = file.display().to_string();
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {name}"))?;
    let text = decode_file(&name, bytes).map_err(|fault| anyhow!("{fault}"))?;
    Ok((name, text))
}

async fn show_progress<T>(client: &Client) -> T {
    let start = Instant::now();
    loop {
        tokio::time::sleep(PROGRESS_INTERVAL).await;
        let progress = client.json(Method::GET, "fleet/progress", Value::Null).await.unwrap_or_default();
        if let Some(step) = progress["step"].as_str() {
            let count =
                progress["entries"].as_u64().filter(|&count| count > 0).map(|count| format!(": {count} entries"));
            eprintln!("{:5.1} s  {step}{}", start.elapsed().as_secs_f32(), count.unwrap_or_default());
        }
    }
}

fn show(report: &Value, keeps_others: bool) {
    let [created, changed, removed, others] =
        ["created", "changed", "removed", "not_in_file"].map(|it| report[it].as_u64().unwrap_or(0));
    let is_dry = report["dry_run"] == true;
    let changes = report["changes"].as_array().map_or(&[][..], Vec::as_slice);
    let shown = &changes[..changes.len().min(if is_dry { usize::MAX } else { 20 })];
    for change in shown {
        let sign = if change["change"] == "created" {
            '+'
        } else if change["change"] == "removed" {
            '-'
        } else {
            '~'
        };
        print(format_args!("{sign} {}", change["entry"].as_str().unwrap_or_default()));
        for (key, how) in change["keys"].as_object().into_iter().flatten().filter(|_| sign != '-') {
            let signed = |list: &str, sign| {
                String::from_iter(how[list].as_array().into_iter().flatten().map(|id| format!(" {sign}{id}")))
            };
            let how = match (&how["from"], &how["to"]) {
                _ if how["hidden"] == true => " (new)".into(),
                (Value::Null, Value::Null) => signed("added", '+') + &signed("removed", '-'),
                (Value::Null, to) => format!(" {to}"),
                (from, Value::Null) => format!(" {from} -> (the default)"),
                (from, to) => format!(" {from} -> {to}"),
            };
            print(format_args!("    {key}:{how}"));
        }
    }
    if let more @ 1.. = created + changed + removed - shown.len() as u64 {
        print(format_args!("... and {more} more"));
    }
    let start = if is_dry { "Dry run, so nothing was changed. It would be" } else { "Done:" };
    print(format_args!("{start} {created} created, {changed} changed, {removed} removed."));
    if keeps_others && others > 0 {
        print(format_args!("The server has {others} more that are not in the file. --prune removes them."));
    }
}
