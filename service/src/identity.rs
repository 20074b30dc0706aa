//! MCPTT IDs and group IDs as URIs, and what others are told about a user.

use std::borrow::Cow;
use std::fmt::Display;

use media::plane::Identity;
use sip::body::Info;
use sip::mcptt;
use sip::syntax::Uri;

use crate::Shared;
use crate::fleet::{GroupId, UserId};

impl Shared {
    pub(crate) fn uri(&self, id: impl Display) -> String {
        format!("sip:{id}@{}", self.settings.domain)
    }

    /// The fleet's ID inside a URI of this domain. Some handsets send `tel:` URIs or bare IDs.
    pub(crate) fn local_id<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        let Some(uri) = Uri::parse(text) else {
            return Some(text.into());
        };
        (!uri.is_sip() || uri.host.eq_ignore_ascii_case(&self.settings.domain)).then(|| uri.user())
    }

    pub(crate) fn group_id(&self, uri: &str) -> Option<GroupId> {
        self.fleet.groups.get_key_value(&*self.local_id(uri)?).map(|(id, _)| id.clone())
    }

    pub(crate) fn describe_group(&self, group: &GroupId) -> Info {
        Info {
            calling_group: Some(self.uri(group)),
            group_alias: self.fleet.groups[group].alias.clone(),
            ..Info::default()
        }
    }

    /// Names a user as the calling one. `always` sets a restriction aside.
    pub(crate) fn describe_user(&self, info: Info, user: &UserId, always: bool) -> Info {
        let Identity { id, alias, organization } = if always { self.full_identity(user) } else { self.identity(user) };
        Info {
            calling_user: Some(id.as_deref().unwrap_or(mcptt::ANONYMOUS).to_owned()),
            user_alias: alias.as_deref().map(str::to_owned),
            organization: organization.as_deref().map(str::to_owned),
            ..info
        }
    }

    /// TS 22.179 §6.4.4.
    pub(crate) fn identity(&self, id: &UserId) -> Identity {
        if self.fleet.users[id].hide_identity { Identity::default() } else { self.full_identity(id) }
    }

    fn full_identity(&self, id: &UserId) -> Identity {
        let user = &self.fleet.users[id];
        let organization = user.organization.as_ref().and_then(|id| self.fleet.organizations.get(id));
        Identity {
            id: Some(self.uri(id).into()),
            alias: user.alias.as_deref().map(Into::into),
            organization: organization.map(|organization| organization.name.as_str().into()),
        }
    }
}
