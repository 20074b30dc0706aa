//! Whether a call request is served (§10.1.1.4.2, §10.1.2.4.1).

use floor::Urgency;
use sip::body::SessionType;
use sip::mcptt::Warning;

use crate::Shared;
use crate::fleet::{Fleet, GroupId, GroupMode, Membership, Right, UserId};
use crate::messages::{CallRequest, Refusal};

pub(super) fn check(
    fleet: &Fleet,
    id: &GroupId,
    membership: &Membership,
    request: &CallRequest,
    broadcast: bool,
    affiliated: bool,
    running: bool,
) -> Result<(), Refusal> {
    let group = &fleet.groups[id];
    match (group.mode, request.session_type) {
        (GroupMode::Chat, _) if broadcast => return Err(Warning::IS_CHAT.into()),
        (GroupMode::Prearranged, Some(SessionType::Chat)) => return Err(Warning::IS_PREARRANGED.into()),
        (GroupMode::Chat, Some(SessionType::Prearranged)) => return Err(Warning::IS_CHAT.into()),
        _ => {}
    }
    let is_own_system_call =
        fleet.groups.temporary.contains_key(id) && group.broadcast.is_some() && !membership.receive_only;
    if broadcast && !is_own_system_call && !fleet.permits(&request.user, id, Right::Broadcast) {
        return Err(Refusal::MayNotBroadcast);
    }
    // §9.2.2.2.12.
    let affiliates_implicitly = group.mode == GroupMode::Chat || request.change.raise > Urgency::Normal;
    match (affiliated, affiliates_implicitly) {
        (false, false) => Err(Warning::NOT_AFFILIATED.into()),
        (false, true) if !request.may_affiliate => Err(Warning::TOO_MANY_AFFILIATIONS.into()),
        _ if membership.receive_only && group.mode == GroupMode::Prearranged && (!running || broadcast) => {
            Err(Warning::MAY_NOT_START.into())
        }
        _ => Ok(()),
    }
}

pub(crate) fn check_member<'a>(fleet: &'a Fleet, id: &GroupId, user: &UserId) -> Result<&'a Membership, Warning> {
    let group = fleet.groups.get(id).filter(|_| fleet.knows(user, id)).ok_or(Warning::NO_SUCH_GROUP)?;
    if group.disabled {
        return Err(Warning::GROUP_DISABLED);
    }
    group.members.get(user).ok_or(Warning::NOT_A_MEMBER)
}

/// What partners, location and regrouping add to that. An emergency can be declared from anywhere.
pub(super) fn check_place(cx: &Shared, id: &GroupId, user: &UserId, raise: Urgency) -> Result<(), Warning> {
    if cx.is_withheld(user, id) {
        Err(Warning::NO_SUCH_GROUP)
    } else if cx.foreign_id(id).is_some() {
        Err(Warning::NO_CONTROLLER)
    } else if cx.patch_of(id).is_some() || cx.fleet.groups[id].gathering.is_some() {
        Err(Warning::REGROUPED)
    } else if raise < Urgency::Emergency && cx.is_confined_out(user, id) {
        Err(Warning::OUTSIDE_AREA)
    } else {
        Ok(())
    }
}
