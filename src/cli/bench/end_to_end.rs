//! The big call under a group key, and then a change of that key while one member talks.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use axum::http::Method;
use floor::Urgency;
use radio::{Command, Credentials, Event};
use serde_json::{Value, json};
use service::documents::GROUP_KEYS;

use super::fleet::{Fleet, group, user};
use super::report::{merge, spread};
use super::stage::{Burst, Happening, Stage};
use super::target::Target;
use super::{Workload, big_call};
use crate::net::web::Web;
use crate::provisioning::{Account, Servers, Session};

const FRAMES: u32 = 100;
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
#[group(id = "end-to-end")]
pub(super) struct Args {
    #[command(flatten)]
    call: big_call::Args,
}

/// Every member gets a message of its own. One pairing each would be the generator's bottleneck, so only radio 0 opens its
/// message, and each of the others takes the key from there once its own has come.
struct Members {
    account: Account,
    credentials: Vec<Credentials>,
    opening: Duration,
}

impl Members {
    /// Returns when the last member had its message.
    fn follow(&mut self, stage: &mut Stage, burst: &Burst) -> anyhow::Result<Instant> {
        let (mut told, mut count, mut keys, start) = (Vec::new(), 0, None, Instant::now());
        let known = self.account.credentials().group_keys[&group(0)][0].id;
        while count < self.credentials.len() {
            match stage
                .next(start + PATIENCE)?
                .with_context(|| format!("only {count} radios have been sent the key"))?
            {
                Happening::Spoke(_) => stage.press(Instant::now(), burst.clone())?,
                Happening::Radio(radio, Event::Documents(changes)) => {
                    let Some(key) = changes.into_iter().find_map(|it| it.key).filter(|key| key.id != known) else {
                        continue;
                    };
                    if radio == 0 {
                        let (uri, began) =
                            (format!("sip:{}@{}", group(0), self.account.session.servers.domain), Instant::now());
                        self.account.keys.add_group_key(&uri, key.mikey)?;
                        (self.opening, keys) = (began.elapsed(), Some(self.account.credentials().group_keys));
                    }
                    told.push(radio);
                    count += 1;
                    for radio in told.drain(..if keys.is_some() { told.len() } else { 0 }) {
                        let credentials = Credentials {
                            group_keys: keys.clone().unwrap_or_default(),
                            ..self.credentials[radio].clone()
                        };
                        stage.swarm.command(radio, Command::Provision(Box::new(credentials)))?;
                    }
                }
                _ => {}
            }
        }
        Ok(Instant::now())
    }
}

impl Workload for Args {
    fn fleet(&self) -> Fleet {
        Fleet { is_sealed: true, ..self.call.fleet() }
    }

    fn run(&self, stage: &mut Stage, target: &Target) -> anyhow::Result<Value> {
        let url = target.own_url().context("this work starts a server of its own, and cannot have --server")?;
        ensure!(!self.call.pre_established, "an end-to-end call does not run over a pre-established session");
        let (runtime, size) = (crate::cli::runtime()?, self.fleet().groups[0].len());
        eprintln!("signing on {size} radios");
        let mut members = runtime.block_on(async {
            let servers = Servers::discover(Web::new(None), &url).await?;
            let (account, mut credentials) = (
                Session::open(servers.clone(), &user(0), &target.password, None).await?.collect_keys().await?,
                Vec::new(),
            );
            let (web, keys) = (
                Web::new(None),
                format!("{url}/xcap/{GROUP_KEYS}/global/byGroupID/sip:{}@{}", group(0), servers.domain),
            );
            for radio in 0..size {
                let token = servers.log_in(&user(radio), &target.password).await?.access;
                // A radio collects its keys before it calls.
                web.get(&keys, Some(&token)).await?;
                credentials.push(Credentials {
                    token: Some(token),
                    group_keys: account.credentials().group_keys,
                    ..Credentials::default()
                });
            }
            anyhow::Ok(Members { account, credentials, opening: Duration::ZERO })
        })?;
        stage.swarm.credentials = members.credentials.clone();
        let mut figures = self.call.run(stage, target)?;

        let (mut times, listeners) = (Vec::new(), self.call.members as usize);
        let burst = Burst { talker: 0, group: group(0), urgency: Urgency::Normal, listeners, frames: FRAMES };
        let before = (stage.tally.expected, stage.tally.delivered);
        for round in 1..=self.call.rounds {
            eprintln!("new key {round} of {}", self.call.rounds);
            stage.press(Instant::now(), burst.clone())?;
            stage.pause(Duration::from_millis(1500))?;
            let (url, token, asked) =
                (format!("{url}/api/v1/groups/{}/rekey", group(0)), target.password.clone(), Instant::now());
            let mut web = Web::new(None);
            web.answer_time = PATIENCE;
            let answer =
                runtime.spawn(async move { web.fetch(Method::POST, &url, Some(&token), Default::default()).await });
            times.push((members.follow(stage, &burst)? - asked).as_secs_f64() * 1e3);
            stage.settle()?;
            runtime.block_on(answer)??;
        }
        let (expected, delivered) = (stage.tally.expected - before.0, stage.tally.delivered - before.1);
        merge(
            &mut figures,
            json!({ "rekey_frames_expected": expected, "rekey_frames_lost": expected.saturating_sub(delivered) }),
        );
        merge(
            &mut figures,
            json!({ "rekeyed_members": size, "rekey_ms": spread(times.into_iter()), "open_one_key_ms": members.opening.as_secs_f64() * 1e3 }),
        );
        Ok(figures)
    }
}
