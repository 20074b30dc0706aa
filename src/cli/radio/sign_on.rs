//! Turns `--url` and `--keys` into the radio's credentials, and keeps them current.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, anyhow, ensure};
use radio::{Command, Credentials, Event, Profile};
use sip::body::Restraint;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::Args;
use super::inbox::{Input, Poster};
use super::uplink::Server;
use crate::net::radio::RadioHandle;
use crate::provisioning::{Account, Denied, KeyFile, Keys, Session};
use crate::store::now;

const DEFAULT_SERVER: &str = "udp://127.0.0.1:5060";
/// This week and four more, for a radio that may not see its server for long.
const STORED_PERIODS: u64 = 5;

pub(super) enum Source {
    Account(Box<Account>),
    /// With the reason why it has no keys yet.
    Keyless(Box<Session>, String),
    File(Box<Keys>),
}

/// The file of `--keys`.
#[derive(Clone, Default)]
pub(super) struct Store {
    /// It is taken when it is wiped.
    file: Arc<Mutex<Option<KeyFile>>>,
    is_kept_current: bool,
}

impl Store {
    /// With the user's entry, whose domain the profile gets. Only with `--url` can that be absent.
    pub(super) fn open(args: &Args, profile: &mut Profile) -> anyhow::Result<(Self, Option<Keys>)> {
        let Some(file) = args.keys.clone().map(KeyFile) else { return Ok(Default::default()) };
        let (path, uri) = (file.0.display(), format!("sip:{}@{}", profile.user, profile.domain));
        let mut all = if args.url.is_none() || file.exists() { file.read()? } else { Vec::new() };
        let own = format!("sip:{}@", profile.user);
        let namesakes = Vec::from_iter((0..all.len()).filter(|&at| all[at].identity.uri.starts_with(&own)));
        let is_from_url = |at: &usize| args.url.as_ref() == Some(&all[*at].url);
        let is_open = namesakes.len() == 1 && args.url.is_none() && !args.names_domain();
        let named = |at: &usize| is_open || all[*at].identity.uri == uri;
        let place = namesakes.iter().copied().find(is_from_url).or(namesakes.iter().copied().find(named));
        if let Some(domain) = place.and_then(|at| all[at].identity.uri.strip_prefix(&own)) {
            args.move_to(profile, domain);
        }
        let own = place.map(|place| all.swap_remove(place));
        if args.url.is_none() {
            let others = Vec::from_iter(all.iter().map(|keys| &*keys.identity.uri)).join(" and ");
            let own = own.as_ref().with_context(|| format!("{path} has no keys of {uri}, only of {others}"))?;
            // A group's key does not expire, so a crew can talk on.
            ensure!(has_current(own) || !args.links.is_empty(), "the keys in {path} have expired; export them again");
        }
        let is_kept_current = args.url.is_some() || !args.links.is_empty();
        Ok((Self { file: Arc::new(Mutex::new(Some(file))), is_kept_current }, own))
    }

    pub(super) fn wipe(&self, uri: &str) -> anyhow::Result<()> {
        self.file.lock().unwrap_or_else(PoisonError::into_inner).take().map_or(Ok(()), |file| file.wipe(uri))
    }

    fn keep(&self, keys: &Keys) -> anyhow::Result<()> {
        let file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.as_ref().filter(|_| self.is_kept_current).map_or(Ok(()), |file| block_in_place(|| file.store(keys)))
    }
}

pub(super) fn has_current(keys: &Keys) -> bool {
    keys.identity.set_at(now() / 1000).is_ok()
}

pub(super) fn filed(keys: &Keys, insists_on_sealing: bool) -> Box<Credentials> {
    let seals_private_calls = insists_on_sealing || keys.seals_private_calls;
    Box::new(Credentials { protects_xml: true, seals_private_calls, ..keys.credentials() })
}

/// Completes the profile, and gives the SIP server.
pub(super) async fn prepare(
    args: &Args,
    store: &Store,
    stored: Option<Keys>,
    profile: &mut Profile,
) -> anyhow::Result<(Server, Option<Source>)> {
    let server = |default: &str| {
        args.server.clone().map_or_else(|| default.parse().map_err(|error| anyhow!("{default:?}: {error}")), Ok)
    };
    let Some(url) = &args.url else {
        profile.credentials = stored.as_ref().map(|keys| filed(keys, args.end_to_end));
        return Ok((server(DEFAULT_SERVER)?, stored.map(|keys| Source::File(keys.into()))));
    };
    let session = crate::cli::keys::sign_on(url, args.ca.clone(), &profile.user, args.password.clone()).await;
    let denial = session.as_ref().err().and_then(|error| error.downcast_ref::<Denied>());
    if let Some(keys) = stored.filter(|_| denial.is_some_and(|denied| denied.0.ends_with(Restraint::Wiped.name()))) {
        store.wipe(&keys.identity.uri).context("cannot wipe the key file")?;
    }
    let mut session = session?;
    session.insists_on_sealing = args.end_to_end;
    if args.keys.is_some() {
        session.periods = STORED_PERIODS;
    }
    (profile.domain, profile.service_uri) = (session.servers.domain.clone(), session.servers.service_uri.clone());
    // Where HTTP is plain, it is on this machine, and no certificate need have been given.
    let ranking = if url.starts_with("https") { ["tls", "tcp", "udp"] } else { ["tcp", "udp", "tls"] };
    let best =
        ranking.iter().find_map(|transport| session.servers.addresses.sip.iter().find(|it| it.starts_with(transport)));
    let server = server(best.map_or(DEFAULT_SERVER, String::as_str))?;
    let (credentials, source) = match session.collect_keys().await {
        Ok(account) => {
            store.keep(&account.keys)?;
            (account.credentials(), Source::Account(account.into()))
        }
        Err(error) if session.has_key_server_apart() => {
            (session.credentials(), Source::Keyless(session.into(), format!("{error:#}")))
        }
        Err(error) => return Err(error),
    };
    profile.credentials = Some(credentials);
    Ok((server, Some(source)))
}

/// What keeps a radio's credentials current.
pub(super) struct Keeper {
    pub store: Store,
    pub insists_on_sealing: bool,
    pub radio: RadioHandle,
    pub events: mpsc::Receiver<Event>,
    pub poster: Poster,
}

impl Keeper {
    pub(super) async fn run(mut self, source: Source) {
        let account = match source {
            Source::Account(account) => *account,
            Source::Keyless(session, cause) => {
                self.poster
                    .post_now(Input::Mistake(format!("no end-to-end calls until the key server answers: {cause}")));
                let Some(account) = session.await_keys(&self.radio, &mut self.events).await else { return };
                account
            }
            Source::File(keys) => return self.follow_group_keys(*keys).await,
        };
        let Self { store, radio, events, poster, .. } = self;
        let report = |cause| poster.post_now(Input::Mistake(cause));
        if let Some(denied) = account.keep_current(radio, events, |keys| store.keep(keys), report).await {
            poster.post_now(Input::Failure(format!("cannot sign on: {denied}")));
        }
    }

    async fn follow_group_keys(mut self, mut keys: Keys) {
        while let Some(event) = self.events.recv().await {
            let Event::Documents(changes) = event else { continue };
            let outcome = keys.follow(changes);
            self.radio.send(Command::Provision(filed(&keys, self.insists_on_sealing)));
            if let Err(error) = outcome.and(self.store.keep(&keys)) {
                self.poster.post_now(Input::Mistake(format!("{error:#}")));
            }
        }
    }
}
