//! An organization's own OpenID provider. A second server stands in for it.

use rustix::process::Signal;
use serde_json::json;

use crate::identity::{ALL_SCOPES, PROFILE, parameter, start};
use crate::site::{Engine, eventually};

#[test]
fn a_providers_tokens_work_for_its_organization_and_open_the_console() {
    let (mut provider, mut site) = (start(Engine::Sqlite, ""), start(Engine::Sqlite, ""));
    provider.settings +=
        &format!("oidc_client = [{{ id = 'console', redirect_uris = ['{}/console/provider/callback'] }}]", site.url());
    site.settings += &format!(
        "oidc_provider = [{{ issuer = '{0}', audience = '{0}', organization = 'fire', client_id = 'console' }}]",
        provider.url()
    );
    provider.restart(Signal::TERM);
    site.restart(Signal::TERM);
    site.api.must("PATCH users/alice", json!({ "password": null, "external": true }));
    let [alice, joerg] = ["alice", "joerg"].map(|user| site.bearing(&provider.sign_on(user, ALL_SCOPES).token));
    eventually(|| alice.status_of(PROFILE) == 200);
    assert!(joerg.send("GET /idms/userinfo", "", "").text().contains("organization"));
    let mut radio = site.command(&format!("radio --url {} --user alice --group ops --seconds 1", site.url()));
    assert!(radio.env("TALKBURST_ACCESS_TOKEN", &alice.token).output().unwrap().status.success());

    let browser = site.bearing("");
    let away = browser.send(
        &format!("GET {}", browser.get("/console/session")["providers"][0]["url"].as_str().unwrap()),
        "",
        "",
    );
    let login = format!("POST {}", away.header("location").strip_prefix(&provider.url()).unwrap());
    let back = provider.bearing("").send(&login, "", "username=alice&password=secret-alice");
    let cookie =
        |reply: &crate::site::Reply| format!("Cookie: {}\r\n", reply.header("set-cookie").split(';').next().unwrap());
    let callback = format!("GET {}", back.header("location").strip_prefix(&site.url()).unwrap());
    assert!(parameter(&callback, "iss") == provider.url() && browser.status_of(&callback) == 400);
    let home = browser.send(&callback, &cookie(&away), "");
    assert_eq!(browser.send("GET /console/session", &cookie(&home), "").json()["user"]["id"], "alice");
}
