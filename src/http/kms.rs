//! The key management server (TS 33.180 annex D.2), in the call server or in a key server.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderMap, Uri, header};
use axum::response::IntoResponse;
use axum::routing::post;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use keys::Kms;
use percent_encoding::percent_decode_str;
use service::TokenScope;

use super::api::{Answer, finish};
use crate::admin::{Admin, Refusal};
use crate::sign_on::kms_xml::{self, Message};
use crate::sign_on::{KMS_PATH, SignOn, worker};
use crate::store::now;

/// How far ahead keys are given, for radios that will be out of reach.
pub(crate) const MAX_PERIODS_AHEAD: u64 = 26;
const MAX_REQUEST: usize = 64 * 1024;
pub(crate) const NTP_EPOCH: i64 = 2_208_988_800;

/// Gives the MCPTT ID of a request's token.
pub(crate) type Gate = Arc<dyn Fn(HeaderMap) -> BoxFuture<'static, Result<String, Refusal>> + Send + Sync>;

pub(crate) fn own_gate(admin: Arc<Admin>, sign_on: Arc<SignOn>) -> Gate {
    Arc::new(move |headers| {
        let bearer = super::identity::admit(&admin, &sign_on, &headers, Some(TokenScope::Keys));
        std::future::ready(bearer.map(|bearer| sign_on.authority.uri(bearer.user))).boxed()
    })
}

pub(crate) fn router(kms: Arc<Kms>, gate: Gate) -> Router {
    let handler = async move |uri: Uri, headers, body: Bytes| {
        finish(async { serve(kms, gate(headers).await?, uri.path(), &body).await }.await)
    };
    Router::new().route(&format!("{KMS_PATH}/{{*rest}}"), post(handler).layer(DefaultBodyLimit::max(MAX_REQUEST)))
}

async fn serve(kms: Arc<Kms>, user: String, path: &str, body: &[u8]) -> Answer {
    // The path and the token say all that a request's body can.
    if !body.is_empty() {
        let read = |root| sip::body::xml::read(body, root, |_| ());
        read("SignedKmsRequest")
            .or_else(|_| read("KmsRequest"))
            .map_err(|error| Refusal::new(400, error.to_string()))?;
    }
    let answer = |message| {
        Ok(([(header::CONTENT_TYPE, "application/xml")], kms_xml::write(&kms.certificate, &user, path, message))
            .into_response())
    };
    let current = kms.certificate.period_at(now() / 1000);
    let periods = match Vec::from_iter(path[KMS_PATH.len()..].split('/').filter(|it| !it.is_empty()))[..] {
        ["init"] => return answer(Message::Init),
        ["certcache"] | ["certcache", _] => return answer(Message::CertificateCache),
        ["keyprov", named, ..] if percent_decode_str(named).decode_utf8_lossy() != user => {
            return Err(Refusal::new(403, "a token gets only the keys of its own MCPTT ID"));
        }
        ["keyprov"] | ["keyprov", _] => current..=current + 1,
        ["keyprov", _, time] => {
            let time = u64::from_str_radix(time, 16)
                .map_err(|_| Refusal::new(400, "the time must be 16 hex digits of NTP"))?
                >> 32;
            // NTP's seconds start again in 2036 (RFC 4330 §3).
            let period = kms.certificate.period_at(time as i64 + if time < 1 << 31 { 1 << 32 } else { 0 } - NTP_EPOCH);
            if period > current + MAX_PERIODS_AHEAD {
                return Err(Refusal::new(403, format!("keys are given at most {MAX_PERIODS_AHEAD} periods ahead")));
            }
            period..=period
        }
        _ => return Err(Refusal::new(404, "the KMS serves init, keyprov and certcache")),
    };
    let (own, uri) = (kms.clone(), user.clone());
    answer(Message::Keys(&worker::run(move || own.identity(&uri, periods)).await?.map_err(anyhow::Error::from)?))
}
