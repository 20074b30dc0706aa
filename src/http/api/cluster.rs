//! The cluster's nodes, and which of them owns each group.

use super::call::Call;
use super::{Answer, ok};
use crate::admin::Refusal;

pub(super) async fn nodes(call: Call) -> Answer {
    if call.caller.scope().is_some() {
        return Err(Refusal::new(403, "this needs a token of the whole system"));
    }
    let view = call.admin.remote.ask(|service, now| service.cluster_view(now)).await?;
    ok(view.ok_or_else(|| Refusal::new(404, "this server is no part of a cluster"))?)
}

pub(super) async fn leases(call: Call) -> Answer {
    let leases = call.admin.remote.ask(|service, _| service.lease_views()).await?;
    let own = leases.into_iter().filter(|lease| call.manages(lease.group.as_str()));
    call.page_of(own.map(|lease| (lease.group.to_string(), lease)))
}
