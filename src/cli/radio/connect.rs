//! Starts the radio: on its server, on its links, or both.

use std::time::Duration;

use anyhow::{Context, ensure};
use radio::{Command, Event, Profile};
use sip::body::Restraint;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::inbox::{Input, Poster};
use super::sign_on::{self, Keeper, Source, Store};
use super::uplink::{self, Server};
use super::{Args, PATIENCE, password};
use crate::net::links::{self, NetworkSide};
use crate::net::radio::{self as driver, RadioHandle};
use crate::provisioning::{Denied, Keys};

/// How many calls the radio takes at once.
const LINES: usize = 8;
/// Between two tries at a server that is out of reach.
const RETRY: Duration = Duration::from_secs(2);
const ADVICE: &str = "that needs `off_network = true` in a group, and the right off-network";

pub(super) struct Plan {
    pub profile: Profile,
    args: Args,
    store: Store,
    start: Start,
}

enum Start {
    SignedOn(Server, Option<Source>),
    /// It has what it needs to talk, and does not wait for its server.
    OffNetwork(Box<Keys>),
}

impl Plan {
    pub(super) async fn make(args: &Args) -> anyhow::Result<Self> {
        let (mut args, mut profile) = (args.clone(), args.profile()?);
        let (store, stored) = Store::open(&args, &mut profile)?;
        let start = match stored {
            Some(keys) if keys.off_network.is_some() && !args.links.is_empty() => {
                profile.credentials = Some(sign_on::filed(&keys, args.end_to_end));
                if args.url.is_some() && args.password.is_none() && crate::cli::keys::given_token().is_none() {
                    args.password = Some(password::ask(&profile.user)?);
                }
                Start::OffNetwork(keys.into())
            }
            stored => {
                ensure!(args.has_server(), "the key file has no group for use off the network; {ADVICE}");
                let (server, source) = sign_on::prepare(&args, &store, stored, &mut profile).await?;
                Start::SignedOn(server, source)
            }
        };
        Ok(Self { profile, args, store, start })
    }

    pub(super) fn title(&self) -> String {
        let place = match (&self.start, &self.args.server, &self.args.url) {
            (Start::SignedOn(server, _), ..) | (_, Some(server), _) => format!("on {server}"),
            (.., Some(url)) => format!("on {url}"),
            _ => "with no server".into(),
        };
        format!("{}@{} {place}", self.profile.user, self.profile.domain)
    }

    pub(super) async fn start(self, poster: Poster) -> anyhow::Result<RadioHandle> {
        let Self { mut profile, args, store, start } = self;
        let listener = poster.clone();
        let way = Way { args, store, poster, links: None };
        if let Start::SignedOn(server, _) = &start {
            way.resolve(server)?;
        }
        if !profile.anonymous && way.args.url.is_none() && way.args.has_server() {
            profile.password = way.args.password.clone().map_or_else(|| password::ask(&profile.user), Ok)?;
        }
        if profile.watches_server {
            check_profile(&way.args, &profile)?.into_iter().for_each(|cause| listener.post_now(Input::Mistake(cause)));
        }
        let spawn = || {
            let on_event = move |event| listener.post_now(Input::Radio(event));
            links::spawn(&way.args.links, way.args.relay, profile.clone(), on_event)
        };
        let way = Way { links: profile.watches_server.then(spawn).transpose()?, ..way };
        match (start, way.links.clone()) {
            (Start::SignedOn(server, source), _) => way.connect(profile, &server, source).await,
            (Start::OffNetwork(keys), links) => {
                let (radio, _) = links.context("the radio has no link")?;
                tokio::spawn(way.seek(profile, *keys));
                Ok(radio)
            }
        }
    }
}

/// Returns a warning, if the radio cannot do off the network what it is asked to.
fn check_profile(args: &Args, profile: &Profile) -> anyhow::Result<Option<String>> {
    let Some(plan) = profile.credentials.as_ref().and_then(|it| it.off_network.as_ref()) else {
        return Ok(Some(format!("the user has no group for use off the network; {ADVICE}")));
    };
    let own = Vec::from_iter(plan.groups.iter().map(|group| profile.name(&group.uri).to_string()));
    for group in profile.groups.iter().filter(|_| !args.has_server()) {
        ensure!(
            own.contains(group),
            "{group} needs a server; the groups for use off the network are {}",
            own.join(", ")
        );
    }
    let is_idle = args.relay && plan.groups.iter().all(|group| !group.terms.allow("relay"));
    Ok(is_idle.then(|| "--relay needs the right relay".into()))
}

struct Way {
    args: Args,
    store: Store,
    poster: Poster,
    links: Option<(RadioHandle, NetworkSide)>,
}

impl Way {
    fn resolve(&self, server: &Server) -> anyhow::Result<driver::Uplink> {
        let Args { ca, url, bind, .. } = &self.args;
        let ca = ca.as_deref().filter(|_| url.is_none() || server.to_string().starts_with("tls"));
        let uplink = uplink::resolve(server, ca, *bind)?;
        ensure!(
            uplink.is_confidential() || url.is_none(),
            "others could read the token on its way to {server}; the server needs a tls:// listener"
        );
        Ok(uplink)
    }

    /// Returns the handle that takes the user's commands.
    async fn connect(&self, profile: Profile, server: &Server, source: Option<Source>) -> anyhow::Result<RadioHandle> {
        let uplink = tokio::task::block_in_place(|| self.resolve(server))?;
        let ((news, events), credentials) = (mpsc::channel(1024), profile.credentials.clone());
        let (poster, side) = (self.poster.clone(), self.links.as_ref().map(|(_, side)| side.clone()));
        // Only where nobody could have forged the order.
        let wiped =
            uplink.is_confidential().then(|| (self.store.clone(), format!("sip:{}@{}", profile.user, profile.domain)));
        let on_event = move |event: Event| {
            let wiped = wiped.as_ref().filter(|_| event == Event::Restrained(Restraint::Wiped));
            if let Some(Err(error)) = wiped.map(|(store, uri)| store.wipe(uri)) {
                poster.post_now(Input::Mistake(format!("cannot wipe the key file: {error}")));
            }
            if let Event::Documents(_) | Event::TokenRefused = event {
                let _ = news.try_send(event.clone());
            }
            match &side {
                Some(side) => side.tell(event),
                None => poster.post_now(Input::Radio(event)),
            }
        };
        let lines = LINES + usize::from(profile.pre_established);
        let connected = timeout(PATIENCE, driver::spawn(uplink, profile, lines, on_event)).await;
        let mut radio = connected.with_context(|| format!("cannot reach {server}"))?.map_err(uplink::explain)?;
        if let Some((outer, side)) = &self.links {
            side.attach(std::mem::replace(&mut radio, outer.clone()));
            credentials.into_iter().for_each(|credentials| outer.send(Command::Provision(credentials)));
        }
        let (store, poster) = (self.store.clone(), self.poster.clone());
        let keeper = Keeper { store, insists_on_sealing: self.args.end_to_end, radio: radio.clone(), events, poster };
        if let Some(source) = source {
            tokio::spawn(keeper.run(source));
        }
        Ok(radio)
    }

    /// Tries until the server answers, and tells of each new cause of failure.
    async fn seek(self, profile: Profile, keys: Keys) {
        let (tell, mut told) = (|cause| self.poster.post_now(Input::Mistake(cause)), String::new());
        if !sign_on::has_current(&keys) {
            tell(
                "the stored identity keys have expired: off the network, private calls and locations need new ones"
                    .into(),
            );
        }
        let give_up_waiting = || self.links.iter().for_each(|(_, side)| side.tell(Event::ServerLost));
        if !self.args.has_server() {
            return give_up_waiting();
        }
        loop {
            let attempt = async {
                let mut profile = profile.clone();
                let (server, source) =
                    sign_on::prepare(&self.args, &self.store, Some(keys.clone()), &mut profile).await?;
                self.connect(profile, &server, source).await
            };
            let Err(error) = attempt.await else { return };
            let cause = format!("{error:#}");
            if error.downcast_ref::<Denied>().is_some() {
                return self.poster.post_now(Input::Failure(cause));
            } else if std::mem::replace(&mut told, cause.clone()) != cause {
                tell(cause);
            }
            give_up_waiting();
            sleep(RETRY).await;
        }
    }
}
