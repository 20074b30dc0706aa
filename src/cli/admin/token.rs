//! `talkburst token`: the API's tokens.

use std::process::ExitCode;

use axum::http::Method;
use rand::distr::{Alphanumeric, SampleString};
use serde_json::{Value, json};

use super::client::{self, Client};
use super::print;
use super::status::words;
use crate::admin::Right;
use crate::admin::access::ALL_RIGHTS;
use crate::cli::runtime;

/// Letters and digits, for 238 bits.
const SECRET_LENGTH: usize = 40;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    server: client::Args,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make one, and print its secret, which the server cannot show again
    Create {
        #[arg(value_parser = client::id)]
        id: String,
        /// What it may do, with commas between them
        #[arg(long, required = true, value_delimiter = ',', value_parser = [&Right::NAMES[..], &[ALL_RIGHTS]].concat())]
        rights: Vec<String>,
        /// It reaches this organization and those below [default: as far as the token in use]
        #[arg(long, value_name = "ID")]
        organization: Option<String>,
    },
    /// List them, without their secrets
    List,
    /// End one at once
    Revoke {
        #[arg(value_parser = client::id)]
        id: String,
    },
}

pub(in crate::cli) fn run(Args { action, server }: Args) -> anyhow::Result<ExitCode> {
    let (client, runtime) = (Client::new(server)?, runtime()?);
    match action {
        Action::Create { id, rights, organization } => {
            let secret = format!("tb_{}", Alphanumeric.sample_string(&mut rand::rng(), SECRET_LENGTH));
            let token = json!({ "secret": secret, "organization": organization, "rights": rights });
            runtime.block_on(client.json(Method::PUT, &format!("tokens/{id}"), token))?;
            print(secret);
        }
        Action::List => {
            for token in runtime.block_on(client.list("tokens"))? {
                let reach = token["organization"].as_str().unwrap_or("(the whole system)");
                print(format_args!("{:20} {reach:20} {}", words(&token["id"]), words(&token["rights"])));
            }
        }
        Action::Revoke { id } => {
            drop(runtime.block_on(client.json(Method::DELETE, &format!("tokens/{id}"), Value::Null))?)
        }
    }
    Ok(ExitCode::SUCCESS)
}
