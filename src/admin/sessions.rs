//! Who is signed in at the console. Memory has the truth, so it works while storage is down.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use service::fleet::UserId;
use tokio::task::JoinHandle;
use tracing::warn;

use super::{Admin, Caller, Right};
use crate::cluster::Frame;
use crate::store::{Session, now, sha256};

/// In milliseconds. An open page renews it.
const LIFETIME: i64 = 24 * 3_600_000;
const RENEWED_AFTER: i64 = 600_000;
const UNSTORED_FOR: i64 = 1000;
/// Of one user, or of one token without a user. Another ends the oldest.
const MAX_SESSIONS: usize = 32;

#[derive(Default)]
pub(super) struct Sessions {
    by_hash: Mutex<HashMap<String, Session>>,
    /// Keeps the writes in order.
    writing: tokio::sync::Mutex<()>,
}

/// What a session still holds. A new password takes its user away, and revoking takes its token.
pub(crate) struct Visitor {
    pub session: Session,
    pub user: Option<UserId>,
    pub token: Option<Caller>,
}

impl Admin {
    pub(crate) async fn load_sessions(&self) -> anyhow::Result<()> {
        let stored = self.store.sessions().await?;
        self.sessions().extend(stored.into_iter().map(|session| (session.hash.clone(), session)));
        Ok(())
    }

    /// As another node has changed them.
    pub(crate) fn adopt_sessions(&self, ended: &[String], changed: Option<Session>) {
        let (mut sessions, time) = (self.sessions(), now());
        sessions.retain(|hash, it| time < it.expires && !ended.contains(hash));
        sessions.extend(changed.map(|session| (session.hash.clone(), session)));
    }

    /// For the sign-ins and sign-outs that another node could not tell of. Those of the last moment may not be stored yet.
    pub(crate) fn reload_sessions(self: &Arc<Self>) {
        let (admin, recent) = (self.clone(), now() + LIFETIME - UNSTORED_FOR);
        tokio::spawn(async move {
            let _turn = admin.sessions.writing.lock().await;
            if let Ok(stored) = admin.store.sessions().await {
                let mut sessions = admin.sessions();
                sessions.retain(|_, it| it.expires > recent);
                stored.into_iter().for_each(|session| _ = sessions.entry(session.hash.clone()).or_insert(session));
            }
        });
    }

    /// By the hash of its cookie.
    pub(crate) fn visitor(&self, hash: &str) -> Option<Visitor> {
        let (session, fleet) = (self.sessions().get(hash).filter(|it| now() < it.expires)?.clone(), self.fleet());
        let user = fleet
            .users
            .get_key_value(&*session.user)
            .filter(|(_, it)| it.password.fingerprint() == session.password && it.restraint.is_none());
        let (user, token) = (user.map(|(id, _)| id.clone()), self.caller(&session.token));
        (user.is_some() || token.is_some()).then_some(Visitor { session, user, token })
    }

    /// Its token, unless only its user has this right.
    pub(crate) fn caller_for(&self, Visitor { user, token, .. }: Visitor, right: Right) -> Option<Caller> {
        let of_user = user.map(|user| Caller::of_user(user, &self.fleet()));
        token.clone().filter(|token| token.has(right.name())).or(of_user).or(token)
    }

    /// Returns the value of its cookie. It takes the place of the one whose hash `session` has.
    pub(crate) fn open_session(self: &Arc<Self>, session: Session) -> String {
        let cookie = hex::encode(rand::random::<[u8; 32]>());
        let (mut sessions, time) = (self.sessions(), now());
        sessions.retain(|hash, it| time < it.expires && *hash != session.hash);
        let is_alike = |it: &&Session| it.user == session.user && (!it.user.is_empty() || it.token == session.token);
        let alike = Vec::from_iter(sessions.values().filter(is_alike));
        let oldest = alike.iter().min_by_key(|it| it.expires).filter(|_| alike.len() >= MAX_SESSIONS);
        let ended = Vec::from_iter(oldest.map(|it| it.hash.clone()).into_iter().chain([session.hash.clone()]));
        ended.iter().for_each(|hash| drop(sessions.remove(hash)));
        let hash = sha256(cookie.as_bytes());
        sessions.insert(hash.clone(), Session { hash: hash.clone(), expires: time + LIFETIME, ..session });
        drop(sessions);
        self.store_sessions(ended, hash);
        cookie
    }

    /// Gives a session a token, or with an empty hash takes that away.
    pub(crate) fn set_session_token(self: &Arc<Self>, hash: &str, token: String) {
        self.sessions().get_mut(hash).into_iter().for_each(|session| session.token = token.clone());
        self.store_sessions(Vec::new(), hash.into());
    }

    pub(crate) fn renew_session(self: &Arc<Self>, hash: &str) {
        let expires = now() + LIFETIME;
        let mut sessions = self.sessions();
        if let Some(session) = sessions.get_mut(hash).filter(|it| it.expires + RENEWED_AFTER < expires) {
            session.expires = expires;
            drop(sessions);
            self.store_sessions(Vec::new(), hash.into());
        }
    }

    pub(crate) async fn end_session(self: &Arc<Self>, hash: &str) {
        self.sessions().remove(hash);
        let _ = self.store_sessions(vec![hash.into()], String::new()).await;
    }

    fn store_sessions(self: &Arc<Self>, ended: Vec<String>, changed: String) -> JoinHandle<()> {
        let (admin, session) = (self.clone(), self.sessions().get(&changed).cloned());
        self.links.iter().for_each(|links| links.send(None, &Frame::Sessions(ended.clone(), session.clone())));
        tokio::spawn(async move {
            let _turn = admin.sessions.writing.lock().await;
            let session = admin.sessions().get(&changed).cloned();
            if let Err(error) = admin.store.change_sessions(&ended, session).await {
                warn!("a sign-in or sign-out at the console will not outlast a restart: {error:#}");
            }
        })
    }

    fn sessions(&self) -> MutexGuard<'_, HashMap<String, Session>> {
        self.sessions.by_hash.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
