//! The identity server, with an OpenID client that we did not write.

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreProviderMetadata};
use openidconnect::*;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::site::{Api, Engine, Reply, Site, eventually};

on_both!(a_refresh_token_works_once_and_outlasts_a_restart_and_a_new_signing_key);

pub(crate) const SIGN_ON: &str = "http.url = 'http://127.0.0.1:0'\n";
const REDIRECT: &str = "http://127.0.0.1/talkburst-radio";
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
/// RFC 7636 appendix B.
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
pub(crate) const ALL_SCOPES: &str = "openid+3gpp:mc:ptt_service+3gpp:mc:ptt_key_management_service+3gpp:mcptt:config_management_server+3gpp:mc:ptt_group_management_service+3gpp:mc:video_service";
pub(crate) const PROFILE: &str =
    "GET /xcap/org.3gpp.mcptt.user-profile/users/sip:alice@example.org/mcptt-user-profile-0.xml";

pub(crate) fn start(engine: Engine, settings: &str) -> Site {
    let mut site = Site::new(engine, "");
    site.settings = format!("{}{settings}", SIGN_ON.replace("127.0.0.1", &site.api.address.ip().to_string()));
    site.serve();
    site
}

impl Site {
    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.api.address)
    }

    pub(crate) fn bearing(&self, token: &str) -> Api {
        Api { token: token.into(), ..self.api.clone() }
    }

    fn authorize(&self, user: &str, password: &str, more: &str) -> Reply {
        let request = format!(
            "response_type=code&client_id=talkburst-radio&state=s&code_challenge={CHALLENGE}&code_challenge_method=S256"
        );
        self.bearing("").send(
            "POST /idms/authorize",
            "",
            format!("{request}&username={user}&password={password}&{more}"),
        )
    }

    fn code(&self, user: &str, scope: &str) -> String {
        parameter(
            self.authorize(user, &format!("secret-{user}"), &format!("redirect_uri={REDIRECT}&scope={scope}"))
                .header("location"),
            "code",
        )
    }

    fn redeem(&self, code: &str, verifier: &str) -> Value {
        let request = format!(
            "grant_type=authorization_code&client_id=talkburst-radio&redirect_uri={REDIRECT}&code={code}&code_verifier={verifier}"
        );
        self.bearing("").send("POST /idms/token", "", request).json()
    }

    fn refresh(&self, tokens: &Value) -> Value {
        self.bearing("")
            .send(
                "POST /idms/token",
                "",
                format!("grant_type=refresh_token&refresh_token={}", tokens["refresh_token"].as_str().unwrap()),
            )
            .json()
    }

    pub(crate) fn sign_on(&self, user: &str, scope: &str) -> Api {
        self.holder(&self.redeem(&self.code(user, scope), VERIFIER))
    }

    fn holder(&self, tokens: &Value) -> Api {
        self.bearing(tokens["access_token"].as_str().unwrap_or_else(|| panic!("{tokens}")))
    }
}

pub(crate) fn parameter(url: &str, name: &str) -> String {
    form_urlencoded::parse(url.split_once('?').expect(url).1.as_bytes())
        .find(|(own, _)| own == name)
        .expect(url)
        .1
        .into()
}

#[test]
fn the_openidconnect_crate_completes_a_sign_in() {
    let site = start(Engine::Sqlite, "oidc_client = [{ id = 'app', redirect_uris = ['mcptt://back?x=1'] }]");
    let http = |request: HttpRequest| {
        let reply = site.bearing("").send(
            &format!("{} {}", request.method(), request.uri().path_and_query().unwrap()),
            "",
            request.body(),
        );
        http::Response::builder()
            .status(reply.status)
            .header("content-type", reply.header("content-type"))
            .body(reply.body)
    };
    let provider = CoreProviderMetadata::discover(&IssuerUrl::new(site.url()).unwrap(), &http).unwrap();
    let client = CoreClient::from_provider_metadata(provider, ClientId::new("app".into()), None)
        .set_redirect_uri(RedirectUrl::new("mcptt://back?x=1".into()).unwrap());
    let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
    let request = client.authorize_url(
        CoreAuthenticationFlow::AuthorizationCode,
        || CsrfToken::new("\"><b>".into()),
        Nonce::new_random,
    );
    let (url, state, nonce) =
        request.add_scope(Scope::new("3gpp:mcptt:config_management_server".into())).set_pkce_challenge(challenge).url();

    // The user fills in the form.
    let page = site.bearing("").send(&format!("GET {}?{}", url.path(), url.query().unwrap()), "", "").text();
    let hidden = page.split("<input type=\"hidden\" name=\"").skip(1).map(|rest| Vec::from_iter(rest.split('"')));
    let hidden = hidden.map(|words| (words[0], words[2].replace("&quot;", "\"").replace("&lt;", "<")));
    let form = form_urlencoded::Serializer::new("username=alice&password=secret-alice".to_owned()).finish()
        + "&"
        + &form_urlencoded::Serializer::new(String::new()).extend_pairs(hidden).finish();
    let back = site.bearing("").send("POST /idms/authorize", "", form);
    assert!(!page.contains("<b>") && parameter(back.header("location"), "state") == *state.secret());

    let code = AuthorizationCode::new(parameter(back.header("location"), "code"));
    let tokens = client.exchange_code(code).unwrap().set_pkce_verifier(verifier).request(&http).unwrap();
    assert_eq!(**tokens.id_token().unwrap().claims(&client.id_token_verifier(), &nonce).unwrap().subject(), "alice");
    let renewed = client.exchange_refresh_token(tokens.refresh_token().unwrap()).unwrap().request(&http).unwrap();
    assert_eq!(site.bearing(renewed.access_token().secret()).status_of(PROFILE), 200);
}

#[test]
fn bad_requests_codes_and_tokens_are_refused() {
    let site = start(Engine::Sqlite, "identity.token_lifetime = '4s'");
    let stray = site.authorize("alice", "secret-alice", "scope=openid&redirect_uri=http://127.0.0.1/elsewhere");
    assert!(stray.status == 400 && stray.header("location").is_empty());
    assert_eq!(site.authorize("alice", "wrong", &format!("scope=openid&redirect_uri={REDIRECT}")).status, 401);
    let code = site.code("alice", ALL_SCOPES);
    assert_eq!(
        [site.redeem(&code, &"x".repeat(43)), site.redeem(&code, VERIFIER)].map(|it| it["error"].clone()),
        ["invalid_grant"; 2]
    );
    let code = site.code("alice", ALL_SCOPES);
    let tokens = site.redeem(&code, VERIFIER);
    assert_eq!(
        [site.redeem(&code, VERIFIER), site.refresh(&tokens)].map(|it| it["error"].clone()),
        ["invalid_grant"; 2]
    );

    let (alice, bob) = (site.holder(&tokens), site.sign_on("bob", ALL_SCOPES));
    let ([head, claims, _], [.., foreign]) =
        [&alice, &bob].map(|it| <[&str; 3]>::try_from(Vec::from_iter(it.token.split('.'))).unwrap()).into();
    let unsigned = format!("{}.{claims}.", BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#));
    for token in [
        &*unsigned,
        &format!("{head}.{claims}."),
        &format!("{head}.{claims}.{foreign}"),
        tokens["id_token"].as_str().unwrap(),
        crate::site::ADMIN,
    ] {
        assert_eq!(site.bearing(token).status_of(PROFILE), 401, "{token}");
    }
    let narrow = site.sign_on("alice", "openid+3gpp:mc:ptt_service");
    for line in [PROFILE, "POST /keymanagement/identity/v1/keyprov"] {
        assert!(
            narrow.send(line, "", "").text().contains("insufficient_scope") && site.bearing("").status_of(line) == 403
        );
    }
    assert_eq!(alice.status_of("GET users"), 401);
    eventually(|| alice.send(PROFILE, "", "").text().contains("expired"));
}

fn a_refresh_token_works_once_and_outlasts_a_restart_and_a_new_signing_key(engine: Engine) {
    let mut site = start(engine, "");
    let first = site.redeem(&site.code("alice", ALL_SCOPES), VERIFIER);
    site.api.must("POST identity/rotate", json!(null));
    site.restart(Signal::KILL);
    assert_eq!(
        (site.holder(&first).status_of(PROFILE), site.api.get("/idms/jwks")["keys"].as_array().unwrap().len()),
        (200, 2)
    );
    site.api.must("POST identity/rotate?revoke", json!(null));
    let second = site.refresh(&first);
    assert_eq!([&first, &second].map(|it| site.holder(it).status_of(PROFILE)), [401, 200]);
    assert_eq!([site.refresh(&first), site.refresh(&second)].map(|it| it["error"].clone()), ["invalid_grant"; 2]);

    let third = site.redeem(&site.code("alice", ALL_SCOPES), VERIFIER);
    site.api.must("PATCH users/alice", json!({ "password": "another" }));
    assert!(site.holder(&third).status_of(PROFILE) == 401 && site.refresh(&third)["error"] == "invalid_grant");

    site.stop(Signal::TERM);
    std::fs::remove_file(site.path("data/vault.key")).unwrap();
    assert!(site.run("serve --config talkburst.toml").unwrap_err().contains("another vault key"));
    assert!(!site.path("data/vault.key").exists());
}
