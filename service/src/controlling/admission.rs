//! Whether a call request is served (§10.1.1.4.2, §10.1.2.4.1).

use floor::Urgency;
use sip::body::SessionType;
use sip::mcptt::Warning;

use crate::fleet::{Fleet, GroupId, GroupMode, Right};
use crate::messages::{CallRequest, Refusal};

pub(super) fn check(
    fleet: &Fleet,
    id: &GroupId,
    request: &CallRequest,
    affiliated: bool,
    running: bool,
) -> Result<(), Refusal> {
    let group = fleet.groups.get(id).ok_or(Warning::NO_SUCH_GROUP)?;
    if group.disabled {
        return Err(Warning::GROUP_DISABLED.into());
    }
    let membership = group.members.get(&request.user).ok_or(Warning::NOT_A_MEMBER)?;
    match (group.mode, request.session_type) {
        (GroupMode::Prearranged, Some(SessionType::Chat)) => return Err(Warning::IS_PREARRANGED.into()),
        (GroupMode::Chat, Some(SessionType::Prearranged)) => return Err(Warning::IS_CHAT.into()),
        _ => {}
    }
    let needed = match request.urgency {
        Urgency::Normal => None,
        Urgency::ImminentPeril => Some(Right::ImminentPerilCall),
        Urgency::Emergency => Some(Right::EmergencyCall),
    };
    if needed.is_some_and(|right| !fleet.permits(&request.user, id, right)) {
        return Err(Refusal::NotEntitled(request.urgency));
    }
    // §9.2.2.2.12.
    let affiliates_implicitly = group.mode == GroupMode::Chat || request.urgency > Urgency::Normal;
    match (affiliated, affiliates_implicitly) {
        (false, false) => Err(Warning::NOT_AFFILIATED.into()),
        (false, true) if !request.may_affiliate => Err(Warning::TOO_MANY_AFFILIATIONS.into()),
        _ if membership.receive_only && group.mode == GroupMode::Prearranged && !running => {
            Err(Warning::MAY_NOT_START.into())
        }
        _ => Ok(()),
    }
}
