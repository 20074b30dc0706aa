//! An HTTP client for one request at a time. It speaks plainly only to loopback, and follows no redirect.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use axum::http::{Method, Request, Response, Uri, header};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::trust;

const CONNECT_TIME: Duration = Duration::from_secs(10);
pub(crate) const FORM: &str = "application/x-www-form-urlencoded";

#[derive(Clone)]
pub(crate) struct Web {
    pub answer_time: Duration,
    pub max_answer: usize,
    /// With neither this nor `certificate`, the system's certificates are trusted.
    ca: Option<PathBuf>,
    /// The server's own, which need not list the name that it is reached by.
    pub certificate: Option<PathBuf>,
    tls: OnceLock<Arc<rustls::ClientConfig>>,
}

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(crate) fn form(pairs: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

impl Web {
    pub(crate) fn new(ca: Option<PathBuf>) -> Self {
        Self { answer_time: Duration::from_secs(30), max_answer: 4 << 20, ca, certificate: None, tls: OnceLock::new() }
    }

    /// An error names the status, and what the server has said.
    pub(crate) async fn fetch(
        &self,
        method: Method,
        url: &str,
        token: Option<&str>,
        body: (&str, Vec<u8>),
    ) -> anyhow::Result<Bytes> {
        let answer = self.send(method, url, token, body).await?;
        let said = || {
            String::from_iter(
                String::from_utf8_lossy(answer.body()).trim().chars().filter(|c| !c.is_control()).take(300),
            )
        };
        ensure!(answer.status().is_success(), "{url} answers {}: {}", answer.status(), said());
        Ok(answer.into_body())
    }

    pub(crate) async fn get(&self, url: &str, token: Option<&str>) -> anyhow::Result<Bytes> {
        self.fetch(Method::GET, url, token, Default::default()).await
    }

    pub(crate) async fn send(
        &self,
        method: Method,
        url: &str,
        token: Option<&str>,
        (content_type, body): (&str, Vec<u8>),
    ) -> anyhow::Result<Response<Bytes>> {
        let url: Uri = url.parse().with_context(|| format!("{url:?} is no URL"))?;
        let host = url.authority().map_or("", |authority| authority.as_str());
        let mut request = Request::builder()
            .method(method)
            .uri(url.path_and_query().map_or("/", |it| it.as_str()))
            .header(header::HOST, host);
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        if !content_type.is_empty() {
            request = request.header(header::CONTENT_TYPE, content_type);
        }
        let (request, stream) = (request.body(Full::new(Bytes::from(body)))?, self.connect(&url).await?);
        let exchanged = async {
            let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            let (head, body) = sender.send_request(request).await?.into_parts();
            let body = Limited::new(body, self.max_answer).collect().await.map_err(|error| anyhow!("{error}"))?;
            anyhow::Ok(Response::from_parts(head, body.to_bytes()))
        };
        let answer = timeout(self.answer_time, exchanged).await.unwrap_or_else(|late| Err(late.into()));
        answer.with_context(|| format!("{host} gave no answer; is it http:// or https://?"))
    }

    /// The schemes `https` and `tls` have TLS.
    pub(crate) async fn connect(&self, url: &Uri) -> anyhow::Result<Box<dyn Stream>> {
        let (scheme, host) = url.scheme_str().zip(url.host()).context("a URL must start with http:// or https://")?;
        let (is_secure, name) = (matches!(scheme, "https" | "tls"), host.trim_matches(['[', ']']));
        let port = url.port_u16().unwrap_or(if is_secure { 443 } else { 80 });
        // `localhost` has both families, and a server listens on IPv4 unless told otherwise.
        let found = lookup_host((name, port)).await.ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let address = found.with_context(|| format!("cannot find the host {host}"))?;
        ensure!(
            is_secure || address.ip().is_loopback(),
            "others could read the token on its way to {host}; use https://"
        );
        if is_secure && self.tls.get().is_none() {
            let _ = self.tls.set(Arc::new(match &self.certificate {
                Some(certificate) => trust::client_config_knowing(certificate, self.ca.as_slice())?,
                None => trust::client_config(self.ca.as_slice())?,
            }));
        }
        let connected = async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            anyhow::Ok(match self.tls.get().filter(|_| is_secure) {
                Some(tls) => {
                    Box::new(TlsConnector::from(tls.clone()).connect(name.to_owned().try_into()?, stream).await?)
                        as Box<dyn Stream>
                }
                None => Box::new(stream),
            })
        };
        let explain = |error| match self.certificate {
            Some(_) => trust::explain_with(error, "if you have replaced its files, send the server SIGHUP"),
            None => trust::explain(error),
        };
        let stream = timeout(CONNECT_TIME, connected).await.unwrap_or_else(|late| Err(late.into())).map_err(explain);
        stream.with_context(|| format!("cannot reach {scheme}://{host}:{port}"))
    }
}
