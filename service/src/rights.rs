//! The one place that decides a right, and the one that decides a priority.

use floor::Standing;

use crate::fleet::{Fleet, GroupId, Hears, Membership, Right, Role, UserId};

impl Fleet {
    pub(crate) fn membership(&self, user: &UserId, group: &GroupId) -> Option<&Membership> {
        self.groups.get(group)?.members.get(user)
    }

    /// Without a group, in a private call.
    pub(crate) fn permits<'a>(&self, user: &UserId, group: impl Into<Option<&'a GroupId>>, right: Right) -> bool {
        self.role(user, group.into()).is_some_and(|role| role.allow.contains(&right))
    }

    /// What a user can claim on a call's floor (TS 22.179 §6.2.3.3.1).
    pub(crate) fn standing(&self, user: &UserId, group: Option<&GroupId>) -> Standing {
        let own_priority = self.users.get(user).and_then(|user| user.floor_priority);
        Standing {
            priority: own_priority.or(self.role(user, group).map(|role| role.floor_priority)).unwrap_or(0),
            may_talk: group
                .is_none_or(|group| self.membership(user, group).is_some_and(|membership| !membership.receive_only)),
            may_override: self.permits(user, group, Right::Override),
            may_revoke: self.permits(user, group, Right::Revoke),
            may_claim_emergency: self.permits(user, group, Right::EmergencyCall),
            may_claim_imminent_peril: self.permits(user, group, Right::ImminentPerilCall),
            ..Standing::default()
        }
    }

    /// Which talker of a dual floor a member gets.
    pub(crate) fn hears(&self, user: &UserId, group: &GroupId) -> Hears {
        match self
            .membership(user, group)
            .and_then(|membership| membership.hears)
            .unwrap_or(self.groups[group].dual_hears)
        {
            Hears::Both if self.users[user].max_talkers < 2 => Hears::Overriding,
            hears => hears,
        }
    }

    /// One participant type applies in a call: the group's for this user, or else the user's own.
    fn role(&self, user: &UserId, group: Option<&GroupId>) -> Option<&Role> {
        let in_group = group.and_then(|group| self.membership(user, group)?.role.as_ref());
        self.roles.get(in_group.or(self.users.get(user)?.role.as_ref())?)
    }
}
