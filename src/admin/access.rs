//! Who may do what through the API (TS 22.179 §5.17.2).

use service::fleet::{Fleet, OrganizationId};

use crate::config::entries::{Body, Key, Kind};
use crate::store::{Act, Token};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Right {
    ReadFleet,
    WriteFleet,
    ReadLive,
    SetPriority,
    ReadRecords,
    Listen,
    ReadAudit,
    ManageTokens,
    Trace,
}

impl Right {
    pub(crate) const NAMES: [&str; 9] = [
        "read-fleet",
        "write-fleet",
        "read-live",
        "set-priority",
        "read-records",
        "listen",
        "read-audit",
        "manage-tokens",
        "trace",
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// Stands for every right, those of later versions too.
pub(crate) const ALL_RIGHTS: &str = "all";

#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub token: Token,
    /// Its organization and those below. With `None`, the whole system.
    scope: Option<Vec<String>>,
}

impl Caller {
    pub(crate) fn new(token: Token, fleet: &Fleet) -> Self {
        let is_below = |id: &&OrganizationId| {
            let mut line = std::iter::successors(Some(*id), |id| fleet.organizations.get(*id)?.parent.as_ref());
            line.any(|above| above.as_str() == token.organization)
        };
        let below = fleet.organizations.keys().filter(is_below).map(OrganizationId::as_str);
        let scope =
            (!token.organization.is_empty()).then(|| below.chain([&*token.organization]).map(str::to_owned).collect());
        Self { token, scope }
    }

    /// The server itself, when it applies its fleet file.
    pub(super) fn server() -> Self {
        let (hash, organization) = Default::default();
        Self {
            token: Token { id: "(server)".into(), hash, organization, rights: ALL_RIGHTS.into(), created: 0 },
            scope: None,
        }
    }

    pub(crate) fn has(&self, right: &str) -> bool {
        self.token.rights.split(' ').any(|own| own == right || own == ALL_RIGHTS)
    }

    pub(crate) fn scope(&self) -> Option<&[String]> {
        self.scope.as_deref()
    }

    /// What belongs to no organization, whose name is empty, is for the whole system's administrators.
    pub(crate) fn manages(&self, owner: &str) -> bool {
        self.scope.as_ref().is_none_or(|scope| scope.iter().any(|own| own == owner))
    }

    pub(crate) fn sees(&self, key: &Key, body: &Body) -> bool {
        self.manages(key.owner(body)) || is_shared(key.kind) && key.owner(body).is_empty()
    }

    /// Of the entries that it sees.
    pub(crate) fn owners(&self, kind: Kind) -> Option<Vec<String>> {
        Some(self.scope.clone()?.into_iter().chain(is_shared(kind).then(String::new)).collect())
    }

    pub(crate) fn act(&self, action: &str, subject: &str, detail: serde_json::Value) -> Act {
        Act { organization: self.token.organization.clone(), ..Act::local(&self.token.id, action, subject, detail) }
    }
}

/// Every organization can read and use those of these that belong to none.
fn is_shared(kind: Kind) -> bool {
    matches!(kind, Kind::Role | Kind::Priority)
}

/// The organization of a user or a group, or nothing.
pub(crate) fn owner_of<'a>(fleet: &'a Fleet, id: &str) -> &'a str {
    let of_user = fleet.users.get(id).map(|user| &user.organization);
    let owner = of_user.or_else(|| fleet.groups.get(id).map(|group| &group.organization));
    owner.and_then(Option::as_ref).map_or("", |id| id.as_str())
}

/// A call is its group's organization's, or else its user's.
pub(crate) fn owner_of_call<'a>(fleet: &'a Fleet, group: Option<&str>, user: &str) -> &'a str {
    group.map(|id| owner_of(fleet, id)).filter(|owner| !owner.is_empty()).unwrap_or_else(|| owner_of(fleet, user))
}
