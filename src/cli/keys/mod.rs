//! `talkburst keys`: a key server, a user's keys as a file, and the recordings that they open.

mod server;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use keys::{Identity, Key, Purpose};
use sip::body::OFF_NETWORK_KEY;

use super::radio::password;
use super::runtime;
use crate::config::base_url;
use crate::http::kms::MAX_PERIODS_AHEAD;
use crate::net::web::Web;
use crate::provisioning::{Account, KeyFile, Keys, Servers, Session};
use crate::records::sealed::Sealed;
use crate::sign_on::vault::write_secret;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Run the KMS and the group keys apart from the call server
    Serve(server::Args),
    /// Write a user's keys and profile to a file, under the passphrase in TALKBURST_KEYS_PASSPHRASE
    Export {
        file: PathBuf,
        /// For how long its identity keys hold
        #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u64).range(1..=MAX_PERIODS_AHEAD))]
        weeks: u64,
        /// Add the user to a file that exists, or bring their entry up to date
        #[arg(long)]
        add: bool,
        #[command(flatten)]
        login: Login,
    },
    /// Show whose keys a file has, and until when they hold
    List { file: PathBuf },
    /// Turn the recording of an end-to-end call into WAV
    Decrypt {
        /// From /api/v1/talkbursts/ID/sealed
        recording: PathBuf,
        /// The file to write
        #[arg(long, value_name = "FILE.wav")]
        out: PathBuf,
        /// A file of `keys export`, in place of signing on
        #[arg(long, value_name = "FILE", conflicts_with = "url", required_unless_present = "url")]
        keys: Option<PathBuf>,
        #[command(flatten)]
        login: Login,
    },
}

#[derive(clap::Args)]
pub(super) struct Login {
    /// Where to sign on, with the password in TALKBURST_PASSWORD or a token in TALKBURST_ACCESS_TOKEN
    #[arg(long, value_parser = base_url, requires = "user")]
    url: Option<String>,
    /// Whose keys
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub(super) fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Serve(args) => server::run(args)?,
        Command::Export { file, weeks, add, login } => runtime()?.block_on(export(KeyFile(file), weeks, add, login))?,
        Command::List { file } => KeyFile(file).read()?.iter().for_each(|keys| println!("{}", describe(keys))),
        Command::Decrypt { recording, out, keys, login } => {
            runtime()?.block_on(decrypt(&recording, &out, keys, login))?
        }
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) fn given_token() -> Option<String> {
    std::env::var("TALKBURST_ACCESS_TOKEN").ok().filter(|token| !token.is_empty())
}

/// With the token of the environment if there is one, or else with a password.
pub(super) async fn sign_on(
    url: &str,
    ca: Option<PathBuf>,
    user: &str,
    password: Option<String>,
) -> anyhow::Result<Session> {
    let servers = Servers::discover(Web::new(ca), url).await?;
    let token = given_token();
    let password = zeroize::Zeroizing::new(if token.is_some() {
        String::new()
    } else {
        password.map_or_else(|| password::ask(user), Ok)?
    });
    let user = user.strip_prefix("sip:").unwrap_or(user);
    let user = user.strip_suffix(&format!("@{}", servers.domain)).unwrap_or(user);
    Session::open(servers, user, &password, token).await
}

impl Login {
    async fn account(self) -> anyhow::Result<Account> {
        let (url, user) = self.url.zip(self.user).context("name the server with --url, and the user with --user")?;
        sign_on(&url, self.ca, &user, std::env::var("TALKBURST_PASSWORD").ok()).await?.collect_keys().await
    }
}

async fn export(file: KeyFile, weeks: u64, adds: bool, login: Login) -> anyhow::Result<()> {
    let path = file.0.display();
    ensure!(
        adds || !file.exists(),
        "{path} exists already, and its keys may open earlier recordings; --add keeps them"
    );
    let others = if file.exists() { file.read()? } else { Vec::new() };
    let mut account = login.account().await?;
    let uri = account.keys.identity.uri.clone();
    if let Some(earlier) = others.into_iter().find(|it| it.identity.uri == uri) {
        account.keys.absorb(earlier).with_context(|| format!("cannot add to {path}"))?;
    }
    account.fetch_identity(weeks + 1).await?;
    file.store(&account.keys)?;
    println!("Wrote the keys of {uri} and of its groups ({}) to {path}.", account.keys.groups.len());
    Ok(())
}

fn describe(keys: &Keys) -> String {
    let Identity { certificate, uri, sets } = &keys.identity;
    let end = sets.iter().map(|set| certificate.start_of(set.period + 1)).max().unwrap_or(0);
    let until = jiff::Timestamp::from_second(end).unwrap_or_default().strftime("%Y-%m-%d %H:%M UTC");
    let names = Vec::from_iter(keys.credentials().group_keys.into_keys());
    let is_listed = |name: &&str| {
        keys.off_network.iter().flat_map(|it| &it.groups).any(|it| it.uri.starts_with(&format!("sip:{name}@")))
    };
    let list =
        |names: Vec<&str>| if names.is_empty() { "none".into() } else { names.join(", ").escape_debug().to_string() };
    let on_network = list(names.iter().filter(|name| !name.ends_with(OFF_NETWORK_KEY)).map(|name| &**name).collect());
    let off_network =
        list(names.iter().filter_map(|name| name.strip_suffix(OFF_NETWORK_KEY)).filter(is_listed).collect());
    format!("{}: until {until}; end to end: {on_network}; off the network: {off_network}", uri.escape_debug())
}

async fn decrypt(path: &Path, out: &Path, file: Option<PathBuf>, login: Login) -> anyhow::Result<()> {
    let read = std::fs::read(path).map_err(Into::into).and_then(|bytes| Sealed::parse(&bytes));
    let recording = read.with_context(|| format!("cannot read {}", path.display()))?;
    let holders = match file {
        Some(file) => KeyFile(file).read()?,
        None => vec![fetch_keys(login.account().await?, &recording).await?],
    };
    let keys: Vec<Key> = match &recording.group {
        Some(group) => {
            holders.iter().filter_map(|it| it.groups.get(group)).flatten().map(|it| it.opened.key.clone()).collect()
        }
        None => {
            let tries = holders.iter().map(|it| it.identity.open(&recording.mikey(), Purpose::PrivateCall));
            match tries.reduce(Result::or).unwrap_or(Err(keys::Error::NoKeys)) {
                Ok(opened) => vec![opened.key],
                Err(cause) => bail!("a private call opens only with its callee's keys of that week: {cause}"),
            }
        }
    };
    let (wav, left_out) = recording.to_wav(&keys).with_context(|| format!("cannot decrypt {}", path.display()))?;
    write_secret(out, &wav).with_context(|| format!("cannot write {}", out.display()))?;
    println!("Wrote {}.", out.display());
    ensure!(left_out == 0, "{left_out} packets are left out, since they are damaged or under another key");
    Ok(())
}

async fn fetch_keys(mut account: Account, recording: &Sealed) -> anyhow::Result<Keys> {
    let Some(group) = &recording.group else {
        account.fetch_key_set(keys::time_of(&recording.mikey()).context("the recording is damaged")?).await?;
        return Ok(account.keys);
    };
    let current = Vec::from_iter(account.keys.groups.get(group).into_iter().flatten().map(|it| it.opened.key.clone()));
    if !matches!(recording.to_wav(&current), Ok((_, 0))) {
        for id in recording.key_ids().into_iter().take(16) {
            account.fetch_group_key(group, Some(id)).await?;
        }
    }
    Ok(account.keys)
}
