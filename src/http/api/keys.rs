//! New keys, on demand.

use serde_json::json;

use super::call::{Answer, Call, ok};
use crate::admin::Refusal;
use crate::admin::access::owner_of;
use crate::sign_on::SignOn;

impl Call {
    fn sign_on(&self) -> Result<&SignOn, Refusal> {
        self.admin.sign_on.as_deref().ok_or_else(|| Refusal::new(409, "sign-on is off; set `url` in [http]"))
    }
}

pub(super) async fn rekey(call: Call) -> Answer {
    let fleet = call.admin.fleet();
    let found = fleet.groups.fixed.get_key_value(&*call.id).filter(|_| call.caller.manages(owner_of(&fleet, &call.id)));
    let (id, group) = found.ok_or_else(Refusal::not_found)?;
    if !group.end_to_end && !group.off_network {
        return Err(Refusal::new(409, "this group is not encrypted end to end"));
    } else if group.partner_id.is_some() {
        return Err(Refusal::new(409, "this group's key is its own system's to change"));
    }
    ok(json!({ "id": call.sign_on()?.rekey(&call.admin, &call.caller, id).await?.map(|id| id.to_string()) }))
}

pub(super) async fn rotate(call: Call) -> Answer {
    if call.caller.scope().is_some() {
        return Err(Refusal::new(403, "this needs a token of the whole system"));
    }
    ok(json!({ "id": call.sign_on()?.rotate(&call.admin, &call.caller, call.flag("revoke")?).await? }))
}
