//! The console over HTTP: its page, its sign-in, and the WebSocket of each desk.

pub(super) mod cookie;
mod page;
mod provider;
mod session;

use std::sync::Arc;

use axum::extract::{State, WebSocketUpgrade};
use axum::http::{HeaderMap, Method};
use axum::routing::{delete, get};
use axum::{Extension, Router};

use super::Peer;
use super::api::{Answer, finish};
use crate::admin::{Admin, Refusal};
use crate::config::MapTiles;
use crate::desk::{self, Desks};
use crate::store::Session;

pub(crate) use page::{IS_BUILT, closed};
pub(super) use session::refusal;

/// Room for an SDP offer, and for the volume of every group.
const MAX_ORDER: usize = 64 << 10;

struct Console {
    admin: Arc<Admin>,
    desks: Arc<Desks>,
    link: Option<Link>,
    tiles: Option<MapTiles>,
}

/// The demo's: whoever has the key, and is on this machine, gets this session.
pub(crate) struct Link {
    pub key: String,
    pub session: Session,
}

pub(crate) fn router(admin: Arc<Admin>, desks: Desks, link: Option<Link>, tiles: Option<MapTiles>) -> Router {
    let page = page::router(tiles.as_ref().map_or("", |tiles| &tiles.origin));
    Router::new()
        .route("/console/session", get(session::show).post(session::open).delete(session::end))
        .route("/console/session/token", delete(session::drop_token))
        .route(provider::START, get(provider::start))
        .route(provider::CALLBACK, get(provider::finish_sign_in))
        .route("/console/desk", get(open_desk))
        .with_state(Arc::new(Console { admin, desks: Arc::new(desks), link, tiles }))
        .merge(page)
}

async fn open_desk(
    State(console): State<Arc<Console>>,
    Extension(Peer(peer)): Extension<Peer>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> axum::response::Response {
    let open = || -> Answer {
        // A WebSocket is opened with GET, and acts all the same.
        let visitor = cookie::visitor(&console.admin, &Method::POST, &headers)?;
        let (session, user) = (visitor.and_then(|it| Some((it.session.hash, it.user?))))
            .ok_or_else(|| Refusal::new(401, "sign in as a user first"))?;
        let (desks, seat) = (console.desks.clone(), desk::Seat { user, session, browser: peer });
        let upgrade = upgrade.max_message_size(MAX_ORDER).max_frame_size(MAX_ORDER).read_buffer_size(4096);
        Ok(upgrade.on_upgrade(move |socket| desks.serve(socket, seat)))
    };
    finish(open())
}
