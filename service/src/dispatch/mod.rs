//! What a dispatcher has the service do, whether by radio, console or API. Each order rests on the user's own rights.

mod hazard;
mod regroup;
mod views;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use sip::mcptt::Warning;

pub use views::{AreaView, LocationView, RegroupView};

use crate::fleet::{Area, Audience, GroupId, RoleId, UserId};
use crate::geography::Shape;
use crate::{Service, Shared};

/// With this many waiting for the audit log, nobody can start to listen unnoticed.
const MAX_DEEDS: usize = 10_000;
const MAX_NAME: usize = 255;
/// Of a shape in an order, which is read while calls wait.
const MAX_SHAPE: usize = 64 << 10;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(tag = "action", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Order {
    Regroup(Box<RegroupOrder>),
    Ungroup {
        group: GroupId,
    },
    Hazard {
        group: GroupId,
        area: String,
        name: Option<String>,
        #[serde(default)]
        alerts: Audience,
    },
    ClearHazard {
        id: Area,
    },
    Locate {
        user: UserId,
    },
    /// Without either trigger, the fleet's hold again. 0 turns one off.
    Track {
        user: UserId,
        seconds: Option<u32>,
        metres: Option<u32>,
    },
    Affiliate {
        user: UserId,
        group: GroupId,
    },
    Deaffiliate {
        user: UserId,
        group: GroupId,
    },
    Select {
        user: UserId,
        group: GroupId,
    },
    /// Without a group, the user's radio calls whoever gives the order.
    Call {
        user: UserId,
        group: Option<GroupId>,
        #[serde(default)]
        unnoticed: bool,
    },
    Ambient {
        user: UserId,
    },
    /// A user or a group.
    Listen {
        target: String,
    },
    StopListening {
        target: String,
    },
}

/// With `groups` it is a patch.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct RegroupOrder {
    pub id: Option<String>,
    pub alias: Option<String>,
    pub settings: Option<GroupId>,
    pub priority: Option<u8>,
    pub groups: Vec<GroupId>,
    pub users: Vec<UserId>,
    pub roles: Vec<RoleId>,
    pub area: Option<String>,
    pub follows: bool,
    pub one_way: bool,
    pub system: bool,
}

/// Why an order is refused, with a status of SIP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    pub status: u16,
    pub cause: String,
}

/// What the audit log has yet to take.
#[derive(Clone, Debug)]
pub struct Deed {
    pub by: UserId,
    pub action: String,
    pub subject: String,
    pub detail: serde_json::Value,
}

impl Denial {
    pub(crate) fn new(status: u16, cause: impl Into<String>) -> Self {
        Self { status, cause: cause.into() }
    }
}

impl From<Warning> for Denial {
    fn from(warning: Warning) -> Self {
        Self::new(warning.status, warning.to_string())
    }
}

impl Service {
    /// Returns the ID of the group or zone that it has made, if any.
    pub fn dispatch(&mut self, now: Instant, by: &UserId, order: Order) -> Result<Option<String>, Denial> {
        self.shared.advance(now);
        let outcome = self.serve_order(by, order);
        self.settle();
        outcome
    }

    /// The oldest. It stays until `forget_deed`.
    pub fn next_deed(&self) -> Option<Deed> {
        self.shared.deeds.front().cloned()
    }

    pub fn forget_deed(&mut self) {
        self.shared.deeds.pop_front();
    }

    pub(crate) fn serve_order(&mut self, by: &UserId, order: Order) -> Result<Option<String>, Denial> {
        if !self.shared.fleet.users.contains_key(by) {
            return Err(Warning::FORBIDDEN.into());
        }
        let mut detail = serde_json::to_value(&order).unwrap_or_default();
        let is_audited = !matches!(order, Order::Locate { .. } | Order::Ambient { .. });
        let made = match order {
            Order::Regroup(order) => Some(self.regroup(by, *order)?.to_string()),
            Order::Ungroup { group } => self.ungroup(by, &group).map(|()| None)?,
            Order::Hazard { group, area, name, alerts } => {
                Some(self.mark_hazard(by, group, &area, name, alerts)?.to_string())
            }
            Order::ClearHazard { id } => self.clear_hazard(by, &id).map(|()| None)?,
            order => self.participating.serve_order(&mut self.shared, by, order).map(|()| None)?,
        };
        if let Some(fields) = detail.as_object_mut().filter(|_| is_audited) {
            fields.retain(|_, value| !value.is_null());
            let action = fields.remove("action").unwrap_or_default();
            let named = ["user", "target", "id", "group"].into_iter().find_map(|key| fields.get(key)?.as_str());
            let subject = made.as_deref().or(named).unwrap_or_default().to_owned();
            self.shared.note_deed(by, action.as_str().unwrap_or_default(), subject, detail);
        }
        Ok(made)
    }
}

impl Shared {
    pub(crate) fn note_deed(&mut self, by: &UserId, action: &str, subject: String, detail: serde_json::Value) {
        if self.deeds.len() < MAX_DEEDS {
            self.deeds.push_back(Deed { by: by.clone(), action: format!("dispatch.{action}"), subject, detail });
        }
    }

    /// Before anything that must not go unaudited.
    pub(crate) fn check_audit(&self) -> Result<(), Denial> {
        if self.deeds.len() < MAX_DEEDS { Ok(()) } else { Err(Denial::new(503, "the audit log is not being written")) }
    }

    /// The ID of an area that counts for the user, or else a shape.
    fn shape(&self, by: &UserId, text: &str) -> Result<Shape, Denial> {
        let own = &self.fleet.users[by].organization;
        let named = self.fleet.areas.get(text).filter(|place| own.is_none() || place.counts_for(own));
        match named.and_then(|place| place.shape.clone()) {
            Some(shape) => Ok(shape),
            None if !text.contains([',', '{']) => Err(Denial::new(404, "there is no area with this ID and a shape")),
            None if text.len() > MAX_SHAPE => {
                Err(Denial::new(400, "the shape is over 64 KiB; make it an area of the fleet"))
            }
            None => Shape::parse(text).map_err(|cause| Denial::new(400, cause)),
        }
    }
}

fn check_name(name: Option<String>) -> Result<Option<String>, Denial> {
    let is_forbidden = |c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}');
    match name {
        Some(name) if name.len() > MAX_NAME || name.contains(is_forbidden) => {
            Err(Denial::new(400, "a name has up to 255 bytes, on one line"))
        }
        name => Ok(name.filter(|name| !name.trim().is_empty())),
    }
}
