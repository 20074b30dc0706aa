//! The events, as a stream of Server-Sent Events.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::call::{Answer, Call};
use crate::admin::Refusal;

/// Half of the HTTP connections.
static STREAMS: Semaphore = Semaphore::const_new(128);
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub(super) async fn stream(call: Call) -> Answer {
    let place = STREAMS.try_acquire().map_err(|_| Refusal::new(429, "there are 128 streams already"))?;
    let feed = &call.admin.feed;
    let (latest, resumed) = (*feed.latest.borrow(), call.header("last-event-id").or(call.text("since")));
    let seen = resumed.map_or(Some(latest), |id| feed.number(id));
    // With an ID from the start, a reader that breaks off before the first event loses none.
    let opening = format!("retry: 1000\n{}\n", seen.map(|seen| format!("id: {}\n", feed.id(seen))).unwrap_or_default());
    let rest = futures_util::stream::unfold((call, seen, place), |(call, mut seen, place)| async move {
        Some((next(&call, &mut seen).await?, (call, seen, place)))
    });
    let chunks = futures_util::StreamExt::chain(futures_util::stream::iter([opening]), rest);
    let body = Body::from_stream(futures_util::StreamExt::map(chunks, Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], body).into_response())
}

/// `None` once the token has been revoked.
async fn next(call: &Call, seen: &mut Option<u64>) -> Option<String> {
    let (feed, quiet_until) = (&call.admin.feed, Instant::now() + KEEP_ALIVE);
    let (mut latest, mut tokens) = (feed.latest.subscribe(), call.admin.tokens.subscribe());
    loop {
        let entries = feed.read(seen, &call.admin.caller(&call.caller.token.hash)?);
        if !entries.is_empty() {
            return Some(
                entries.iter().map(|(id, name, data)| format!("id: {id}\nevent: {name}\ndata: {data}\n\n")).collect(),
            );
        }
        tokio::select! {
            _ = latest.wait_for(|&latest| Some(latest) != *seen) => {}
            _ = tokens.changed() => {}
            // It moves the reader past the events that are not for it.
            () = sleep_until(quiet_until) => return Some(format!("id: {}\n\n", feed.id((*seen)?))),
        }
    }
}
