//! The OpenAPI 3.1 document, made from the routes.

use axum::http::Method;
use serde_json::{Value, json};

use super::PREFIX;
use super::routes::Route;
use super::schemas::{self, field, named, object};

const PARAMETERS: &[(&str, &str)] = &[
    ("after", "The `next` of the page before"),
    ("limit#", "Items on a page, from 1 to 1000. The default is 100."),
    ("dry_run!", "Shows the difference, and changes nothing"),
    ("prune!", "Also removes the entries that the file does not have"),
    ("name", "What errors call the file"),
    ("csv", "`users` or `groups`"),
    ("as", "`users` or `groups`, if the columns do not tell"),
    ("since", "The ID of the last event that was seen"),
    ("from", "The earliest start, in RFC 3339"),
    ("until", "The time before which it started, in RFC 3339"),
    ("revoke!", "Ends the access tokens that the old key has signed"),
    ("newest_first!", "Turns the order round"),
    ("chain", "One that a restore has brought in, in place of this database's own"),
];

pub(super) fn describe(routes: &[Route]) -> Value {
    let mut paths = json!({ "/api/v1/openapi.json": { "get": {
        "operationId": "get_openapi", "summary": "This document", "security": [],
        "responses": { "200": { "description": "OK", "content": { "application/json": {} } } },
    } } });
    for route in routes {
        paths[format!("{PREFIX}{}", route.path)][route.method.as_str().to_lowercase()] = operation(route);
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Talkburst", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": { "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } }, "schemas": schemas::all() },
    })
}

fn operation(route: &Route) -> Value {
    let parameter = |&name: &&str| {
        let known =
            PARAMETERS.iter().map(|&(marked, text)| (field(marked), text)).find(|((known, _), _)| known == name);
        let (schema, text) = known
            .map_or((json!({ "type": "string" }), "Only those with this ID here"), |((_, schema), text)| {
                (schema, text)
            });
        json!({ "name": name, "in": "query", "description": text, "schema": schema })
    };
    let text =
        |name, place| json!({ "name": name, "in": place, "required": place == "path", "schema": { "type": "string" } });
    let mut parameters = Vec::from_iter(route.query.iter().map(parameter));
    parameters.extend(route.path.contains("{id}").then(|| text("id", "path")));
    if route.path == format!("{}/{{id}}", route.kind.plural()) {
        parameters.extend(["If-Match", "If-None-Match"].map(|name| text(name, "header")));
    }
    let words = route.path.split(|c: char| !c.is_ascii_lowercase()).filter(|word| !word.is_empty());
    let mut operation = json!({
        "operationId": format!("{}_{}", route.method.as_str().to_lowercase(), Vec::from_iter(words).join("_")),
        "tags": [route.path.split('/').next()],
        "summary": route.summary,
        "description": format!("Needs the right `{}`.", route.right.name()),
        "parameters": parameters,
        "responses": { "default": {
            "description": "A problem (RFC 9457)", "content": { "application/problem+json": { "schema": named("problem") } },
        } },
    });
    if !route.takes.is_empty() {
        operation["requestBody"] = json!({ "required": true, "content": content(route.takes, false) });
    }
    match route.gives {
        "" => operation["responses"]["204"] = json!({ "description": "Done" }),
        gives => {
            let status = if route.method == Method::PUT { "2XX" } else { "200" };
            operation["responses"][status] =
                json!({ "description": "OK", "content": content(gives, route.query.contains(&"after")) });
        }
    }
    operation
}

fn content(shape: &str, is_page: bool) -> Value {
    let page = || object([("items".into(), json!({ "type": "array", "items": named(shape) })), field("next?")]);
    match shape.contains('/') {
        true => json!({ shape: {} }),
        false => json!({ "application/json": { "schema": if is_page { page() } else { named(shape) } } }),
    }
}
