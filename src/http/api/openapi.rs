//! The OpenAPI 3.1 document, made from the routes and from the fleet's keys.

use axum::http::Method;
use serde_json::{Map, Value, json};

use super::PREFIX;
use super::routes::Route;
use crate::config::entries::{Kind, Shape};

/// Each field is text, unless its name ends in `#` for a number, `!` for true or false, `*` for a list of text,
/// `+` for a list of objects or `%` for an object. With `?` at the very end it can be null.
const SCHEMAS: &[(&str, &str)] = &[
    ("problem", "type title status# detail errors+"),
    ("changes", "dry_run! created# changed# removed# not_in_file# changes+"),
    ("progress", "step? entries#"),
    (
        "status",
        "version domain ready! uptime_seconds# storage storage_up! users# groups# radios#? calls# talkers# alerts# emergencies# conflicts*?",
    ),
    ("call", "id group? caller organization? urgency broadcast! duplex! seconds# legs# talkers* participants*"),
    ("talker", "call group? user urgency"),
    ("alert", "group user latitude#? longitude#?"),
    ("emergency", "group urgency declared_by*"),
    ("sign_in", "user client_id address transport phone! seconds_left# groups* functional_aliases* in_emergency!"),
    ("attributes", "on_duty! incident# area"),
    ("trace", "user seconds#"),
    (
        "talkburst",
        "id started ended call group? talker alias? peer? organization? urgency overridden! unheard! complete! audio!",
    ),
    ("audit_entry", "chain number# time actor organization? action subject detail%? hash"),
    ("token", "id secret organization? rights* created"),
];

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
    let others = SCHEMAS.iter().map(|&(name, fields)| (name.to_owned(), object(fields.split(' ').map(field))));
    let mut schemas =
        Map::from_iter(Kind::ALL.map(|kind| (kind.name().to_owned(), entry(kind))).into_iter().chain(others));
    schemas["token"]["properties"]["secret"]["writeOnly"] = true.into();
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Talkburst", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": { "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } }, "schemas": schemas },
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

fn named(schema: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{schema}") })
}

fn object(fields: impl IntoIterator<Item = (String, Value)>) -> Value {
    json!({ "type": "object", "properties": Map::from_iter(fields), "additionalProperties": false })
}

fn field(marked: &str) -> (String, Value) {
    let typed = marked.trim_end_matches('?');
    let mut schema = match typed.chars().last() {
        Some('#') => json!({ "type": "number" }),
        Some('!') => json!({ "type": "boolean" }),
        Some('*') => json!({ "type": "array", "items": { "type": "string" } }),
        Some('+') => json!({ "type": "array", "items": { "type": "object" } }),
        Some('%') => json!({ "type": "object" }),
        _ => json!({ "type": "string" }),
    };
    if typed != marked {
        schema["type"] = json!([schema["type"], "null"]);
    }
    (typed.trim_end_matches(['#', '!', '*', '+', '%']).into(), schema)
}

fn entry(kind: Kind) -> Value {
    let key = |&(name, shape): &(&str, Shape)| {
        let schema = match shape {
            Shape::Text if name == "password" => json!({ "type": "string", "writeOnly": true }),
            Shape::Text | Shape::Id(_) => json!({ "type": "string" }),
            Shape::Number => json!({ "type": "integer" }),
            Shape::Flag => json!({ "type": "boolean" }),
            _ if ["ends_calls", "identities"].contains(&name) => {
                json!({ "type": ["array", "string"], "items": { "type": "string" } })
            }
            Shape::List | Shape::Ids(_) => json!({ "type": "array", "items": { "type": "string" } }),
            Shape::Map(_) => json!({ "type": "object", "additionalProperties": { "type": "string" } }),
            Shape::Account => named(Kind::User.name()),
        };
        (name.to_owned(), schema)
    };
    object([field("id")].into_iter().chain(kind.keys().iter().map(key)))
}
