//! `talkburst validate`: checks a configuration and its fleet offline.

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::{self, Config};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    // The exit status is the verdict, even if a reader such as `head` stops early.
    Ok(match config::load(&args.config) {
        Ok(config) => {
            let _ = write!(stdout(), "{} is valid\n{}", args.config.display(), summary(&config));
            ExitCode::SUCCESS
        }
        Err(problems) => {
            let _ = stderr().write_all(format!("{problems}\n").as_bytes());
            ExitCode::FAILURE
        }
    })
}

fn summary(config: &Config) -> String {
    let (fleet, ports) = (&config.fleet, &config.media.ports);
    let advertised = |bind, advertise| {
        if bind == advertise { String::new() } else { format!(", advertised as {advertise}") }
    };
    let mut lines = vec![
        format!("  domain  {}", config.service.domain),
        format!(
            "  fleet   {}, {}, {}, {}",
            count(fleet.users.len(), "user"),
            count(fleet.groups.fixed.len(), "group"),
            count(fleet.roles.len(), "role"),
            count(fleet.organizations.len(), "organization"),
        ),
    ];
    lines.extend(config.sip.listen.iter().map(|it| {
        let advertised = advertised(it.address.ip(), it.advertise);
        format!("  sip     {}://{}{advertised}", it.transport.name(), it.address)
    }));
    lines.extend(config.media.addresses.iter().map(|it| {
        let advertised = advertised(it.bind, it.advertise);
        format!("  media   {} ports {}-{}{advertised}", it.bind, ports.start(), ports.end())
    }));
    lines.extend(config.ims.cores.iter().map(|core| {
        let port = core.port.map(|port| format!(" port {port}")).unwrap_or_default();
        format!("  core    {}{port} over {}", core.host, core.transport.name())
    }));
    lines.push(format!(
        "  http    {}{}",
        config.http.listen,
        if config.http.tls.is_some() { ", with TLS" } else { "" }
    ));
    lines.push(match config.operations.database {
        Some(_) => "  storage PostgreSQL".into(),
        None => format!("  storage SQLite in {}", config.data_dir.display()),
    });
    lines.extend(config::warnings(config).iter().map(|it| format!("warning: {it}")));
    lines.join("\n") + "\n"
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
