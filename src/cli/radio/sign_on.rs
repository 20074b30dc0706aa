//! Turns `--url` or `--keys` into the radio's credentials, and keeps them current.

use anyhow::{Context, anyhow, ensure};
use radio::{Command, Credentials, Event, Profile};
use sip::body::Restraint;
use tokio::sync::mpsc;

use super::Args;
use super::inbox::{Input, Poster};
use super::uplink::Server;
use crate::net::radio::RadioHandle;
use crate::provisioning::{Account, Keys, Session, key_file};

const DEFAULT_SERVER: &str = "udp://127.0.0.1:5060";

pub(super) enum Source {
    Account(Box<Account>),
    /// With the reason why it has no keys yet.
    Keyless(Box<Session>, String),
    File(Box<Keys>),
}

fn filed(keys: &Keys) -> Box<Credentials> {
    Box::new(Credentials { protects_xml: true, ..keys.credentials() })
}

/// Completes the profile, and gives the SIP server.
pub(super) async fn prepare(args: &Args, profile: &mut Profile) -> anyhow::Result<(Server, Option<Source>)> {
    let server = |default: &str| {
        args.server.clone().map_or_else(|| default.parse().map_err(|error| anyhow!("{default:?}: {error}")), Ok)
    };
    if let Some(path) = &args.keys {
        let mut keys = key_file::read(path)?;
        ensure!(
            keys.identity.uri == format!("sip:{}@{}", profile.user, profile.domain),
            "{} has the keys of {}",
            path.display(),
            keys.identity.uri
        );
        keys.identity
            .set_at(crate::store::now() / 1000)
            .ok()
            .with_context(|| format!("the keys in {} have expired; export them again", path.display()))?;
        keys.seals_private_calls |= args.end_to_end;
        profile.credentials = Some(filed(&keys));
        return Ok((server(DEFAULT_SERVER)?, Some(Source::File(keys.into()))));
    }
    let Some(url) = &args.url else {
        ensure!(!args.end_to_end, "--end-to-end needs --url or --keys");
        return Ok((server(DEFAULT_SERVER)?, None));
    };
    let mut session = crate::cli::keys::sign_on(url, args.ca.clone(), &profile.user, args.password.clone()).await?;
    session.insists_on_sealing = args.end_to_end;
    (profile.domain, profile.service_uri) = (session.servers.domain.clone(), session.servers.service_uri.clone());
    // Where HTTP is plain, it is on this machine, and no certificate need have been given.
    let ranking = if url.starts_with("https") { ["tls", "tcp", "udp"] } else { ["tcp", "udp", "tls"] };
    let best =
        ranking.iter().find_map(|transport| session.servers.addresses.sip.iter().find(|it| it.starts_with(transport)));
    let server = server(best.map_or(DEFAULT_SERVER, String::as_str))?;
    let (credentials, source) = match session.collect_keys().await {
        Ok(account) => (account.credentials(), Source::Account(account.into())),
        Err(error) if session.has_key_server_apart() => {
            (session.credentials(), Source::Keyless(session.into(), format!("{error:#}")))
        }
        Err(error) => return Err(error),
    };
    profile.credentials = Some(credentials);
    Ok((server, Some(source)))
}

pub(super) fn keep_current(source: Source, radio: RadioHandle, mut events: mpsc::Receiver<Event>, poster: Poster) {
    tokio::spawn(async move {
        let account = match source {
            Source::Account(account) => *account,
            Source::Keyless(session, cause) => {
                poster.post_now(Input::Mistake(format!("no end-to-end calls until the key server answers: {cause}")));
                let Some(account) = session.await_keys(&radio, &mut events).await else { return };
                account
            }
            Source::File(keys) => return follow_group_keys(*keys, radio, events, poster).await,
        };
        let reporter = poster.clone();
        if let Some(denied) =
            account.keep_current(radio, events, move |cause| reporter.post_now(Input::Mistake(cause))).await
        {
            poster.post_now(Input::Failure(format!("cannot sign on: {denied}")));
        }
    });
}

async fn follow_group_keys(mut keys: Keys, radio: RadioHandle, mut events: mpsc::Receiver<Event>, poster: Poster) {
    while let Some(event) = events.recv().await {
        let Event::Documents(changes) = event else { continue };
        if let Err(error) = keys.follow(changes) {
            poster.post_now(Input::Mistake(format!("{error:#}")));
        }
        radio.send(Command::Provision(filed(&keys)));
    }
}

/// The caller names the file only if nobody could have forged the order.
pub(super) fn wipe_if_ordered(event: &Event, file: Option<&std::path::Path>, poster: &Poster) {
    if let Some(Err(error)) = file.filter(|_| *event == Event::Restrained(Restraint::Wiped)).map(key_file::wipe) {
        poster.post_now(Input::Mistake(format!("cannot wipe the key file: {error}")));
    }
}
