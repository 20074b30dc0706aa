//! What sign-on has given the radio, and the keys that it makes with that (TS 33.180 §5.4, §7.2).

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use keys::{Freshness, Identity, Key, Letter, Purpose};
use media::srtp::ControlKey;
use sip::Transport;
use sip::body::{Info, MIKEY, OffNetwork, Part};
use sip::mcptt;
use sip::protection::XmlKey;
use sip::sdp::{Sdp, Security};
use zeroize::Zeroizing;

use crate::{Failure, Group, Shared};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    /// It takes the place of the password, and has the radio watch its documents.
    pub token: Option<Zeroizing<String>>,
    /// With one, the radio has a client-server key, and can make and take end-to-end private calls.
    pub identity: Option<Arc<Identity>>,
    /// The time at which these are handed over, in seconds since 1970.
    pub time: i64,
    pub protects_xml: bool,
    /// No private call is made or taken that is not encrypted end to end.
    pub seals_private_calls: bool,
    /// The same holds for each of these groups. The newest key comes first.
    pub group_keys: BTreeMap<Group, Vec<Key>>,
    pub off_network: Option<Arc<OffNetwork>>,
}

/// Of a call that is encrypted end to end.
#[derive(Clone)]
pub(crate) enum Secret {
    /// Its keys can change, so they are looked up for each packet.
    Group(Group),
    Private {
        key: Key,
        is_caller: bool,
    },
}

/// The keys that a call has from its start, apart from those in SDP.
#[derive(Clone, Default)]
pub(crate) struct CallKeys {
    pub secret: Option<Secret>,
    pub control: Option<ControlKey>,
}

/// Only a radio that has credentials has one.
pub(crate) struct Wallet {
    pub credentials: Credentials,
    handed_at: Instant,
    /// The client-server key, and the message that carries it.
    client_key: Option<(ControlKey, Part)>,
    freshness: Freshness,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials(..)")
    }
}

impl Wallet {
    fn time(&self, now: Instant) -> i64 {
        self.credentials.time + (now - self.handed_at).as_secs() as i64
    }

    fn identity(&self) -> Result<&Identity, keys::Error> {
        self.credentials.identity.as_deref().ok_or(keys::Error::NoKeys)
    }
}

impl CallKeys {
    pub(crate) fn security(&self, cx: &Shared) -> Security {
        cx.profile.security.with_external(self.control.is_some(), self.secret.is_some())
    }
}

impl Shared {
    pub(crate) fn provision(&mut self, credentials: Credentials) {
        let (client_key, freshness) = self.wallet.take().map(|old| (old.client_key, old.freshness)).unwrap_or_default();
        self.wallet = Some(Box::new(Wallet { credentials, handed_at: self.now, client_key, freshness }));
        // A connection speaks for its radio, and a datagram must prove itself.
        self.agent.bearer = self.token().filter(|_| self.flow.transport == Transport::Udp).map(Zeroizing::new);
    }

    /// Others must not be able to read it.
    pub(crate) fn token(&self) -> Option<String> {
        self.wallet.as_ref()?.credentials.token.as_deref().filter(|_| self.flow.is_confidential()).cloned()
    }

    pub(crate) fn group_keys(&self, group: &str) -> &[Key] {
        self.wallet.as_ref().and_then(|wallet| wallet.credentials.group_keys.get(group)).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn seals_private_calls(&self) -> bool {
        self.wallet.as_ref().is_some_and(|wallet| wallet.credentials.seals_private_calls)
    }

    pub(crate) fn has_identity(&self) -> bool {
        self.wallet.as_ref().is_some_and(|wallet| wallet.identity().is_ok())
    }

    /// The last key still opens what was on its way.
    pub(crate) fn renew_client_key(&mut self) {
        let Some(wallet) = self.wallet.as_mut().filter(|wallet| wallet.identity().is_ok()) else { return };
        let key = Key::generate(Purpose::ClientServer, &self.agent.entropy.key());
        let letter =
            Letter { key: &key, receiver: &self.profile.service_uri, time: wallet.time(self.now), group: None };
        let message = wallet.identity().and_then(|identity| identity.seal(&letter)).ok();
        wallet.client_key =
            message.map(|body| (ControlKey::of_radio(&key), Part { content_type: MIKEY, body: body.into() }));
        let keyring = &mut self.agent.keyring;
        keyring.is_on = wallet.credentials.protects_xml && wallet.client_key.is_some();
        keyring.own.insert(0, XmlKey { id: key.id, secret: key.of_xml() });
        keyring.own.truncate(if keyring.is_on { 2 } else { 0 });
    }

    /// The bodies of a REGISTER (TS 24.379 §7.2.1).
    pub(crate) fn authorization(&self) -> Vec<Part> {
        let upload = self.wallet.as_ref().and_then(|wallet| Some(wallet.client_key.as_ref()?.1.clone()));
        let info = Info { access_token: self.token(), client_id: Some(self.client_id.clone()), ..Info::default() };
        (info.access_token.is_some() || upload.is_some()).then(|| info.to_part()).into_iter().chain(upload).collect()
    }

    /// Those of a session that is not encrypted end to end.
    pub(crate) fn hop_keys(&self) -> CallKeys {
        CallKeys {
            secret: None,
            control: self.wallet.as_ref().and_then(|wallet| Some(wallet.client_key.as_ref()?.0.clone())),
        }
    }

    pub(crate) fn keys_for_group(&self, group: &Group) -> CallKeys {
        CallKeys { secret: self.group_keys(group).first().map(|_| Secret::Group(group.clone())), ..self.hop_keys() }
    }

    /// With the message that carries the call's key to the callee.
    pub(crate) fn keys_for_callee(&mut self, users: &[String]) -> Result<(CallKeys, Vec<u8>), Failure> {
        let refusal = |cause: String| Failure { status: 488, cause };
        let [user] = users else { return Err(refusal("an end-to-end call goes to one user".into())) };
        let key = Key::generate(Purpose::PrivateCall, &self.agent.entropy.key());
        let seal = |wallet: &Wallet| {
            wallet.identity()?.seal(&Letter {
                key: &key,
                receiver: &self.profile.uri(user),
                time: wallet.time(self.now),
                group: None,
            })
        };
        let message = self
            .wallet
            .as_deref()
            .map_or(Err(keys::Error::NoKeys), seal)
            .map_err(|error| refusal(error.to_string()))?;
        Ok((CallKeys { secret: Some(Secret::Private { key, is_caller: true }), ..self.hop_keys() }, message))
    }

    /// Refuses a call that is less protected than it must be, and one whose key the radio lacks.
    pub(crate) fn keys_for_invitation(&mut self, info: &Info, offer: &Sdp) -> Result<CallKeys, Failure> {
        let refuse = |status, cause: &str| Err(Failure { status, cause: cause.into() });
        let group = info.calling_group.as_ref().map(|uri| self.keys_for_group(&self.profile.name(uri)));
        // With 480 the server tries again, by when a change of the group has arrived.
        let is_changing = self.token().is_some() || group.as_ref().is_some_and(|keys| keys.secret.is_some());
        let for_now = if is_changing { 480 } else { 488 };
        match (group, offer.is_sealed(), offer.mikey()) {
            (Some(keys), is_sealed, _) if keys.secret.is_some() == is_sealed => Ok(keys),
            (Some(_), false, _) => refuse(for_now, "the group is encrypted end to end, and this call is not"),
            (None, false, _) if self.seals_private_calls() => refuse(488, &sip::sdp::SdpError::NotSealed.to_string()),
            (None, false, _) => Ok(self.hop_keys()),
            (None, true, Some(message)) if self.has_identity() => match self
                .open_private(message, info.calling_user.as_deref())
            {
                Ok(key) => Ok(CallKeys { secret: Some(Secret::Private { key, is_caller: false }), ..self.hop_keys() }),
                Err(cause) => refuse(488, &format!("{}: {cause}", mcptt::Warning::BAD_MIKEY)),
            },
            (_, true, _) => refuse(for_now, "the call is encrypted end to end, and this radio has no key for it"),
        }
    }

    /// A caller who is named must be the one who has signed.
    fn open_private(&mut self, message: &[u8], caller: Option<&str>) -> Result<Key, keys::Error> {
        let wallet = self.wallet.as_mut().ok_or(keys::Error::NoKeys)?;
        let (identity, time) = (wallet.identity()?, wallet.time(self.now));
        let opened = identity.open(message, Purpose::PrivateCall)?;
        if !caller.is_some_and(|uri| uri == mcptt::ANONYMOUS || opened.is_from(&identity.certificate, uri)) {
            return Err(keys::Error::Misplaced);
        }
        wallet.freshness.admit(time, &opened).map(|()| opened.key)
    }
}
