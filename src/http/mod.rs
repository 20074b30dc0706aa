//! The HTTP server: health, readiness, metrics and the API.

pub(crate) mod api;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::net::Certificate;
use crate::observe::Metrics;

const MAX_CONNECTIONS: usize = 256;
const REQUEST_TIME: Duration = Duration::from_secs(10);

pub(crate) async fn serve(listener: TcpListener, certificate: Option<Certificate>, metrics: Arc<Metrics>, api: Router) {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(prometheus));
    let service = TowerToHyperService::new(routes.with_state(metrics).merge(api));
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        match listener.accept().await {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                let (tls, service) = (certificate.as_ref().map(Certificate::acceptor), service.clone());
                connections.spawn(async move {
                    let mut http = http1::Builder::new();
                    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME);
                    let Some(tls) = tls else { return http.serve_connection(TokioIo::new(stream), service).await.ok() };
                    let stream = tokio::time::timeout(REQUEST_TIME, tls.accept(stream)).await.ok()?.ok()?;
                    http.serve_connection(TokioIo::new(stream), service).await.ok()
                });
            }
            // Out of descriptors: wait for some to be freed.
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

async fn readiness(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    if metrics.is_ready() { (StatusCode::OK, "ready\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "stopping\n") }
}

async fn prometheus(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics.render())
}
