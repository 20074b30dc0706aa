//! The page itself, as `build.rs` has bundled it.

use axum::Router;
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

macro_rules! bundled {
    ($name:literal) => {
        include_str!(concat!(env!("OUT_DIR"), "/console/", $name))
    };
}

const HTML: &str = "text/html; charset=utf-8";
const FILES: [(&str, &str, &str); 4] = [
    ("/", HTML, include_str!("../../../console/src/index.html")),
    ("/console/icon.svg", "image/svg+xml", include_str!("../../../console/src/icon.svg")),
    ("/console/main.js", "text/javascript; charset=utf-8", bundled!("main.js")),
    ("/console/main.css", "text/css; charset=utf-8", bundled!("main.css")),
];
/// Tells this bundle from others, so that a page knows when the server has been upgraded.
pub(super) const BUILD: &str = env!("CONSOLE_BUILD");
pub(crate) const IS_BUILT: bool = !BUILD.is_empty();

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    media-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// Images can also come from the origin of the map's tiles.
pub(super) fn router(tiles: &str) -> Router {
    if !IS_BUILT {
        return notice(
            "This program was built without its console, because Node.js and npm were missing or failed. \
             Install Node.js 20 or later with npm, and build it again. Radios and the API work as usual.",
        );
    }
    let policy = format!("{POLICY}; img-src 'self' data: {tiles}");
    let add = |router: Router, (path, media_type, text)| {
        let policy = policy.clone();
        router.route(path, get(move || async move { serve(media_type, &policy, text) }))
    };
    FILES.into_iter().fold(Router::new(), add)
}

/// In place of the console, where passwords would travel in the clear.
pub(crate) fn closed() -> Router {
    notice(
        "The console needs HTTPS beyond loopback. Set certificate and key in the [http] section of the configuration.",
    )
}

fn notice(text: &str) -> Router {
    let page = format!(
        "<!doctype html><html lang=\"en\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>Talkburst</title><main><h1>The console is not available</h1><p>{text}</p></main></html>\n"
    );
    Router::new().route("/", get(|| async { (StatusCode::SERVICE_UNAVAILABLE, serve(HTML, POLICY, page)) }))
}

fn serve(media_type: &str, policy: &str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::CACHE_CONTROL, "no-cache"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
    ];
    (headers, body).into_response()
}
