//! A radio's side of sign-on: it fetches its tokens, documents and keys, and keeps them current.

mod key_file;
mod login;
mod session;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use axum::http::{Method, StatusCode};
use keys::{Identity, Opened, Purpose};
use radio::{Command, Credentials, Event};
use service::documents::{GROUP_KEYS, PROFILE};
use sip::body::{DocumentChange, GroupKey, OFF_NETWORK_KEY, OffNetwork, xml};
use tokio::sync::mpsc;
use tokio::task::block_in_place;

pub(crate) use key_file::KeyFile;
pub(crate) use login::{Denied, Servers, Tokens};
pub(crate) use session::Session;

use crate::http::kms::NTP_EPOCH;
use crate::net::radio::RadioHandle;
use crate::sign_on::kms_xml;
use crate::store::now;

/// Of each group. The earlier ones open what is still on its way, and cannot be brought back.
const KEPT_KEYS: usize = 16;
const RETRY: Duration = Duration::from_secs(3);
const LOOK: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub(crate) struct Held {
    pub opened: Opened,
    mikey: Vec<u8>,
}

/// One user's, with the profile that goes with them.
#[derive(Clone)]
pub(crate) struct Keys {
    pub identity: Identity,
    /// By the group's URI, the newest first.
    pub groups: BTreeMap<String, Vec<Held>>,
    pub seals_private_calls: bool,
    pub off_network: Option<Arc<OffNetwork>>,
    /// Where the user has signed on.
    pub url: String,
    gms_uri: String,
    profile: String,
}

pub(crate) struct Account {
    pub session: Session,
    pub keys: Keys,
}

impl Keys {
    fn new(identity: Identity, url: String, gms_uri: String) -> Self {
        let (groups, profile) = Default::default();
        Self { identity, groups, seals_private_calls: false, off_network: None, url, gms_uri, profile }
    }

    /// Returns the groups that can have a key for the user.
    fn set_profile(&mut self, document: &[u8]) -> anyhow::Result<Vec<String>> {
        let groups = xml::read(document, "mcptt-user-profile", |root| {
            self.seals_private_calls = xml::text(root, "end-to-end-private").as_deref() == Some("true");
            self.off_network = OffNetwork::read(root).map(Arc::new);
            let lists = xml::elements(root, "OnNetwork").flat_map(|part| xml::elements(part, "MCPTTGroupInfo"));
            Vec::from_iter(
                lists.flat_map(|list| xml::elements(list, "uri-entry")).filter_map(xml::value).map(String::from),
            )
        })?;
        self.profile = String::from_utf8_lossy(document).into();
        let off_network = self.off_network.iter().flat_map(|part| &part.groups);
        Ok(groups
            .into_iter()
            .chain(off_network.map(|it| it.uri.replacen('@', &format!("{OFF_NETWORK_KEY}@"), 1)))
            .collect())
    }

    /// Takes in the same user's earlier keys, which can open recordings.
    pub(crate) fn absorb(&mut self, earlier: Self) -> anyhow::Result<()> {
        let public = |keys: &Self| keys.identity.certificate.authentication.to_bytes();
        ensure!(public(self) == public(&earlier), "its keys of {} are from another KMS", self.identity.uri);
        for set in earlier.identity.sets {
            if self.identity.sets.iter().all(|own| own.period != set.period) {
                self.identity.sets.push(set);
            }
        }
        for (group, held) in earlier.groups {
            let own = self.groups.entry(group).or_default();
            let lacking = Vec::from_iter(
                held.into_iter().filter(|it| own.iter().all(|own| own.opened.key.id != it.opened.key.id)),
            );
            own.extend(lacking);
        }
        Ok(())
    }

    /// Those of the periods that are over stay only while a group key needs them.
    fn forget_old_sets(&mut self) {
        let Identity { certificate, sets, .. } = &mut self.identity;
        let needed = Vec::from_iter(self.groups.values().flatten().map(|held| certificate.period_at(held.opened.time)));
        let current = certificate.period_at(now() / 1000);
        sets.retain(|set| set.period + 1 >= current || needed.contains(&set.period));
    }

    /// It must be from the group server, and for this group. An earlier key does not replace a later one.
    pub(crate) fn add_group_key(&mut self, group: &str, mikey: Vec<u8>) -> anyhow::Result<()> {
        let opened =
            self.identity.open(&mikey, Purpose::Group).with_context(|| format!("the key of {group} is refused"))?;
        let is_its = opened.is_from(&self.identity.certificate, &self.gms_uri)
            && opened.group.as_deref().is_none_or(|own| own == group);
        ensure!(is_its, "the key of {group} is refused: {}", keys::Error::Misplaced);
        let held = self.groups.entry(group.into()).or_default();
        if held.iter().all(|it| it.opened.key.id != opened.key.id) {
            held.insert(held.partition_point(|it| it.opened.time > opened.time), Held { opened, mikey });
        }
        Ok(())
    }

    pub(crate) fn follow(&mut self, changes: Vec<DocumentChange>) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        for DocumentChange { path, key, .. } in changes {
            let (group, held) = (path.rsplit('/').next().unwrap_or_default(), &mut self.groups);
            match key {
                Some(key) if held.get(group).is_some_and(|held| held.iter().any(|it| it.opened.key.id == key.id)) => {}
                Some(key) => outcome = block_in_place(|| self.add_group_key(group, key.mikey)).and(outcome),
                None if path.starts_with(GROUP_KEYS) => drop(held.remove(group)),
                None => {}
            }
        }
        self.groups.values_mut().for_each(|held| held.truncate(KEPT_KEYS));
        outcome
    }

    /// Without a token, and without protection of XML.
    pub(crate) fn credentials(&self) -> Credentials {
        let name =
            |uri: &str| sip::syntax::Uri::parse(uri).map(|uri| uri.user().into_owned()).unwrap_or_default().into();
        Credentials {
            identity: Some(Arc::new(self.identity.clone())),
            time: now() / 1000,
            seals_private_calls: self.seals_private_calls,
            group_keys: self
                .groups
                .iter()
                .map(|(uri, held)| (name(uri), held.iter().map(|it| it.opened.key.clone()).collect()))
                .collect(),
            off_network: self.off_network.clone(),
            ..Credentials::default()
        }
    }
}

impl Account {
    pub(crate) fn credentials(&self) -> Box<Credentials> {
        let (token, seals_private_calls) = (
            Some(self.session.tokens.access.clone()),
            self.session.insists_on_sealing || self.keys.seals_private_calls,
        );
        Box::new(Credentials {
            token,
            protects_xml: self.session.servers.protects_xml,
            seals_private_calls,
            ..self.keys.credentials()
        })
    }

    /// Those that it lacks, for so many periods from now on.
    pub(crate) async fn fetch_identity(&mut self, periods: u64) -> anyhow::Result<()> {
        for ahead in 0..periods {
            self.fetch_key_set(now() / 1000 + (ahead * self.keys.identity.certificate.period) as i64).await?;
        }
        Ok(())
    }

    pub(crate) async fn fetch_key_set(&mut self, time: i64) -> anyhow::Result<()> {
        let identity = &mut self.keys.identity;
        if identity.set_at(time).is_err() {
            let uri = String::from_iter(form_urlencoded::byte_serialize(identity.uri.as_bytes()));
            let url = format!(
                "{}/keyprov/{uri}/{:08x}00000000",
                self.session.servers.addresses.kms,
                (time + NTP_EPOCH) as u32
            );
            let body = self
                .session
                .servers
                .web
                .fetch(Method::POST, &url, Some(&self.session.tokens.access), Default::default())
                .await?;
            let given = block_in_place(|| kms_xml::read_identity(identity.certificate.clone(), &body))?;
            ensure!(given.uri == identity.uri, "the KMS has sent another user's keys");
            identity.sets.extend(given.sets);
        }
        Ok(())
    }

    /// A group that is not encrypted end to end has none. `past` names an earlier one.
    pub(crate) async fn fetch_group_key(&mut self, group: &str, past: Option<u32>) -> anyhow::Result<()> {
        let query = past.map(|id| format!("?key={id}")).unwrap_or_default();
        let url = format!("{}/{GROUP_KEYS}/global/byGroupID/{group}{query}", self.session.servers.addresses.xcap_root);
        let answer = self
            .session
            .servers
            .web
            .send(Method::GET, &url, Some(&self.session.tokens.access), Default::default())
            .await?;
        if answer.status() == StatusCode::NOT_FOUND {
            return Ok(());
        }
        let problem =
            || serde_json::from_slice::<serde_json::Value>(answer.body()).unwrap_or_default()["detail"].to_string();
        ensure!(answer.status().is_success(), "cannot get the key of {group}: {}", problem());
        let key = xml::read(answer.body(), "group", GroupKey::read)?.context("a key document has no key")?;
        block_in_place(|| self.keys.add_group_key(group, key.mikey))
    }

    async fn fetch_profile(&mut self) -> anyhow::Result<Vec<String>> {
        let url = format!(
            "{}/{PROFILE}/users/{}/mcptt-user-profile-0.xml",
            self.session.servers.addresses.xcap_root, self.keys.identity.uri
        );
        let body = self.session.servers.web.get(&url, Some(&self.session.tokens.access)).await?;
        self.keys.set_profile(&body)
    }

    /// Takes the radio's `TokenRefused` and `Documents`, and returns once the user is turned away for good.
    pub(crate) async fn keep_current(
        mut self,
        radio: RadioHandle,
        mut events: mpsc::Receiver<Event>,
        keep: impl Fn(&Keys) -> anyhow::Result<()>,
        report: impl Fn(String),
    ) -> Option<Denied> {
        let mut pause_until = Instant::now();
        loop {
            let due = self.session.tokens.renew_at.unwrap_or(Instant::now() + LOOK).max(pause_until);
            let outcome = match tokio::time::timeout_at(due.into(), events.recv()).await {
                Ok(None) => return None,
                Ok(Some(Event::Documents(changes))) => self.follow(changes).await,
                Ok(Some(_)) if self.session.tokens.renew_at.is_none() => {
                    return Some(Denied("the access token is refused".into()));
                }
                Ok(Some(_)) if Instant::now() < pause_until => continue,
                Ok(Some(_)) | Err(_) => self.renew().await,
            };
            radio.send(Command::Provision(self.credentials()));
            match outcome.and(keep(&self.keys)).map_err(|error| error.downcast::<Denied>()) {
                Ok(()) => {}
                Err(Ok(denied)) if !denied.0.ends_with("suspended") => return Some(denied),
                Err(Ok(_)) => pause_until = Instant::now() + RETRY,
                Err(Err(error)) => {
                    pause_until = Instant::now() + RETRY;
                    report(format!("{error:#}"));
                }
            }
        }
    }

    async fn renew(&mut self) -> anyhow::Result<()> {
        self.session.renew().await?;
        self.keys.forget_old_sets();
        self.fetch_identity(self.session.periods).await
    }

    async fn follow(&mut self, changes: Vec<DocumentChange>) -> anyhow::Result<()> {
        let has_new_profile = changes.iter().any(|change| change.path.starts_with(PROFILE));
        let outcome = self.keys.follow(changes);
        if has_new_profile {
            self.fetch_profile().await?;
        }
        outcome
    }
}
