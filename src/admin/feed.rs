//! The latest events, numbered, so that a reader can go on where it broke off.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use media::plane::FloorChange;
use serde_json::{Value, json};
use service::Event;
use service::fleet::{Fleet, GroupId, UserId};
use tokio::sync::{broadcast, watch};

use super::access::{Caller, owner_of, owner_of_call, shown_as};
use crate::cluster::{Frame, Links};
use crate::store::{now, time_text};

const KEPT: usize = 16_384;
const STIRRED: usize = 1024;
const READ_AT_ONCE: usize = 256;

enum What {
    Service(Event),
    /// A change of the fleet or another node's event, with its type.
    Described(String, Value),

    /// Some events are missing here, or there were too many changes to name.
    Reset,
}

struct Item {
    time: i64,
    owner: Box<str>,
    what: What,
}

pub(crate) struct Feed {
    /// Tells the IDs of this run from those of another.
    run: String,
    items: Mutex<VecDeque<Arc<Item>>>,
    /// The number of the latest.
    pub latest: watch::Sender<u64>,
    /// The groups whose call, floor or emergency has changed.
    pub stirred: broadcast::Sender<GroupId>,
}

/// Its ID, its type and its JSON.
pub(crate) type Entry = (String, String, Value);

/// An event, for the other nodes' feeds.
#[derive(serde::Deserialize, serde::Serialize)]
pub(crate) struct Described {
    owner: String,
    name: String,
    fields: Value,
    stirs: Option<GroupId>,
}

impl Described {
    pub(super) fn change(owner: &str, entry: String, change: &str) -> Self {
        Self {
            owner: owner.into(),
            name: "fleet".into(),
            fields: json!({ "entry": entry, "change": change }),
            stirs: None,
        }
    }
}

impl Feed {
    pub(super) fn new() -> Self {
        Self {
            run: format!("{:08x}", rand::random::<u32>()),
            items: Mutex::default(),
            latest: watch::Sender::new(0),
            stirred: broadcast::Sender::new(STIRRED),
        }
    }

    pub(crate) fn add(&self, fleet: &Fleet, mut event: Event, links: Option<&Links>) {
        let mut stirs = None;
        if let Event::Floor { group: Some(group), .. }
        | Event::CallStarted { group: Some(group), .. }
        | Event::CallEnded { group: Some(group), .. }
        | Event::Urgency { group, .. }
        | Event::Alert { group, .. }
        | Event::Regrouped { group, .. }
        | Event::Acknowledged { group, .. } = &event
        {
            let _ = self.stirred.send(group.clone());
            stirs = Some(group.clone());
        }
        let of_call = |group: &Option<GroupId>, user: &UserId| {
            owner_of_call(fleet, group.as_ref().map(GroupId::as_str), user.as_str())
        };
        let owner = match &event {
            Event::SignedIn { user, .. } | Event::SignedOut { user, .. } | Event::Affiliated { user, .. } => {
                owner_of(fleet, user.as_str())
            }
            Event::Refused { user, .. } | Event::Aliases { user, .. } | Event::NotReached { user, .. } => {
                owner_of(fleet, user.as_str())
            }
            Event::Joined { user, .. } | Event::Left { user, .. } => owner_of(fleet, user.as_str()),
            Event::CallStarted { group, user, .. }
            | Event::CallQueued { group, user, .. }
            | Event::Floor { group, user, .. } => of_call(group, user),
            Event::CallEnded { group, caller, .. } => of_call(group, caller),
            Event::Alert { group, user, .. } | Event::Acknowledged { group, user, .. } => {
                owner_of_call(fleet, Some(group.as_str()), user.as_str())
            }
            Event::Urgency { group, by, .. } | Event::Regrouped { group, by, .. } => {
                owner_of_call(fleet, Some(group.as_str()), by.as_ref().map_or("", UserId::as_str))
            }
            Event::Hazard { group, by, .. } => owner_of_call(fleet, Some(group.as_str()), by.as_str()),
            Event::Attribute { subject, .. } => owner_of(fleet, subject),
            Event::AuthenticationFailed { braked: true, .. } => return,
            Event::AuthenticationFailed { .. }
            | Event::Excluded { .. }
            | Event::Core { .. }
            | Event::PortsShared { .. } => "",
        };
        let owner = owner.to_owned();
        if let Event::CallStarted { user, .. }
        | Event::CallQueued { user, .. }
        | Event::Floor { user, .. }
        | Event::Joined { user, .. }
        | Event::Left { user, .. }
        | Event::NotReached { user, .. }
        | Event::Urgency { by: Some(user), .. }
        | Event::Regrouped { by: Some(user), .. } = &mut event
        {
            *user = shown_as(fleet, user);
        }
        if let Some(links) = links {
            let (name, fields) = describe(&event);
            links.send(None, &Frame::Event(Described { owner: owner.clone(), name: name.into(), fields, stirs }));
        }
        self.push(&owner, What::Service(event));
    }

    pub(crate) fn add_described(&self, Described { owner, name, fields, stirs }: Described) {
        stirs.into_iter().for_each(|group| _ = self.stirred.send(group));
        if fields.is_object() {
            self.push(&owner, What::Described(name, fields));
        }
    }

    pub(crate) fn add_reset(&self) {
        self.push("", What::Reset);
    }

    fn push(&self, owner: &str, what: What) {
        let mut items = self.items.lock().unwrap_or_else(PoisonError::into_inner);
        if items.len() == KEPT {
            items.pop_front();
        }
        items.push_back(Arc::new(Item { time: now(), owner: owner.into(), what }));
        self.latest.send_modify(|latest| *latest += 1);
    }

    /// The number in an ID of this run.
    pub(crate) fn number(&self, id: &str) -> Option<u64> {
        id.strip_prefix(&self.run)?.strip_prefix('-')?.parse().ok().filter(|&number| number <= *self.latest.borrow())
    }

    pub(crate) fn id(&self, number: u64) -> String {
        format!("{}-{number}", self.run)
    }

    /// Some of those after `seen`, which moves on. If that is unknown or too old, a reset.
    pub(crate) fn read(&self, seen: &mut Option<u64>, caller: &Caller) -> Vec<Entry> {
        let items = self.items.lock().unwrap_or_else(PoisonError::into_inner);
        let latest = *self.latest.borrow();
        let Some(after) = seen.filter(|&seen| latest - seen <= items.len() as u64) else {
            *seen = Some(latest);
            return vec![self.entry(latest, &Item { time: now(), owner: "".into(), what: What::Reset })];
        };
        let batch = Vec::from_iter(items.range(items.len() - (latest - after) as usize..).take(READ_AT_ONCE).cloned());
        drop(items);
        *seen = Some(after + batch.len() as u64);
        let visible = batch
            .iter()
            .zip(after + 1..)
            .filter(|(item, _)| matches!(item.what, What::Reset) || caller.manages(&item.owner));
        visible.map(|(item, number)| self.entry(number, item)).collect()
    }

    fn entry(&self, number: u64, item: &Item) -> Entry {
        let (name, mut fields) = match &item.what {
            What::Service(event) => describe(event),
            What::Described(name, fields) => (name.as_str(), fields.clone()),

            What::Reset => ("reset", json!({})),
        };
        (fields["type"], fields["time"]) = (name.into(), time_text(item.time).into());
        (self.id(number), name.into(), fields)
    }
}

/// `HangTime` becomes "hang-time".
fn word(variant: impl std::fmt::Debug) -> String {
    let spelled = String::from_iter(
        format!("{variant:?}").chars().flat_map(|c| c.is_uppercase().then_some('-').into_iter().chain([c])),
    );
    spelled.trim_start_matches('-').to_lowercase()
}

pub(crate) fn describe(event: &Event) -> (&'static str, Value) {
    match event {
        Event::SignedIn { user, from } => ("signed_in", json!({ "user": user, "address": from })),
        Event::SignedOut { user, reason } => ("signed_out", json!({ "user": user, "reason": word(reason) })),
        Event::AuthenticationFailed { name, from, .. } => {
            ("authentication_failed", json!({ "name": name, "address": from }))
        }
        Event::Affiliated { user, groups } => ("affiliated", json!({ "user": user, "groups": groups })),
        Event::Refused { user, method, status, cause } => {
            ("refused", json!({ "user": user, "method": method.name(), "status": status, "cause": cause }))
        }
        Event::CallStarted { call, group, user } => {
            ("call_started", json!({ "call": call, "group": group, "user": user }))
        }
        Event::CallEnded { call, group, reason, .. } => {
            ("call_ended", json!({ "call": call, "group": group, "reason": word(reason) }))
        }
        Event::Urgency { group, urgency, by } => {
            ("urgency", json!({ "group": group, "urgency": urgency.name(), "by": by }))
        }
        Event::Alert { group, user, by, active } => {
            ("alert", json!({ "group": group, "user": user, "by": by, "active": active }))
        }
        Event::Acknowledged { group, user, by } => ("acknowledged", json!({ "group": group, "user": user, "by": by })),
        Event::Regrouped { group, by, active } => ("regroup", json!({ "group": group, "by": by, "active": active })),
        Event::Hazard { zone, group, by, active } => {
            ("hazard", json!({ "zone": zone, "group": group, "by": by, "active": active }))
        }
        Event::CallQueued { group, user, urgency } => {
            ("call_queued", json!({ "group": group, "user": user, "urgency": urgency.name() }))
        }
        Event::Excluded { call, radios } => ("excluded", json!({ "call": call, "radios": radios })),
        Event::Attribute { subject, name, value, by } => {
            ("attribute", json!({ "subject": subject, "name": name, "value": value, "by": by }))
        }
        Event::Aliases { user, aliases } => ("functional_aliases", json!({ "user": user, "aliases": aliases })),
        Event::Core { address, is_up } => ("core", json!({ "address": address, "up": is_up })),
        Event::Joined { call, user } => ("joined", json!({ "call": call, "user": user })),
        Event::Left { call, user } => ("left", json!({ "call": call, "user": user })),
        Event::PortsShared { call, ip } => ("ports_shared", json!({ "call": call, "ip": ip })),
        Event::NotReached { call, user, cause } => {
            ("not_reached", json!({ "call": call, "user": user, "cause": cause }))
        }
        Event::Floor { call, group, user, change } => {
            let (name, mut fields) = match change {
                FloorChange::Granted { rank, overriding } => {
                    ("floor_granted", json!({ "urgency": rank.urgency.name(), "overriding": overriding }))
                }
                FloorChange::Denied(cause) => ("floor_denied", json!({ "cause": cause.describe() })),
                FloorChange::Queued { position } => ("floor_queued", json!({ "position": position })),
                FloorChange::Revoked(cause) => ("floor_revoked", json!({ "cause": cause.describe() })),
                FloorChange::Ended => ("talkburst_ended", json!({})),
            };
            (fields["call"], fields["group"], fields["user"]) = (json!(call), json!(group), json!(user));
            (name, fields)
        }
    }
}
