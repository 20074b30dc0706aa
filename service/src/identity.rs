//! MCPTT IDs and group IDs as URIs, and what others are told about a user.

use std::borrow::Cow;

use media::plane::Identity;
use sip::body::Info;
use sip::mcptt;
use sip::syntax::Uri;

use crate::Shared;
use crate::fleet::{AliasId, GroupId, UserId};

impl UserId {
    /// Stands for the sender of an alert who proved no identity. No user can have this ID.
    pub(crate) fn unknown() -> Self {
        "(unknown)".into()
    }
}

impl Shared {
    /// A partner's user has the MCPTT ID of its home system.
    pub(crate) fn uri(&self, id: impl AsRef<str>) -> String {
        let id = id.as_ref();
        let user = (!self.fleet.partner_ids.is_empty()).then(|| self.fleet.users.get(id)).flatten();
        match user.and_then(|user| user.partner_id.as_deref()) {
            Some(foreign) => foreign.into(),
            None => ["sip:", id, "@", &self.settings.domain].concat(),
        }
    }

    /// The fleet's ID inside a URI of this domain, or of a partner's ID. Some handsets send `tel:` URIs or bare IDs.
    pub(crate) fn local_id<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        let Some(uri) = Uri::parse(text) else {
            return Some(text.into());
        };
        (!uri.is_sip() || uri.host.eq_ignore_ascii_case(&self.settings.domain))
            .then(|| uri.user())
            .or_else(|| Some(self.fleet.partner_ids.get(&crate::fleet::public_identity(text)?)?.clone().into()))
    }

    pub(crate) fn group_id(&self, uri: &str) -> Option<GroupId> {
        self.fleet.groups.get_key_value(&*self.local_id(uri)?).map(|(id, _)| id.clone())
    }

    pub(crate) fn user_id(&self, uri: &str) -> Option<UserId> {
        self.fleet.users.get_key_value(&*self.local_id(uri)?).map(|(id, _)| id.clone())
    }

    /// The user that a public identity belongs to. An MCPTT ID is one too.
    pub(crate) fn owner_of(&self, uri: &str) -> Option<UserId> {
        let listed = self.fleet.identities.get(&crate::fleet::public_identity(uri)?).cloned();
        listed.or_else(|| self.user_id(uri).filter(|_| Uri::parse(uri).is_some_and(|uri| uri.is_sip())))
    }

    pub(crate) fn alias_id(&self, uri: &str) -> Option<AliasId> {
        self.fleet.aliases.get_key_value(&*self.local_id(uri)?).map(|(id, _)| id.clone())
    }

    /// The user's MCPTT ID, even if that is restricted.
    pub(crate) fn user_uri(&self, user: &UserId) -> String {
        self.full_identity(user).id.as_deref().unwrap_or(mcptt::ANONYMOUS).to_owned()
    }

    pub(crate) fn describe_group(&self, group: &GroupId) -> Info {
        Info {
            calling_group: Some(self.uri(group)),
            group_alias: self.fleet.groups.get(group).and_then(|group| group.alias.clone()),
            ..Info::default()
        }
    }

    /// Names a user as the calling one. `always` sets a restriction aside.
    pub(crate) fn describe_user(&self, info: Info, user: &UserId, always: bool) -> Info {
        let Identity { id, alias, organization, functional_alias } =
            if always { self.full_identity(user) } else { self.identity(user) };
        Info {
            calling_user: Some(id.as_deref().unwrap_or(mcptt::ANONYMOUS).to_owned()),
            user_alias: alias.as_deref().map(str::to_owned),
            organization: organization.as_deref().map(str::to_owned),
            functional_alias: functional_alias.as_deref().map(str::to_owned),
            ..info
        }
    }

    /// TS 22.179 §6.4.4.
    pub(crate) fn identity(&self, id: &UserId) -> Identity {
        if self.fleet.users.get(id).is_some_and(|user| user.hide_identity) {
            Identity::default()
        } else {
            self.full_identity(id)
        }
    }

    pub(crate) fn full_identity(&self, id: &UserId) -> Identity {
        let Some(user) = self.fleet.users.get(id) else { return Identity::default() };
        let organization = user.organization.as_ref().and_then(|id| self.fleet.organizations.get(id));
        Identity {
            id: Some(self.uri(id).into()),
            alias: user.alias.as_deref().map(Into::into),
            organization: organization.map(|organization| organization.name.as_str().into()),
            functional_alias: self.holdings.current(id).map(|alias| self.uri(alias).into()),
        }
    }
}
