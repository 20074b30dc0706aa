//! `talkburst keys serve`: the master secrets in a process of their own, so that the call server holds no media key.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Method};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use futures_util::FutureExt;
use keys::Kms;
use serde_json::Value;
use service::TokenScope;
use tracing::info;
use zeroize::Zeroizing;

use crate::admin::Refusal;
use crate::cli::{interrupted, runtime};
use crate::config::{base_url, is_domain, load_tls};
use crate::http::api::{finish, ok};
use crate::http::{self, bearer, kms, small_body};
use crate::net::web::Web;
use crate::net::{Certificate, socket};
use crate::observe::log;
use crate::sign_on::Vault;
use crate::sign_on::authority::Bearer;
use crate::sign_on::keeper::{self, Wrapping};
use crate::sign_on::kms_xml::{self, Message};
use crate::store::{Store, sha256};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Where the master secrets are kept, apart from the call server's folder
    #[arg(long, value_name = "FOLDER")]
    data_dir: PathBuf,
    /// The key that they are encrypted under [default: vault.key in that folder]
    #[arg(long, value_name = "FILE")]
    vault_key: Option<PathBuf>,
    /// Where radios and the call server connect
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8081")]
    listen: SocketAddr,
    /// Its PEM certificate, which it needs beyond loopback
    #[arg(long, value_name = "FILE", requires = "key")]
    certificate: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// The call server's http.url. Both need the same TALKBURST_KEYS_SECRET.
    #[arg(long, value_name = "URL", value_parser = base_url)]
    server: String,
    /// The PEM certificates to trust for it
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Its domain
    #[arg(long)]
    domain: String,
    /// Its sip.service_uri [default: sip:mcptt@DOMAIN]
    #[arg(long, value_name = "URI")]
    service_uri: Option<String>,
    /// A group whose key the call server may have, as a trusted endpoint or for a partner; repeat for more
    #[arg(long = "trusted-group", value_name = "ID")]
    trusted_groups: Vec<String>,
}

struct KeyServer {
    args: Args,
    service_uri: String,
    kms: Arc<Kms>,
    web: Web,
    secret: Zeroizing<String>,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    ensure!(is_domain(&args.domain), "--domain is not a host name");
    let (secret, tls) =
        (keeper::link_secret()?, args.certificate.as_deref().zip(args.key.as_deref()).map(load_tls).transpose()?);
    ensure!(tls.is_some() || args.listen.ip().is_loopback(), "beyond loopback, keys need --certificate and --key");
    let _claim = Store::claim(&args.data_dir)?;
    log::init(false);
    runtime()?.block_on(async {
        let (store, vault) = (
            Store::open(None, &args.data_dir).await?,
            Vault::open(args.vault_key.as_ref().unwrap_or(&args.data_dir.join("vault.key")))?,
        );
        let kms = keeper::open_kms(&store, &vault, &args.domain).await?;
        store.close().await;
        let listener =
            socket::tcp_listener(args.listen, 0).with_context(|| format!("cannot listen on {}", args.listen))?;
        let (stopped, service_uri) =
            (interrupted()?, args.service_uri.clone().unwrap_or(format!("sip:mcptt@{}", args.domain)));
        info!("listening on {}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr()?);
        let server =
            Arc::new(KeyServer { web: Web::new(args.ca.clone()), args, service_uri, kms: kms.clone(), secret });
        let routes =
            Router::new().route("/healthz", get("ok\n")).route("/link/{what}", any(link)).with_state(server.clone());
        let routes = routes.merge(kms::router(kms, Arc::new(move |headers| server.clone().user_of(headers).boxed())));
        tokio::select! {
            () = http::serve(tokio::net::TcpListener::from_std(listener)?, tls.map(Certificate::new), routes) => {}
            () = stopped => {}
        }
        Ok(())
    })
}

impl KeyServer {
    /// The call server knows whether a token still holds.
    async fn user_of(self: Arc<Self>, headers: HeaderMap) -> Result<String, Refusal> {
        let answer = self
            .web
            .send(Method::GET, &format!("{}/idms/userinfo", self.args.server), bearer(&headers), Default::default())
            .await?;
        let said: Value =
            serde_json::from_slice(answer.body()).map_err(|_| anyhow!("{} offers no sign-on", self.args.server))?;
        let text = |name| said[name].as_str().unwrap_or_default().to_owned();
        let is_users = ![&self.service_uri, &keeper::gms_uri(&self.args.domain)].contains(&&text("mcptt_id"));
        if !answer.status().is_success() || !is_users {
            return Err(Refusal::new(answer.status().as_u16().max(401), text("detail")));
        }
        let token =
            Bearer { user: text("sub").as_str().into(), scopes: text("scope").split(' ').map(Into::into).collect() };
        token.has(TokenScope::Keys).map_err(|cause| Refusal::new(403, format!("insufficient_scope: {cause}")))?;
        info!(user = text("mcptt_id"), "serving keys");
        Ok(text("mcptt_id"))
    }
}

/// What the call server asks for.
async fn link(
    State(server): State<Arc<KeyServer>>,
    Path(what): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let KeyServer { args, service_uri, kms, secret, .. } = &*server;
    let serve = async {
        if bearer(&headers).is_none_or(|given| sha256(given.as_bytes()) != sha256(secret.as_bytes())) {
            return Err(Refusal::new(401, format!("{} differs from the key server's", keeper::LINK_SECRET)));
        }
        let xml = |message| Ok(kms_xml::write(&kms.certificate, service_uri, "", message).into_response());
        let order: Wrapping = match &*what {
            "certificate" => return xml(Message::Init),
            "identity" => return xml(Message::Keys(&keeper::own_identity(kms.clone(), service_uri.clone()).await?)),
            "wrap" | "wrap-across" => serde_json::from_slice(&small_body(body).await?)
                .map_err(|error| Refusal::new(400, error.to_string()))?,
            _ => return Err(Refusal::not_found()),
        };
        if (order.receivers.contains(service_uri) || order.crossing.is_some())
            && !args.trusted_groups.iter().any(|id| order.group == format!("sip:{id}@{}", args.domain))
        {
            return Err(Refusal::new(403, format!("the key server has no --trusted-group for {}", order.group)));
        }
        ok(Vec::from_iter(
            keeper::wrap(kms.clone(), keeper::gms_uri(&args.domain), order).await?.iter().map(hex::encode),
        ))
    };
    finish(serve.await)
}
