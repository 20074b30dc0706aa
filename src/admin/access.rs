//! Who may do what through the API (TS 22.179 §5.17.2).

use service::fleet::{Fleet, OrganizationId, UserId};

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
    ReadLocation,
    WriteLocation,
    Dispatch,
}

impl Right {
    pub(crate) const NAMES: [&str; 12] = [
        "read-fleet",
        "write-fleet",
        "read-live",
        "set-priority",
        "read-records",
        "listen",
        "read-audit",
        "manage-tokens",
        "trace",
        "read-location",
        "write-location",
        "dispatch",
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
    /// A user at the console, who has no token.
    pub listener: Option<Listener>,
}

#[derive(Clone, Debug)]
pub(crate) struct Listener {
    pub user: UserId,
    /// Those whose records are open to the user.
    pub groups: Vec<String>,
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
        Self { token, scope, listener: None }
    }

    /// The right `history` opens the records, and nothing else.
    pub(super) fn of_user(user: UserId, fleet: &Fleet) -> Self {
        let groups = Vec::from_iter(fleet.history_of(&user).map(ToString::to_string));
        let rights = [Right::ReadRecords.name(), Right::Listen.name()].join(" ");
        let rights = if groups.is_empty() { String::new() } else { rights };
        let (id, organization) = (format!("user:{user}"), owner_of(fleet, user.as_str()).to_owned());
        let token = Token { id, hash: String::new(), organization, rights, created: 0 };
        Self { token, scope: Some(Vec::new()), listener: Some(Listener { user, groups }) }
    }

    /// The server itself, when it applies its fleet file.
    pub(crate) fn server() -> Self {
        let (hash, organization) = Default::default();
        Self {
            token: Token { id: "(server)".into(), hash, organization, rights: ALL_RIGHTS.into(), created: 0 },
            scope: None,
            listener: None,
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

/// What stands for a user whose identity is restricted, wherever the live service would name them in a call.
pub(crate) fn shown_as(fleet: &Fleet, user: &UserId) -> UserId {
    if fleet.users.get(user).is_some_and(|user| user.hide_identity) { "(restricted)".into() } else { user.clone() }
}
