//! What a radio must know to keep its user's rules with no server (TS 22.179 §7.2, §7.3.3, §7.3.5).

use std::net::Ipv4Addr;
use std::time::Duration;

use floor::Hears;
use ring::digest::{SHA256, digest};
use sip::body::{OffNetwork, OffNetworkGroup, Terms};

use crate::fleet::{AnswerMode, Fleet, Group, GroupId, GroupMode, OnOverride, Right, UserId};

/// Off the network every member is brought into a call, so a chat can end too.
const HANG_TIME: Duration = Duration::from_secs(30);

/// In 239.255.0.0/16, short of the block at its top that is assigned (RFC 2365 §6.1). Two groups can share one.
pub(super) fn address(uri: &str) -> Ipv4Addr {
    let &[third, fourth] = digest(&SHA256, uri.as_bytes()).as_ref().first_chunk().expect("SHA-256 gives 32 bytes");
    Ipv4Addr::new(239, 255, third % 255, fourth)
}

impl Fleet {
    /// Whether the user gets the group's key and terms for use off the network.
    pub fn goes_off_network(&self, user: &UserId, group: &GroupId) -> bool {
        self.groups.fixed.get(group).is_some_and(|it| it.off_network && !it.disabled && it.members.contains_key(user))
            && self.permits(user, group, Right::OffNetwork)
    }

    /// `None` for a user who has no such group.
    pub fn off_network(&self, id: &UserId, domain: &str) -> Option<OffNetwork> {
        let (user, uri) =
            (self.users.get(id).filter(|user| user.restraint.is_none())?, |id: &str| format!("sip:{id}@{domain}"));
        let describe = |group: &GroupId| OffNetworkGroup {
            uri: uri(group.as_str()),
            alias: self.groups[group].alias.clone(),
            address: address(&uri(group.as_str())),
            terms: self.terms(id, Some(group), &self.groups[group]),
        };
        let groups = Vec::from_iter(self.groups_of(id).filter(|group| self.goes_off_network(id, group)).map(describe));
        let list = |users: &std::collections::BTreeSet<UserId>| users.iter().map(|user| uri(user.as_str())).collect();
        let fixed = |group: &Option<GroupId>| group.as_ref().map(|group| uri(group.as_str()));
        let private = Group {
            hang_time: user.private_hang_time,
            on_override: user.private_on_override,
            ..Group::new(GroupMode::Prearranged)
        };
        (!groups.is_empty()).then(|| OffNetwork {
            alias: user.alias.clone(),
            organization: user.organization.as_ref().map(|id| self.organizations[id].name.clone()),
            hides_identity: user.hide_identity,
            hides_location: user.hide_location,
            answers_manually: !user.private_modes.contains(&AnswerMode::Automatic),
            may_call: user.may_call.as_deref().map(list),
            called_by: if user.takes_private_calls { user.called_by.as_deref().map(list) } else { Some(Vec::new()) },
            emergency_group: fixed(&user.emergency_group),
            peril_group: fixed(&user.peril_group),
            alert_group: fixed(&user.alert_group),
            private: self.terms(id, None, &private),
            groups,
        })
    }

    /// Without a group, those of private calls.
    fn terms(&self, user: &UserId, group: Option<&GroupId>, rules: &Group) -> Terms {
        let hears = group.map_or(Hears::Both, |group| self.hears(user, group));
        Terms {
            priority: self.floor_priority(user, group),
            rights: self.rights(user, group).into_iter().map(Into::into).collect(),
            is_receive_only: rules.members.get(user).is_some_and(|seat| seat.receive_only),
            is_broadcast: rules.broadcast.is_some(),
            talk_limit: rules.talk_limit,
            talk_warning: rules.talk_warning,
            queue_depth: rules.queue_depth,
            queue_timeout: rules.queue_timeout,
            is_dual: rules.on_override == OnOverride::Dual,
            hears: Hears::NAMES[hears as usize].1.into(),
            hang_time: rules.hang_time.unwrap_or(HANG_TIME),
            emergency_timeout: rules.emergency_timeout,
        }
    }

    /// As it is configured, without the live attributes.
    pub(super) fn floor_priority(&self, user: &UserId, group: Option<&GroupId>) -> u8 {
        self.users[user].floor_priority.or(self.role(user, group).map(|role| role.floor_priority)).unwrap_or(0)
    }
}
