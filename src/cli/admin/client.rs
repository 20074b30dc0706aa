//! Talks to a running server's API.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::http::{Method, Uri};
use bytes::Bytes;
use serde_json::Value;

use crate::config::{self, quoted};
use crate::http::api::PREFIX;
use crate::net::web::Web;

const ANSWER_TIME: Duration = Duration::from_secs(360);

#[derive(clap::Args)]
#[group(id = "api")]
#[command(next_help_heading = "The server, whose token is in TALKBURST_TOKEN or TALKBURST_ADMIN_TOKEN")]
pub(in crate::cli) struct Args {
    /// Its HTTP listener [default: TALKBURST_URL, or else http://127.0.0.1:8080]
    #[arg(long, global = true)]
    url: Option<Uri>,
    /// The PEM certificates to trust for its TLS [default: TALKBURST_CA]
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Its configuration, in place of --url and --ca, if it runs on this machine
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(super) struct Client {
    url: Uri,
    web: Web,
    token: String,
}

impl Client {
    pub(super) fn new(Args { mut url, ca, config }: Args) -> anyhow::Result<Self> {
        let mut configured = None;
        if let Some(path) = config {
            let mut http = config::load_without_fleet(&path)?.http;
            if http.listen.ip().is_unspecified() {
                http.listen.set_ip(if http.listen.is_ipv4() {
                    IpAddr::from(Ipv4Addr::LOCALHOST)
                } else {
                    Ipv6Addr::LOCALHOST.into()
                });
            }
            url = url.or(Some(format!("{}://{}", http.scheme(), http.listen).parse()?));
            configured = http.certificate.filter(|_| ca.is_none());
        }
        let set = |name| std::env::var(name).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
        let default = || set("TALKBURST_URL").as_deref().unwrap_or("http://127.0.0.1:8080").parse();
        let url = url.map_or_else(default, Ok).context("TALKBURST_URL is no URL")?;
        // With a configuration, the variable may be meant for another server, and its file be gone.
        let ca = ca.or(set("TALKBURST_CA").map(PathBuf::from).filter(|file| configured.is_none() || file.is_file()));
        ensure!(matches!(url.scheme_str(), Some("http" | "https")), "--url must start with http:// or https://");
        let mut web = Web::new(ca);
        (web.certificate, web.answer_time, web.max_answer) = (configured, ANSWER_TIME, usize::MAX);

        let token = set("TALKBURST_TOKEN").or_else(|| set("TALKBURST_ADMIN_TOKEN"));
        Ok(Self { url, web, token: token.context("set TALKBURST_TOKEN to one of the server's API tokens")? })
    }

    /// `Null` sends no body, and stands for none in the answer.
    pub(super) async fn json(&self, method: Method, path: &str, body: Value) -> anyhow::Result<Value> {
        let body = if body.is_null() { Vec::new() } else { body.to_string().into() };
        let answer = self.send(method, path, "application/json", body).await?;
        if answer.is_empty() {
            Ok(Value::Null)
        } else {
            serde_json::from_slice(&answer).context("the answer is not JSON")
        }
    }

    /// The items of all pages.
    pub(super) async fn list(&self, path: &str) -> anyhow::Result<Vec<Value>> {
        let (mut items, mut after) = (Vec::new(), String::new());
        loop {
            let page =
                self.json(Method::GET, &format!("{path}?limit=1000&after={}", escape(&after)), Value::Null).await?;
            items.extend(page["items"].as_array().into_iter().flatten().cloned());
            let Some(next) = page["next"].as_str() else { return Ok(items) };
            after = next.to_owned();
        }
    }

    pub(super) async fn send(
        &self,
        method: Method,
        path: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> anyhow::Result<Bytes> {
        let url = format!("{}{PREFIX}{path}", self.url.to_string().trim_end_matches('/'));
        let answer = self.web.send(method, &url, Some(&self.token), (content_type, body)).await?;
        let (status, body) = (answer.status(), answer.into_body());
        ensure!(
            status.is_success(),
            "{}",
            explain(&serde_json::from_slice(&body).unwrap_or_default()).unwrap_or(status.to_string())
        );
        Ok(body)
    }
}

fn explain(problem: &Value) -> Option<String> {
    let Some(faults) = problem["errors"].as_array() else { return problem["detail"].as_str().map(str::to_owned) };
    let describe = |fault: &Value| {
        let parts = ["place", "entry", "cause"].into_iter().filter_map(|part| fault[part].as_str());
        format!("{}\n  help: {}\n", Vec::from_iter(parts).join(": "), fault["help"].as_str().unwrap_or_default())
    };
    let count = if faults.len() == 1 { "1 problem".into() } else { format!("{} problems", faults.len()) };
    Some(format!("nothing was changed\n{}{count} found", String::from_iter(faults.iter().map(describe))))
}

pub(super) fn escape(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// For a path, where an ID needs no escape.
pub(super) fn id(text: &str) -> Result<String, String> {
    config::is_id(text).then(|| text.to_owned()).ok_or(format!("{} is not an ID", quoted(text)))
}
