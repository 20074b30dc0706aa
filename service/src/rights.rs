//! The one place that decides a right.

use floor::Standing;

use crate::fleet::{
    DeviceId, Fleet, GroupId, Hears, Membership, OrganizationId, RadioLimits, Restraint, Right, Role, UserId,
};

impl Fleet {
    pub(crate) fn membership(&self, user: &UserId, group: &GroupId) -> Option<&Membership> {
        self.groups.get(group)?.members.get(user)
    }

    /// The harder of the user's and the radio's.
    pub(crate) fn restraint(&self, user: &UserId, radio: Option<&DeviceId>) -> Option<Restraint> {
        let restraints =
            [self.users.get(user).and_then(|it| it.restraint), radio.and_then(|id| self.devices.get(id)?.restraint)];
        restraints.into_iter().flatten().max_by_key(|&restraint| restraint as u8)
    }

    /// Without a group, in a private call.
    pub(crate) fn permits<'a>(&self, user: &UserId, group: impl Into<Option<&'a GroupId>>, right: Right) -> bool {
        self.role(user, group.into()).is_some_and(|role| role.allow.contains(&right))
    }

    /// A right over others reaches one's own organization. A user of none has it over all.
    pub(crate) fn permits_over(&self, user: &UserId, right: Right, owner: &Option<OrganizationId>) -> bool {
        let own = &self.users[user].organization;
        self.permits(user, None, right) && (own.is_none() || own == owner)
    }

    /// The same, over a group. A member has it there, whoever owns the group.
    pub(crate) fn permits_over_group(&self, user: &UserId, right: Right, group: &GroupId) -> bool {
        match self.membership(user, group) {
            Some(_) => self.permits(user, group, right),
            None => self.knows(user, group) && self.permits_over(user, right, &self.groups[group].organization),
        }
    }

    /// One that acts unnoticed reaches one's own organization only, even for a user of none.
    pub(crate) fn permits_within(&self, user: &UserId, right: Right, owner: &Option<OrganizationId>) -> bool {
        self.permits(user, None, right) && self.users[user].organization == *owner
    }

    /// Whoever can cancel an emergency can acknowledge it too.
    pub(crate) fn may_acknowledge(&self, user: &UserId, group: &GroupId) -> bool {
        self.membership(user, group).is_some()
            && [Right::Acknowledge, Right::CancelEmergency].into_iter().any(|right| self.permits(user, group, right))
    }

    /// The groups whose records a user may search and hear.
    pub fn history_of<'a>(&'a self, user: &'a UserId) -> impl Iterator<Item = &'a GroupId> {
        self.groups_of(user).filter(move |&group| self.permits(user, group, Right::History))
    }

    /// Those that have the user as a member.
    pub fn groups_of<'a>(&'a self, user: &'a UserId) -> impl Iterator<Item = &'a GroupId> {
        self.groups.iter().filter(move |(_, group)| group.members.contains_key(user)).map(|(id, _)| id)
    }

    /// By their names in the fleet file. Without a group, those of private calls.
    pub fn rights(&self, user: &UserId, group: Option<&GroupId>) -> Vec<&'static str> {
        Right::NAMES.iter().filter(|&&(right, _)| self.permits(user, group, right)).map(|&(_, name)| name).collect()
    }

    /// Whether a user may learn that a group exists (TS 22.179 §5.1.3).
    pub(crate) fn knows(&self, user: &UserId, group: &GroupId) -> bool {
        self.groups.get(group).is_some_and(|group| !group.hidden || group.members.contains_key(user))
    }

    /// What a user can claim on a call's floor (TS 22.179 §6.2.3.3.1).
    pub(crate) fn standing(&self, user: &UserId, group: Option<&GroupId>, priority: u8) -> Standing {
        Standing {
            priority,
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

    /// The lower of the user's limits and the radio's own.
    pub(crate) fn limits(&self, user: &UserId, device: Option<&DeviceId>) -> RadioLimits {
        let (user, device) = (self.users[user].per_radio, device.map(|id| self.devices[id].limits).unwrap_or_default());
        RadioLimits {
            calls: user.calls.min(device.calls),
            heard: user.heard.min(device.heard),
            private_calls: user.private_calls.min(device.private_calls),
            floor_fields: device.floor_fields.or(user.floor_fields),
        }
    }

    /// One participant type applies in a call: the group's for this user, or else the user's own.
    pub(crate) fn role(&self, user: &UserId, group: Option<&GroupId>) -> Option<&Role> {
        let in_group = group.and_then(|group| self.membership(user, group)?.role.as_deref());
        self.roles.get(in_group.or(self.users.get(user)?.role.as_ref())?)
    }
}
