//! The HTTP server: health, readiness, metrics, the API, the console and sign-on.

pub(crate) mod api;
pub(crate) mod console;
pub(crate) mod identity;
pub(crate) mod interception;
pub(crate) mod kms;
mod places;
pub(crate) mod xcap;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, Request, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::admin::Refusal;
use crate::net::Certificate;
use crate::observe::Metrics;
use places::Places;

const REQUEST_TIME: Duration = Duration::from_secs(10);
/// A client that takes nothing of its answer for this long gives up its place.
#[cfg(target_os = "linux")]
const UNREAD_TIME: Duration = Duration::from_secs(30);

/// Where a request came from. Every request has it as an extension.
#[derive(Clone, Copy)]
struct Peer(SocketAddr);

pub(crate) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("Bearer").then_some(token.trim())
}

/// Of a request that may come from anybody.
pub(crate) async fn small_body(body: axum::body::Body) -> Result<bytes::Bytes, Refusal> {
    let body = tokio::time::timeout(REQUEST_TIME, axum::body::to_bytes(body, 16 << 10)).await;
    body.ok().and_then(Result::ok).ok_or_else(|| Refusal::new(413, "the body is too long, or came too slowly"))
}

pub(crate) fn monitoring(metrics: Arc<Metrics>) -> Router {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(prometheus))
        .with_state(metrics)
}

pub(crate) async fn serve(listener: TcpListener, certificate: Option<Certificate>, routes: Router) {
    let mut places = Places::default();
    loop {
        let accepted = tokio::select! {
            biased;
            () = places.pass_one_on() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, peer)) => {
                let (peer, tls) = (SocketAddr::new(peer.ip().to_canonical(), peer.port()), certificate.as_ref());
                places.admit(peer.ip(), converse(stream, Peer(peer), tls.map(Certificate::acceptor), routes.clone()));
            }
            // Out of descriptors: wait for some to be freed.
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

async fn converse(stream: TcpStream, peer: Peer, tls: Option<TlsAcceptor>, routes: Router) {
    let _ = stream.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(UNREAD_TIME));
    let service = TowerToHyperService::new(routes);
    let service = service_fn(move |mut request: Request<_>| {
        request.extensions_mut().insert(peer);
        service.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME);
    let Some(tls) = tls else {
        return drop(http.serve_connection(TokioIo::new(stream), service).with_upgrades().await);
    };
    if let Ok(Ok(stream)) = tokio::time::timeout(REQUEST_TIME, tls.accept(stream)).await {
        let _ = http.serve_connection(TokioIo::new(stream), service).with_upgrades().await;
    }
}

async fn readiness(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    if metrics.is_ready() { (StatusCode::OK, "ready\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "stopping\n") }
}

async fn prometheus(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics.render())
}
