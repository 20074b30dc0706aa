//! A group's key belongs to its home system, which lends it to a partner's group server (TS 22.179 §6.18.1.2).
//!
//! The borrower says what it has, and the owner sends the key whenever that is not the current one.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use serde::{Deserialize, Serialize};
use service::Mail;
use service::fleet::{Fleet, GroupId, UserId, public_identity};
use sip::syntax::Uri;
use tracing::warn;

use super::group_keys::{Epoch, Loan};
use super::keeper::{Crossing, Import, gms_uri};
use super::kms_xml::{self, Message};
use super::{SignOn, etag};
use crate::admin::{Admin, Caller};

/// A letter can be lost, so a want is repeated at the first look after this.
const REPEAT: Duration = Duration::from_secs(30);
/// A partner can have a group re-keyed no more often.
const SPOILING: Duration = Duration::from_secs(1);

/// A group goes by its URI at its home.
#[derive(Serialize, Deserialize)]
#[serde(tag = "talkburst_group_key_1", rename_all = "snake_case")]
enum Letter {
    Want { group: String, want: Want },
    Key { group: String, loan: Loan },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Want {
    certificate: String,
    /// The mark of the loan that the borrower has.
    has: Option<String>,
    /// It asks for this key to be replaced.
    spoiled: Option<u32>,
}

#[derive(Default)]
struct State {
    /// Of partners, for our groups.
    wants: HashMap<(usize, GroupId), Want>,
    spoiled_at: HashMap<GroupId, Instant>,
    /// Ours, and when each was sent.
    asked: HashMap<(usize, GroupId), (Want, Instant)>,
    offers: HashMap<GroupId, Loan>,
}

#[derive(Default)]
pub(super) struct PartnerKeys(Mutex<State>);

fn mark(id: u32, users: &BTreeSet<String>) -> String {
    etag(format!("{id} {users:?}").as_bytes())
}

impl SignOn {
    fn dealings(&self) -> MutexGuard<'_, State> {
        self.partner_keys.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes what partners say, for `reconcile`.
    pub(super) async fn read_mail(&self, admin: &Admin) -> anyhow::Result<()> {
        let mut has_warned = BTreeSet::new();
        loop {
            for mail in admin.remote.ask(|service, _| service.take_mail()).await? {
                let is_news = match mail {
                    Mail::Up(partner) => {
                        let state = &mut self.dealings();
                        state.asked.retain(|(other, _), _| *other != partner);
                        state
                            .wants
                            .iter_mut()
                            .filter(|(key, _)| key.0 == partner)
                            .for_each(|(_, want)| want.has = None);
                        has_warned.remove(&partner);
                        true
                    }
                    Mail::Letter(partner, letter) => {
                        self.note_letter(&admin.fleet(), partner, &letter).unwrap_or_else(|error| {
                            if has_warned.insert(partner) {
                                let partner = &self.settings.partners[partner].domain;
                                warn!(
                                    partner,
                                    cause = format!("{error:#}"),
                                    "a message about a group's key is refused"
                                );
                            }
                            false
                        })
                    }
                };
                if is_news {
                    self.wake_keys.notify_one();
                }
            }
            self.wake_mail.notified().await;
        }
    }

    /// Returns whether anything has changed.
    fn note_letter(&self, fleet: &Fleet, index: usize, letter: &[u8]) -> anyhow::Result<bool> {
        let partner = &self.settings.partners[index];
        let sealed = |id: &GroupId| fleet.groups.fixed.get(id).filter(|group| group.end_to_end);
        match serde_json::from_slice(letter).ok().context("it is malformed")? {
            Letter::Want { group, want } => {
                let id = Uri::parse(&group).filter(|uri| uri.host.eq_ignore_ascii_case(&self.settings.domain));
                let is_shared = |id: &GroupId| {
                    sealed(id).is_some_and(|it| it.partner_id.is_none()) && partner.groups.has(id.as_str())
                };
                let id = id.map(|uri| GroupId::from(&*uri.user())).filter(is_shared);
                let id = id.with_context(|| format!("{group:.100} is no end-to-end group that is shared with it"))?;
                Ok(self.dealings().wants.insert((index, id), want.clone()) != Some(want))
            }
            Letter::Key { group, loan } => {
                let id =
                    public_identity(&group).and_then(|uri| fleet.partner_ids.get(&*uri)).map(|id| GroupId::from(&**id));
                let id = id.filter(|id| sealed(id).is_some() && partner.is_home_of(&group));
                let id = id.with_context(|| format!("{group:.100} is no end-to-end group of its own in this fleet"))?;
                self.dealings().offers.insert(id, loan);
                Ok(true)
            }
        }
    }

    /// For a partner's group: takes on its latest key, for those whom both systems allow.
    pub(super) async fn follow_loan(
        &self,
        admin: &Admin,
        id: &GroupId,
        mut holders: BTreeSet<UserId>,
        is_exposed: bool,
    ) -> anyhow::Result<()> {
        let (old, offer) = (self.epoch(id), self.dealings().offers.get(id).cloned());
        let mut loan = offer.clone().or(old.loan.clone());
        if let Some(loan) = &mut loan {
            let earlier = old.loan.as_ref().filter(|earlier| earlier.id == loan.id);
            loan.is_spoiled = earlier.is_some_and(|earlier| earlier.is_spoiled || is_exposed);
            if earlier.is_none() {
                let source = Some(Crossing::From(loan.import.clone()));
                let trial = self.wrap(id, loan.id, source, vec![gms_uri(&self.settings.domain)]).await;
                trial.with_context(|| format!("cannot open the partner's key of {id}"))?;
            }
        }
        holders.retain(|user| loan.as_ref().is_some_and(|loan| loan.users.contains(user.as_str())));
        let ids = loan.as_ref().map_or(old.ids.clone(), |loan| {
            old.ids.iter().copied().filter(|&id| id != loan.id).chain([loan.id]).collect()
        });
        self.advance(admin, id, Epoch { ids, holders, loan }).await?;
        self.dealings().offers.retain(|other, loan| other != id || Some(&*loan) != offer.as_ref());
        Ok(())
    }

    /// Asks for the keys of partners' groups, and sends those that partners lack.
    pub(super) async fn exchange_keys(&self, admin: &Admin, fleet: &Fleet) -> anyhow::Result<()> {
        let is_sealed = |id: &GroupId| fleet.groups.fixed.get(id).is_some_and(|group| group.end_to_end);
        let wants = {
            let State { wants, spoiled_at, asked, offers } = &mut *self.dealings();
            wants.retain(|(_, id), _| is_sealed(id));
            asked.retain(|(_, id), (_, at)| is_sealed(id) && at.elapsed() < REPEAT);
            offers.retain(|id, _| is_sealed(id));
            spoiled_at.retain(|_, at| at.elapsed() < SPOILING);
            wants.clone()
        };
        let mut outcome = Ok(());
        for (id, group) in fleet.groups.fixed.iter().filter(|(_, group)| group.end_to_end) {
            if let Some(uri) = group.partner_id.as_deref() {
                outcome = self.ask_for(admin, id, uri).await.and(outcome);
            }
        }
        for ((partner, id), want) in wants {
            let lent = self.lend(admin, fleet, partner, &id, want).await;
            let domain = &self.settings.partners[partner].domain;
            outcome = lent.with_context(|| format!("cannot give {domain} the key of {id}")).and(outcome);
        }
        outcome
    }

    async fn ask_for(&self, admin: &Admin, id: &GroupId, uri: &str) -> anyhow::Result<()> {
        let Some(partner) = self.settings.partners.iter().position(|partner| partner.is_home_of(uri)) else {
            return Ok(());
        };
        let (loan, key) = (self.epoch(id).loan.clone(), (partner, id.clone()));
        let (has, spoiled) =
            (loan.as_ref().map(|it| mark(it.id, &it.users)), loan.filter(|it| it.is_spoiled).map(|it| it.id));
        if self.dealings().asked.get(&key).is_some_and(|(want, _)| (&want.has, want.spoiled) == (&has, spoiled)) {
            return Ok(());
        }
        let want = Want { certificate: self.certificate()?, has, spoiled };
        self.dealings().asked.insert(key, (want.clone(), Instant::now()));
        post(admin, partner, &Letter::Want { group: uri.into(), want }).await
    }

    async fn lend(&self, admin: &Admin, fleet: &Fleet, index: usize, id: &GroupId, want: Want) -> anyhow::Result<()> {
        let (partner, epoch) = (&self.settings.partners[index], self.epoch(id));
        let name = |user: &UserId| {
            let uri = fleet.users.get(user)?.partner_id.as_deref().filter(|uri| partner.is_home_of(uri))?;
            Some(Uri::parse(uri)?.user().into_owned())
        };
        let users = BTreeSet::from_iter(epoch.holders.iter().filter_map(name));
        // With no member there, it gets no later key.
        if users.is_empty() || epoch.loan.is_some() {
            return Ok(());
        }
        if want.spoiled == epoch.ids.last().copied() {
            let is_due = !self.dealings().spoiled_at.contains_key(id);
            anyhow::ensure!(is_due, "it asks for new keys too often");
            self.dealings().spoiled_at.insert(id.clone(), Instant::now());
            self.renew(admin, id, epoch.holders.clone(), &Caller::server()).await?;
        }
        let key = self.epoch(id).ids.last().copied().unwrap_or_default();
        let has = Some(mark(key, &users));
        if want.has == has {
            return Ok(());
        }
        let abroad = Some(Crossing::To { certificate: want.certificate.clone() });
        let mikey = hex::encode(self.wrap(id, key, abroad, vec![gms_uri(&partner.domain)]).await?.concat());
        let loan =
            Loan { id: key, import: Import { certificate: self.certificate()?, mikey }, users, is_spoiled: false };
        self.dealings().wants.get_mut(&(index, id.clone())).into_iter().for_each(|want| want.has = has.clone());
        post(admin, index, &Letter::Key { group: self.authority.uri(id), loan }).await
    }

    fn certificate(&self) -> anyhow::Result<String> {
        let body = kms_xml::write(&self.identity()?.certificate, &gms_uri(&self.settings.domain), "", Message::Init);
        Ok(String::from_utf8_lossy(&body).into())
    }
}

async fn post(admin: &Admin, partner: usize, letter: &Letter) -> anyhow::Result<()> {
    let letter = serde_json::to_vec(letter)?;
    anyhow::ensure!(letter.len() < sip::MAX_MESSAGE - 4096, "the partner has too many members in the group");
    admin.remote.ask(move |service, now| service.post(now, partner, letter)).await
}
