//! Bearers from a 5G network's PCF, over N5: JSON on HTTP/2 (TS 29.514).

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use axum::http::{Method, Request, Response, Uri, header};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use h2::client::SendRequest;
use serde_json::{Map, Value, json};
use service::Bearer;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::policy::{APPLICATION, Denial, Policy, Session, Sessions, filters, stay_connected};
use crate::config::{CarrierConfig, Endpoint};
use crate::net::web::Stream;
use crate::observe::PeerHealth;

const SESSIONS: &str = "/npcf-policyauthorization/v1/app-sessions";
/// Features 5, 9, 12 and 17: IMS_SBI, MCPTT, MCPTT-Preemption and AuthorizationWithRequiredQoS (§5.8).
const FEATURES: &str = "10910";
const MAX_BODY: usize = 65_536;

pub(super) struct Terms {
    /// The base of our URIs for notifications.
    pub notify: String,
    pub namespace: &'static str,
    pub dnn: Option<String>,
    pub qos_reference: Option<String>,
}

pub(super) struct Pcf {
    url: String,
    terms: Terms,
    sessions: Arc<Sessions>,
    health: PeerHealth,
    requests: Mutex<Option<SendRequest<Bytes>>>,
}

/// With `Null` for what is no JSON.
pub(super) async fn read_json(mut body: h2::RecvStream) -> anyhow::Result<Value> {
    let mut bytes = Vec::new();
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
        bytes.extend(chunk);
        ensure!(bytes.len() <= MAX_BODY, "the body is too large");
    }
    Ok(serde_json::from_slice(&bytes).unwrap_or_default())
}

impl Pcf {
    pub(super) fn start(
        config: &CarrierConfig,
        endpoint: &Endpoint,
        terms: Terms,
        sessions: Arc<Sessions>,
        health: PeerHealth,
        links: &mut JoinSet<()>,
    ) -> Arc<Self> {
        let pcf = Arc::new(Self { url: endpoint.url.clone(), terms, sessions, health, requests: Mutex::default() });
        let (own, endpoint, watchdog) = (pcf.clone(), endpoint.clone(), config.watchdog);
        links.spawn(async move {
            let own = &*own;
            let serve = |stream, _| async move {
                let Err(error) = own.serve(stream, watchdog).await;
                error
            };
            stay_connected(&endpoint, &own.health, serve).await
        });
        pcf
    }

    /// Until the connection fails. PING is its watchdog (TS 29.500 §5.2.6).
    async fn serve(&self, stream: Box<dyn Stream>, watchdog: Duration) -> anyhow::Result<Infallible> {
        let handshake = h2::client::Builder::new().enable_push(false).handshake(stream);
        let (requests, mut connection) = timeout(watchdog, handshake).await.context("it does not read")??;
        let mut pings = connection.ping_pong().context("the connection has no PING")?;
        self.requests.lock().into_iter().for_each(|mut it| *it = Some(requests.clone()));
        let watch = async {
            loop {
                timeout(watchdog, pings.ping(h2::Ping::opaque())).await.context("it does not answer a PING")??;
                self.health.set(Ok(()));
                sleep(watchdog).await;
            }
        };
        tokio::select! {
            outcome = watch => outcome,
            outcome = connection => outcome.context("HTTP/2 has failed").and_then(|()| bail!("it has hung up")),
        }
    }

    async fn send(&self, method: Method, path: &str, body: Option<Value>) -> anyhow::Result<Response<Value>> {
        let kind = if method == Method::PATCH { "application/merge-patch+json" } else { "application/json" };
        // TS 29.500 §5.2.2.2 has the type of network function here.
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url))
            .header(header::USER_AGENT, "AF-talkburst");
        if body.is_some() {
            request = request.header(header::CONTENT_TYPE, kind);
        }
        let requests = self.requests.lock().ok().and_then(|it| it.clone()).context("there is no connection")?;
        let (answer, mut stream) = requests.ready().await?.send_request(request.body(())?, body.is_none())?;
        body.into_iter().try_for_each(|body| stream.send_data(body.to_string().into(), true))?;
        let (head, body) = answer.await?.into_parts();
        Ok(Response::from_parts(head, read_json(body).await?))
    }

    /// What both a first request and a change have. Floor control is in the audio's component.
    fn describe(&self, bearer: &Bearer) -> Value {
        let flows = bearer.flows.iter().zip(1..).map(|(flow, number): (_, u8)| {
            let usage = if flow.is_rtcp { "RTCP" } else { "NO_INFO" };
            (number.to_string(), json!({ "fNum": number, "fDescs": filters(flow), "flowUsage": usage }))
        });
        let mut audio = json!({
            "medCompN": 1,
            "medType": "AUDIO",
            "fStatus": "ENABLED",
            "marBwUl": format!("{} bps", bearer.uplink),
            "marBwDl": format!("{} bps", bearer.downlink),
            "preemptCap": if bearer.preempts { "MAY_PREEMPT" } else { "NOT_PREEMPT" },
            "preemptVuln": if bearer.preemptible { "PREEMPTABLE" } else { "NOT_PREEMPTABLE" },
            "medSubComps": Map::from_iter(flows),
        });
        self.terms.qos_reference.iter().for_each(|name| audio["qosReference"] = json!(name));
        json!({
            "afAppId": APPLICATION,
            "mcpttId": self.terms.namespace,
            "resPrio": format!("PRIO_{}", bearer.level + 1),
            "medComponents": { "1": audio },
        })
    }

    fn first_request(&self, session: &Session, bearer: &Bearer) -> Value {
        let (mut data, uri) = (self.describe(bearer), format!("{}/{}", self.terms.notify, session.name));
        data[if bearer.radio().is_ipv4() { "ueIpv4" } else { "ueIpv6" }] = json!(bearer.radio());
        data["evSubsc"] = json!({ "events": [{ "event": "FAILED_RESOURCES_ALLOCATION" }], "notifUri": uri });
        (data["notifUri"], data["suppFeat"]) = (json!(uri), json!(FEATURES));
        self.terms.dnn.iter().for_each(|dnn| data["dnn"] = json!(dnn));
        data
    }
}

impl Policy for Pcf {
    fn is_up(&self) -> bool {
        self.health.is_up()
    }

    fn open_session(&self) -> Session {
        self.sessions.open("")
    }

    fn reserve<'a>(&'a self, session: &'a mut Session, bearer: &'a Bearer) -> BoxFuture<'a, Result<(), Denial>> {
        Box::pin(async move {
            let (method, path, data) = match &session.place {
                Some(path) => (Method::PATCH, &**path, self.describe(bearer)),
                None => (Method::POST, SESSIONS, self.first_request(session, bearer)),
            };
            let answer = self.send(method, path, Some(json!({ "ascReqData": data }))).await?;
            let (status, cause) = (answer.status().as_u16(), answer.body()["cause"].as_str().unwrap_or_default());
            let said = format!("{status} {cause:.60}");
            match status {
                200..300 if session.place.is_some() => {}
                201 => {
                    // Only its path is believed, so that a peer cannot aim our requests elsewhere.
                    let uri = answer.headers().get(header::LOCATION).and_then(|it| Uri::try_from(it.as_bytes()).ok());
                    let path =
                        uri.map(|uri| uri.path().to_owned()).filter(|path| path.starts_with('/') && path.len() < 1024);
                    session.place = Some(path.context("its 201 has no Location")?);
                }
                404 if session.place.is_some() => return Err(Denial::Forgotten),
                403 if cause.starts_with("REQUESTED_SERVICE_") => return Err(Denial::Refused(said)),
                _ if cause == "PDU_SESSION_NOT_AVAILABLE" => return Err(Denial::Unsuited(said)),
                300..429 => return Err(Denial::Unsuited(said)),
                _ => return Err(anyhow!("{said:?}").into()),
            }
            Ok(())
        })
    }

    fn release<'a>(&'a self, session: &'a Session) -> BoxFuture<'a, anyhow::Result<()>> {
        Box::pin(async move {
            let Some(path) = &session.place else { return Ok(()) };
            let status = self.send(Method::POST, &format!("{path}/delete"), None).await?.status();
            ensure!(status.as_u16() < 429, "{status}");
            Ok(())
        })
    }
}
