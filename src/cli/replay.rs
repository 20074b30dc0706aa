//! `talkburst replay`: checks a capture against this version of the server.

use std::io::{Write, stdout};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use crate::{config, replay};

/// As with `diff`, 1 means a difference.
const UNUSABLE: u8 = 2;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A pcap or pcapng file
    file: PathBuf,
    /// The server's configuration file, which a capture that Talkburst wrote does not need
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The server's SIP address in the capture [default: those that it listens on]
    #[arg(long, value_name = "IP:PORT")]
    server: Option<SocketAddr>,
}

pub(super) fn run(Args { file, config, server }: Args) -> ExitCode {
    let config = config.map(|path| config::load(&path).map_err(config::Problems::into_error)).transpose();
    let outcome = config.and_then(|config| {
        replay::replay(&file, config, server).with_context(|| format!("cannot replay {}", file.display()))
    });
    match outcome {
        Ok(verdict) => {
            let _ = stdout().write_all(verdict.report.as_bytes());
            ExitCode::from(u8::from(!verdict.is_same))
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(UNUSABLE)
        }
    }
}
