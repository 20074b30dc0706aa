//! `talkburst status`: what a running server is doing.

use std::process::ExitCode;

use axum::http::Method;
use serde_json::Value;

use super::client::{self, Client};
use super::print;
use crate::cli::runtime;

/// Of calls, alerts and emergencies. The API has them all.
const LISTED: usize = 20;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: client::Args,
}

/// It fails for a server that is stopping, or has lost its storage.
pub(in crate::cli) fn run(Args { json, server }: Args) -> anyhow::Result<ExitCode> {
    let client = Client::new(server)?;
    runtime()?.block_on(async {
        let status = client.json(Method::GET, "status", Value::Null).await?;
        let is_well = status["ready"] == true && status["storage_up"] == true;
        if json {
            print(status);
        } else {
            summarize(&status);
            for (list, label) in [("emergencies", "EMERGENCY"), ("alerts", "ALERT"), ("calls", "call")] {
                let page = client.json(Method::GET, &format!("{list}?limit={LISTED}"), Value::Null).await?;
                page["items"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .for_each(|item| print(format_args!("  {label:10}{}", describe(item))));
            }
        }
        Ok(if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    })
}

fn summarize(status: &Value) {
    let [version, domain, storage] = ["version", "domain", "storage"].map(|name| words(&status[name]));
    let (state, seconds) =
        (if status["ready"] == true { "ready" } else { "stopping" }, status["uptime_seconds"].as_u64().unwrap_or(0));
    print(format_args!(
        "Talkburst {version} for {domain} is {state}, and up for {}h {}m {}s",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    ));
    print(format_args!("  storage   {storage}{}", if status["storage_up"] == true { "" } else { ", FAILING" }));
    let counts = |names: &[&str]| {
        Vec::from_iter(
            names.iter().filter(|&name| !status[name].is_null()).map(|&name| format!("{name} {}", status[name])),
        )
        .join(", ")
    };
    print(format_args!("  fleet     {}", counts(&["users", "groups"])));
    print(format_args!("  live      {}", counts(&["radios", "calls", "talkers", "alerts", "emergencies"])));
    if let Some(nodes) = status["cluster"]["nodes"].as_array() {
        let nats = if status["cluster"]["nats_up"] == true { "up" } else { "FAILING" };
        print(format_args!("  cluster   this is node {}, NATS {nats}", status["cluster"]["node"]));
        for node in nodes {
            print(format_args!(
                "  node {:<5}{}, groups {}",
                node["node"].to_string(),
                words(&node["state"]),
                node["groups"]
            ));
        }
    }
    for peer in status["peers"].as_array().into_iter().flatten() {
        let [kind, name, address, problem] = ["kind", "name", "address", "problem"].map(|field| words(&peer[field]));
        let state = if peer["up"] == true { "up".into() } else { format!("DOWN {problem}") };
        print(format_args!("  peer      {name} ({kind}) at {address}: {state}"));
    }
    status["conflicts"]
        .as_array()
        .into_iter()
        .flatten()
        .for_each(|conflict| print(format_args!("  conflict  {}", words(conflict))));
}

fn describe(item: &Value) -> String {
    let labelled = [
        ("", "urgency"),
        ("by ", "user"),
        ("by ", "declared_by"),
        ("from ", "caller"),
        ("legs: ", "legs"),
        ("talking: ", "talkers"),
    ];
    let parts =
        labelled.into_iter().map(|(label, name)| (label, words(&item[name]))).filter(|(_, text)| !text.is_empty());
    let parts = Vec::from_iter(parts.map(|(label, text)| format!("{label}{text}")));
    format!("{}: {}", item["group"].as_str().unwrap_or("private"), parts.join(", "))
}

pub(super) fn words(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(words)).join(" "),
        other => other.to_string(),
    }
}
