//! A radio that has signed on, and has yet to collect its keys. It can make ordinary calls while a key server is down.

use anyhow::Context;
use axum::http::Method;
use keys::Identity;
use radio::{Command, Credentials, Event};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use zeroize::Zeroizing;

use super::{Account, Keys, RETRY, Servers, Tokens};
use crate::net::radio::RadioHandle;
use crate::sign_on::kms_xml;

#[derive(Clone)]
pub(crate) struct Session {
    pub servers: Servers,
    /// Whatever the profile says.
    pub insists_on_sealing: bool,
    /// How many it holds identity keys for, from the current one on.
    pub periods: u64,
    pub(super) tokens: Tokens,
    login: (String, Zeroizing<String>),
}

impl Session {
    /// With `token`, the password is not used.
    pub(crate) async fn open(
        servers: Servers,
        user: &str,
        password: &str,
        token: Option<String>,
    ) -> anyhow::Result<Self> {
        let tokens = match token {
            Some(token) => Tokens::given(token),
            None => servers.log_in(user, password).await.context("cannot sign on")?,
        };
        Ok(Self {
            servers,
            insists_on_sealing: false,
            periods: 2,
            tokens,
            login: (user.into(), password.to_owned().into()),
        })
    }

    pub(crate) async fn collect_keys(&self) -> anyhow::Result<Account> {
        let Servers { web, url: home, addresses, domain, .. } = &self.servers;
        let url = format!("{}/init", addresses.kms);
        let body = web.fetch(Method::POST, &url, Some(&self.tokens.access), Default::default()).await?;
        let uri = format!("sip:{}@{domain}", self.login.0);
        let identity = Identity { certificate: kms_xml::read_certificate(&body)?, uri, sets: Vec::new() };
        let mut account =
            Account { session: self.clone(), keys: Keys::new(identity, home.clone(), addresses.gms_uri.clone()) };
        account.fetch_identity(self.periods).await?;
        for group in account.fetch_profile().await? {
            account.fetch_group_key(&group, None).await?;
        }
        Ok(account)
    }

    /// Whether that can be down while the call server is up.
    pub(crate) fn has_key_server_apart(&self) -> bool {
        let addresses = &self.servers.addresses;
        !addresses.kms.starts_with(addresses.xcap_root.trim_end_matches("xcap"))
    }

    /// Without keys. The server refuses whatever needs them.
    pub(crate) fn credentials(&self) -> Box<Credentials> {
        let (token, seals_private_calls) = (Some(self.tokens.access.clone()), self.insists_on_sealing);
        Box::new(Credentials { token, seals_private_calls, ..Credentials::default() })
    }

    /// Keeps the token current until the key server answers. `None` once the radio has stopped.
    pub(crate) async fn await_keys(
        mut self,
        radio: &RadioHandle,
        events: &mut mpsc::Receiver<Event>,
    ) -> Option<Account> {
        loop {
            let (retry_at, mut is_refused) = (Instant::now() + RETRY, false);
            while let Ok(event) = timeout_at(retry_at, events.recv()).await {
                is_refused |= event? == Event::TokenRefused;
            }
            let is_due = is_refused || self.tokens.renew_at.is_some_and(|at| at <= retry_at.into_std());
            if is_due && self.renew().await.is_ok() {
                radio.send(Command::Provision(self.credentials()));
            }
            if let Ok(account) = self.collect_keys().await {
                radio.send(Command::Provision(account.credentials()));
                return Some(account);
            }
        }
    }

    pub(super) async fn renew(&mut self) -> anyhow::Result<()> {
        if self.tokens.renew_at.is_some() {
            self.tokens = match self.servers.refresh(&self.tokens).await {
                Ok(tokens) => tokens,
                Err(_) => self.servers.log_in(&self.login.0, &self.login.1).await?,
            };
        }
        Ok(())
    }
}
