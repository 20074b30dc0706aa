//! Finds the servers, and signs on with a password (TS 24.482 §6.2; TS 24.484 §7.2).

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use axum::http::{Method, header};
use serde::Deserialize;
use service::documents::{Addresses, INITIAL};
use sip::body::xml;
use zeroize::Zeroizing;

use crate::config::RADIO_REDIRECT;
use crate::net::web::{FORM, Web, form};
use crate::sign_on::authority::SCOPES;
use crate::sign_on::grants::{challenge, secret};

/// What the initial configuration says.
#[derive(Clone)]
pub(crate) struct Servers {
    pub web: Web,
    pub url: String,
    pub domain: String,
    pub service_uri: String,
    pub protects_xml: bool,
    pub addresses: Addresses,
}

#[derive(Deserialize)]
struct Answer {
    access_token: String,
    refresh_token: String,
    expires_in: u32,
}

#[derive(Clone)]
pub(crate) struct Tokens {
    pub access: Zeroizing<String>,
    refresh: Zeroizing<String>,
    /// `None` for a token that somebody else has fetched.
    pub renew_at: Option<Instant>,
}

/// Trying again will not help.
#[derive(Debug)]
pub(crate) struct Denied(pub String);

impl std::fmt::Display for Denied {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl Tokens {
    pub(crate) fn given(access: String) -> Self {
        Self { access: access.into(), refresh: Zeroizing::default(), renew_at: None }
    }
}

impl Servers {
    pub(crate) async fn discover(web: Web, url: &str) -> anyhow::Result<Self> {
        let answer = web
            .send(Method::GET, &format!("{url}/xcap/{INITIAL}/global/ue-init-config.xml"), None, Default::default())
            .await?;
        ensure!(answer.status().is_success(), "{url} offers no sign-on; its configuration needs `url` in [http]");
        Ok(xml::read(answer.body(), "mcptt-UE-initial-configuration", |root| {
            let text = |name| xml::text(root, name).unwrap_or_default();
            let addresses = Addresses {
                authorize: text("idms-auth-endpoint"),
                token: text("idms-token-endpoint"),
                client_id: text("Idm-Client-Id"),
                xcap_root: text("CMS-XCAP-root-URI"),
                kms: text("kms"),
                gms_uri: text("GMS-URI"),
                sip: xml::elements(root, "sip-server").filter_map(xml::value).map(Into::into).collect(),
            };
            let (domain, protects_xml) =
                (root.attribute("domain").unwrap_or_default().into(), text("integrity-protection-enabled") == "true");
            Self { web, url: url.into(), domain, service_uri: text("Server-URI"), protects_xml, addresses }
        })?)
    }

    pub(crate) async fn log_in(&self, user: &str, password: &str) -> anyhow::Result<Tokens> {
        let (verifier, state, client) = (secret(), secret(), &*self.addresses.client_id);
        let request = form(&[
            ("response_type", "code"),
            ("client_id", client),
            ("redirect_uri", RADIO_REDIRECT),
            ("scope", &format!("openid {}", SCOPES.map(|[name, _]| name).join(" "))),
            ("state", &state),
            ("acr_values", "3gpp:acr:password"),
            ("code_challenge", &challenge(&verifier)),
            ("code_challenge_method", "S256"),
            ("username", user),
            ("password", password),
        ]);
        let answer = self.web.send(Method::POST, &self.addresses.authorize, None, (FORM, request.into())).await?;
        let Some((_, query)) =
            answer.headers().get(header::LOCATION).and_then(|location| location.to_str().ok()?.split_once('?'))
        else {
            let page = String::from_utf8_lossy(answer.body());
            let said = page
                .split_once("role=\"alert\">")
                .and_then(|(_, rest)| rest.split('<').next())
                .map(|text| text.replace(char::is_control, ""));
            let cause = said.unwrap_or(answer.status().to_string());
            return Err(if matches!(answer.status().as_u16(), 401 | 403) {
                anyhow!(Denied(cause))
            } else {
                anyhow!(cause)
            });
        };
        let field =
            |wanted| form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == wanted).map(|(_, value)| value);
        let code = field("code")
            .filter(|_| field("state").is_some_and(|own| own == state))
            .context("the identity server gave no code")?;
        self.redeem(&[
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("client_id", client),
            ("redirect_uri", RADIO_REDIRECT),
            ("code_verifier", &verifier),
        ])
        .await
    }

    pub(crate) async fn refresh(&self, tokens: &Tokens) -> anyhow::Result<Tokens> {
        self.redeem(&[
            ("grant_type", "refresh_token"),
            ("refresh_token", &tokens.refresh),
            ("client_id", &self.addresses.client_id),
        ])
        .await
    }

    async fn redeem(&self, request: &[(&str, &str)]) -> anyhow::Result<Tokens> {
        let body = self.web.fetch(Method::POST, &self.addresses.token, None, (FORM, form(request).into())).await?;
        let Answer { access_token, refresh_token, expires_in } =
            serde_json::from_slice(&body).context("the identity server's tokens are malformed")?;
        let renew_at = Some(Instant::now() + Duration::from_secs(expires_in.max(1).into()) / 2);
        Ok(Tokens { access: access_token.into(), refresh: refresh_token.into(), renew_at })
    }
}
