//! Every route of the API, with the right that it needs.

use axum::http::Method;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::call::{Answer, Call};
use super::{SMALL_BODY, bulk, captures, cluster, dispatch, entries, events, keys, live, records, schedule, tokens};
use crate::admin::Right::{self, *};
use crate::config::entries::Kind;

const PAGE: &[&str] = &["after", "limit"];
const LARGE_BODY: usize = 128 << 20;

/// The name of a schema, a media type, or nothing.
type Shape = &'static str;

pub(super) struct Route {
    pub method: Method,
    pub path: String,
    pub right: Right,
    pub summary: &'static str,
    pub query: &'static [&'static str],
    pub takes: Shape,
    /// With `after` in `query`, each item of a page.
    pub gives: Shape,
    pub kind: Kind,
    pub max_body: usize,
    pub handler: Box<dyn Fn(Call) -> BoxFuture<'static, Answer> + Send + Sync>,
}

/// `line` is the method and the path.
fn route<F>(line: &str, right: Right, handler: fn(Call) -> F, summary: &'static str) -> Route
where
    F: Future<Output = Answer> + Send + 'static,
{
    let (method, path) = line.split_once(' ').expect("a route has a method and a path");
    Route {
        method: method.parse().expect("a route's method is a word"),
        path: path.into(),
        right,
        summary,
        query: &[],
        takes: "",
        gives: "",
        kind: Kind::User,
        max_body: SMALL_BODY,
        handler: Box::new(move |call| handler(call).boxed()),
    }
}

impl Route {
    fn query(self, query: &'static [&'static str]) -> Self {
        Self { query, ..self }
    }

    fn takes(self, takes: Shape) -> Self {
        Self { takes, max_body: if takes.contains('/') { LARGE_BODY } else { SMALL_BODY }, ..self }
    }

    fn gives(self, gives: Shape) -> Self {
        Self { gives, ..self }
    }

    fn lists(self, item: Shape) -> Self {
        self.query(PAGE).gives(item)
    }
}

#[rustfmt::skip]
fn of_kind(kind: Kind) -> impl Iterator<Item = Route> {
    let (all, one, name) = (kind.plural(), format!("{}/{{id}}", kind.plural()), kind.name());
    let routes = [
        route(&format!("GET {all}"), ReadFleet, entries::list, "Lists them, by ID").lists(name),
        route(&format!("GET {one}"), ReadFleet, entries::get, "Gives one, with its ETag").gives(name),
        route(&format!("PUT {one}"), WriteFleet, entries::put, "Creates or replaces one. A password that is left out stays.").takes(name).gives(name),
        route(&format!("PATCH {one}"), WriteFleet, entries::patch, "Changes the keys that are given. null removes one.").takes(name).gives(name),
        route(&format!("DELETE {one}"), WriteFleet, entries::delete, "Removes one, also from the lists that name it"),
    ];
    let attributes = matches!(kind, Kind::User | Kind::Group).then(|| [
        route(&format!("GET {one}/attributes"), ReadLive, live::attributes, "Gives the live attributes of priority").gives("attributes"),
        route(&format!("PATCH {one}/attributes"), SetPriority, live::set_attributes, "Sets those that are given").takes("attributes").gives("attributes"),
    ]);
    routes.into_iter().chain(attributes.into_iter().flatten()).map(move |route| Route { kind, ..route })
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Route> {
    let others = [
        route("GET fleet", ReadFleet, bulk::export, "Exports the fleet as TOML, or users or groups as CSV").query(&["csv"]).gives("application/toml"),
        route("POST fleet/apply", WriteFleet, bulk::apply, "Applies a fleet file, all or nothing").query(&["dry_run", "prune", "name"]).takes("application/toml").gives("changes"),
        route("POST fleet/import", WriteFleet, bulk::import, "Imports users or groups from CSV, all or nothing").query(&["dry_run", "as", "name"]).takes("text/csv").gives("changes"),
        route("GET fleet/progress", WriteFleet, bulk::progress, "Tells how far this token's apply or import is").gives("progress"),
        route("GET schedule", ReadFleet, schedule::list, "Lists the changes that wait for their time").lists("scheduled"),
        route("POST schedule", WriteFleet, schedule::add, "Has an entry patched at a set time").takes("scheduled").gives("scheduled"),
        route("DELETE schedule/{id}", WriteFleet, schedule::cancel, "Cancels that"),
        route("POST groups/{id}/rekey", WriteFleet, keys::rekey, "Gives an end-to-end or off-network group new keys").gives("outcome"),
        route("POST identity/rotate", ManageTokens, keys::rotate, "Signs users' tokens with a new key from now on").query(&["revoke"]).gives("outcome"),
        route("GET status", ReadLive, live::status, "Sums up the service").gives("status"),
        route("GET cluster", ReadLive, cluster::nodes, "Lists the cluster's nodes, as this one sees them").gives("cluster"),
        route("GET leases", ReadLive, cluster::leases, "Lists which node owns each group").lists("lease"),
        route("GET calls", ReadLive, live::calls, "Lists the calls that run").lists("call"),
        route("GET calls/{id}", ReadLive, live::call, "Gives one").gives("call"),
        route("GET talkers", ReadLive, live::talkers, "Lists who has the floor").lists("talker"),
        route("GET alerts", ReadLive, live::alerts, "Lists the emergency alerts that are in force").lists("alert"),
        route("GET emergencies", ReadLive, live::emergencies, "Lists the groups in an emergency or imminent peril").lists("emergency"),
        route("GET sign-ins", ReadLive, live::sign_ins, "Lists the radios that are signed in").query(&["user", "after", "limit"]).gives("sign_in"),
        route("GET locations", ReadLocation, dispatch::locations, "Lists where users were last, unless that is restricted").lists("location"),
        route("GET users/{id}/location", ReadLocation, dispatch::location, "Gives one").gives("location"),
        route("PUT users/{id}/location", WriteLocation, dispatch::set_location, "Reports one from the network").takes("fix"),
        route("GET regroups", ReadLive, dispatch::regroups, "Lists the temporary groups").lists("regroup"),
        route("GET hazards", ReadLive, dispatch::hazards, "Lists the hazard zones").lists("hazard"),
        route("POST orders", Dispatch, dispatch::order, "Regroups, marks a zone or acts on a radio, with the rights of the user `by`").takes("order").gives("outcome"),
        route("GET events", ReadLive, events::stream, "Streams what happens, from Last-Event-ID or `since` on").query(&["since"]).gives("text/event-stream"),
        route("GET traces", Trace, live::traces, "Lists the users whose SIP is logged").lists("trace"),
        route("PUT traces/{id}", Trace, live::trace, "Logs a user's SIP for a time").takes("trace").gives("trace"),
        route("DELETE traces/{id}", Trace, live::end_trace, "Ends that"),
        route("GET talkbursts", ReadRecords, records::search, "Searches the talkbursts").query(&["from", "until", "group", "talker", "call", "newest_first", "after", "limit"]).gives("talkburst"),
        route("GET talkbursts/{id}", ReadRecords, records::talkburst, "Gives one").gives("talkburst"),
        route("GET talkbursts/{id}/audio", Listen, records::audio, "Gives its audio, and notes that in the audit log").gives("audio/wav"),
        route("GET talkbursts/{id}/sealed", Listen, records::sealed, "Gives the recording of an end-to-end call, still encrypted").gives("application/octet-stream"),
        route("GET captures", Trace, captures::list, "Lists the captured calls, the newest first").lists("capture"),
        route("GET captures/{id}", Trace, captures::file, "Gives a call's capture, and notes that in the audit log").gives("application/x-pcapng"),
        route("GET captures/{id}/ladder", Trace, captures::ladder, "Gives its messages in order, and notes that too").gives("ladder"),
        route("GET audit", ReadAudit, records::audit, "Lists the audit log").query(&["chain", "after", "limit"]).gives("audit_entry"),
        route("GET tokens", ManageTokens, tokens::list, "Lists the tokens, without their secrets").lists("token"),
        route("PUT tokens/{id}", ManageTokens, tokens::create, "Creates one, with a secret that the client has made").takes("token").gives("token"),
        route("DELETE tokens/{id}", ManageTokens, tokens::revoke, "Revokes one"),
    ];
    Kind::ALL.into_iter().flat_map(of_kind).chain(others).collect()
}
