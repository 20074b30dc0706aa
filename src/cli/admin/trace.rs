//! `talkburst trace`: has a running server log one user's SIP.

use std::process::ExitCode;

use axum::http::Method;
use serde_json::{Value, json};

use super::client::{self, Client};
use super::print;
use crate::cli::runtime;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    #[arg(value_parser = client::id)]
    user: String,
    /// For how long
    #[arg(long, value_name = "N", default_value_t = 600)]
    seconds: u32,
    /// End the trace now
    #[arg(long, conflicts_with = "seconds")]
    off: bool,
    #[command(flatten)]
    server: client::Args,
}

pub(in crate::cli) fn run(Args { user, seconds, off, server }: Args) -> anyhow::Result<ExitCode> {
    let (method, body) = if off { (Method::DELETE, Value::Null) } else { (Method::PUT, json!({ "seconds": seconds })) };
    runtime()?.block_on(Client::new(server)?.json(method, &format!("traces/{user}"), body))?;
    print(if off {
        format!("The trace of {user} has ended.")
    } else {
        format!("The server's log shows the SIP of {user} for {seconds} s.")
    });
    Ok(ExitCode::SUCCESS)
}
