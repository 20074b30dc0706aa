//! Takes a PCF's notifications (TS 29.514 §4.2.5). Each session's URI is its secret.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::http::{Method, Request, Response, StatusCode};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::n5::read_json;
use super::policy::{Notice, Sessions};
use crate::net::socket;
use crate::net::web::Stream;

const MAX_CONNECTIONS: usize = 256;
const MAX_STREAMS: u32 = 64;
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// After a notification about a session of ours. Any other connection has only `REQUEST_TIME`.
const IDLE_TIME: Duration = Duration::from_secs(300);

pub(super) fn listen(
    address: SocketAddr,
    tls: Option<Arc<ServerConfig>>,
    sessions: Arc<Sessions>,
) -> anyhow::Result<impl Future<Output = ()>> {
    let listener = socket::tcp_listener(address, 0).and_then(TcpListener::from_std);
    let listener = listener.with_context(|| format!("cannot listen on {address} (see notify in [[carrier]])"))?;
    let tls = tls.map(|tls| {
        let mut tls = ServerConfig::clone(&tls);
        tls.alpn_protocols = vec![b"h2".to_vec()];
        TlsAcceptor::from(Arc::new(tls))
    });
    Ok(async move {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, _)) => drop(connections.spawn(serve(stream, tls.clone(), sessions.clone()))),
                    Err(_) => sleep(Duration::from_millis(100)).await,
                },
            }
        }
    })
}

async fn serve(stream: TcpStream, tls: Option<TlsAcceptor>, sessions: Arc<Sessions>) -> anyhow::Result<()> {
    let mut deadline = Instant::now() + REQUEST_TIME;
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(timeout_at(deadline, tls.accept(stream)).await??),
        None => Box::new(stream),
    };
    let mut builder = h2::server::Builder::new();
    let handshake =
        builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(16_384).handshake::<_, bytes::Bytes>(stream);
    let (mut connection, mut answers, sessions) =
        (timeout_at(deadline, handshake).await??, FuturesUnordered::new(), &*sessions);
    loop {
        tokio::select! {
            next = timeout_at(deadline, connection.accept()) => {
                let (request, mut respond) = next?.context("it has hung up")??;
                answers.push(async move {
                    let mut response = Response::new(());
                    *response.status_mut() = timeout(REQUEST_TIME, take(request, sessions)).await.unwrap_or(StatusCode::REQUEST_TIMEOUT);
                    let is_ours = response.status().is_success();
                    respond.send_response(response, true).is_ok() && is_ours
                });
            }
            Some(is_ours) = answers.next() => deadline = if is_ours { Instant::now() + IDLE_TIME } else { deadline },
        }
    }
}

async fn take(request: Request<h2::RecvStream>, sessions: &Sessions) -> StatusCode {
    let (head, body) = request.into_parts();
    let Ok(body) = read_json(body).await else { return StatusCode::PAYLOAD_TOO_LARGE };
    let (name, verb) = head.uri.path().trim_start_matches('/').split_once('/').unwrap_or_default();
    let is_lost = match (verb, body["evNotifs"].as_array()) {
        _ if head.method != Method::POST => return StatusCode::METHOD_NOT_ALLOWED,
        ("terminate", _) if body.is_object() => true,
        ("notify", Some(events)) => events.iter().any(|it| it["event"] == "FAILED_RESOURCES_ALLOCATION"),
        ("notify" | "terminate", _) => return StatusCode::BAD_REQUEST,
        _ => return StatusCode::NOT_FOUND,
    };
    if sessions.tell(name, is_lost.then_some(Notice::Lost)) { StatusCode::NO_CONTENT } else { StatusCode::NOT_FOUND }
}
