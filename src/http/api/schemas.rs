//! The shapes of the JSON that the API and the console's desk speak. The console's types are generated from them.

use serde_json::{Map, Value, json};

use crate::config::entries::{Kind, Shape};

/// Each field is text, unless its name ends in `#` for a number, `!` for true or false, `*` for a list of text,
/// or `%` for an object. `NAME:SCHEMA` is one of these schemas, or with `*` a list of them.
/// With `?` at the very end it can be null.
const SCHEMAS: &[(&str, &str)] = &[
    ("problem", "type title status# detail errors:fault*"),
    ("fault", "place entry cause help"),
    ("changes", "dry_run! created# changed# removed# not_in_file# changes:change*"),
    ("change", "entry change keys%"),
    ("progress", "step? entries#"),
    (
        "status",
        "version domain ready! uptime_seconds# storage storage_up! users# groups# radios#? calls# talkers# alerts# emergencies# conflicts*? cluster:cluster? peers:peer*?",
    ),
    ("call", "id group? caller organization? urgency broadcast! duplex! seconds# legs# talkers* participants* node#?"),
    ("cluster", "node# nats_up! nodes:node*"),
    ("node", "node# state groups#"),
    ("lease", "group node# fence#"),
    ("peer", "kind name address up! problem?"),
    ("talker", "call group? user urgency"),
    ("alert", "group user latitude#? longitude#? hazard?"),
    ("location", "user name latitude# longitude# accuracy#? age_seconds# stale!"),
    ("fix", "latitude# longitude# accuracy# time"),
    ("regroup", "id alias? organization? kind by? priority# one_way! encrypted! groups* users*"),
    ("hazard", "id name groups* alerts by? area"),
    (
        "order",
        "by action id alias settings priority# groups* users* roles* area follows! one_way! system! group name alerts user seconds# metres# unnoticed! target",
    ),
    ("scheduled", "id at entry patch% by"),
    ("outcome", "id?"),
    ("emergency", "group urgency declared_by*"),
    ("sign_in", "user client_id address transport phone! seconds_left# groups* functional_aliases* in_emergency!"),
    ("attributes", "on_duty! incident# area"),
    ("trace", "user seconds#"),
    (
        "talkburst",
        "id started ended call group? talker alias? peer? organization? urgency overridden! unheard! complete! audio! end_to_end! latitude#? longitude#?",
    ),
    ("capture", "id started group? bytes#"),
    ("ladder", "rungs:rung* left_out#"),
    ("rung", "seconds# party to_server! kind label packets# lines*"),
    ("audit_entry", "chain number# time actor organization? action subject detail%? hash"),
    ("token", "id secret organization? rights* created"),
];

/// The console's own, which can change in any version. Each piece of its news has one of the fields.
const CONSOLE: &[(&str, &str)] = &[
    (
        "session",
        "domain build user:console_user? token:console_token? tiles:console_tiles? providers:console_provider*",
    ),
    ("provider", "name url"),
    ("tiles", "url attribution"),
    ("user", "id name organization? rights* hears_alerts! has_history!"),
    ("token", "id rights* is_system!"),
    (
        "news",
        "beat# answer no_audio board:console_board members:console_members radio:console_radio notice:console_notice \
         call_back:console_call_back map:console_map areas:console_area* made:console_made steered:console_steered ended",
    ),
    ("board", "tiles:console_tile* gone*"),
    (
        "tile",
        "id name chat! has_call! broadcast! talkers:console_talker* waiting# queue:console_person* affiliated#? \
         some_affiliated* distresses:console_distress* rights* receive_only! would_override! temporary? patched_into? gathers!",
    ),
    ("person", "id? name organization? functional_alias?"),
    ("talker", "who:console_person since# until# latitude#? longitude#?"),
    (
        "distress",
        "who:console_person since# alert! hazard? call? latitude#? longitude#? acknowledged_by:console_person?",
    ),
    ("members", "group members:console_member*"),
    ("member", "who:console_person affiliated! receiving!"),
    (
        "radio",
        "is_ready! in_emergency! emergency_group? affiliated* refused* keys:console_key* calls:console_call* \
         replaying:console_replay? listened_to:console_overheard* privacy",
    ),
    ("overheard", "id name"),
    ("key", "group is_granted! position#?"),
    ("call", "group name stage is_emergency! talker?"),
    ("replay", "group talker"),
    ("map", "radios:location* has_more!"),
    ("area", "id name hazard_for* is_marked! regroup? outline%"),
    ("made", "action id?"),
    ("steered", "group change"),
    ("notice", "group? text is_refusal!"),
    ("call_back", "user name is_urgent! is_withdrawn!"),
];

pub(super) fn all() -> Map<String, Value> {
    let shape = |fields: &str| object(fields.split(' ').map(field));
    let entries = Kind::ALL.map(|kind| (kind.name().to_owned(), entry(kind)));
    let others = SCHEMAS.iter().map(|&(name, fields)| (name.to_owned(), shape(fields)));
    let console = CONSOLE.iter().map(|&(name, fields)| (format!("console_{name}"), shape(fields)));
    let mut schemas = Map::from_iter(entries.into_iter().chain(others).chain(console));
    schemas["token"]["properties"]["secret"]["writeOnly"] = true.into();
    for (schema, key) in [("order", "area"), ("area", "geojson")] {
        schemas[schema]["properties"][key]["type"] = json!(["string", "object"]);
    }
    schemas
}

pub(super) fn named(schema: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{schema}") })
}

pub(super) fn object(fields: impl IntoIterator<Item = (String, Value)>) -> Value {
    json!({ "type": "object", "properties": Map::from_iter(fields), "additionalProperties": false })
}

pub(super) fn field(marked: &str) -> (String, Value) {
    let typed = marked.trim_end_matches('?');
    if let Some((name, schema)) = typed.split_once(':') {
        let one = named(schema.trim_end_matches('*'));
        let schema = if schema.ends_with('*') { json!({ "type": "array", "items": one }) } else { one };
        return (name.into(), if typed == marked { schema } else { json!({ "oneOf": [schema, { "type": "null" }] }) });
    }
    let mut schema = match typed.chars().last() {
        Some('#') => json!({ "type": "number" }),
        Some('!') => json!({ "type": "boolean" }),
        Some('*') => json!({ "type": "array", "items": { "type": "string" } }),
        Some('%') => json!({ "type": "object" }),
        _ => json!({ "type": "string" }),
    };
    if typed != marked {
        schema["type"] = json!([schema["type"], "null"]);
    }
    (typed.trim_end_matches(['#', '!', '*', '%']).into(), schema)
}

fn entry(kind: Kind) -> Value {
    let key = |&(name, shape): &(&str, Shape)| {
        let schema = match shape {
            Shape::Text if name == "password" => json!({ "type": "string", "writeOnly": true }),
            Shape::Text if name == "state" => {
                json!({ "type": "string", "enum": ["enabled", "suspended", "disabled", "wiped"] })
            }
            Shape::Text | Shape::Id(_) => json!({ "type": "string" }),
            Shape::Number => json!({ "type": "integer" }),
            Shape::Flag => json!({ "type": "boolean" }),
            _ if ["ends_calls", "identities"].contains(&name) => {
                json!({ "type": ["array", "string"], "items": { "type": "string" } })
            }
            _ if name == "allow" => {
                let rights = Vec::from_iter(service::fleet::Right::NAMES.iter().map(|(_, name)| name));
                json!({ "type": "array", "items": { "type": "string", "enum": rights } })
            }
            Shape::List | Shape::Ids(_) => json!({ "type": "array", "items": { "type": "string" } }),
            Shape::Map(_) => json!({ "type": "object", "additionalProperties": { "type": "string" } }),
            Shape::Account => named(Kind::User.name()),
        };
        (name.to_owned(), schema)
    };
    object([field("id")].into_iter().chain(kind.keys().iter().map(key)))
}
