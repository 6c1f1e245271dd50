//! The refusals as OpenAPI 3.1 components, made from the JSON Schema of their bodies.

use anyhow::Context;
use serde_json::{Map, Value, json};

/// Only a limit that denies has a wait, or a message of the rule's own.
const ONLY_ON_429: [&str; 2] = ["Retry-After", "Content-Language"];

pub(super) fn document(body_schema: &str) -> anyhow::Result<Value> {
    let bodies: Value = serde_json::from_str(body_schema)?;
    let headers: Map<_, _> = serde_json::from_str(include_str!("headers.json"))?;

    let definitions = bodies["$defs"].as_object().context("the bodies have no definitions")?;
    let schemas: Map<_, _> =
        definitions.iter().map(|(name, schema)| (schema_name(name), converted(schema))).collect();

    let mut responses = Map::new();
    for choice in bodies["anyOf"].as_array().context("the bodies have no formats")? {
        let format = definition_of(&choice["$ref"]).context("a format has no name")?;
        let suffix = if format == "contract" { String::new() } else { capitalised(format) };
        let denied =
            "429: a limit is exceeded, the caller is banned, or it could not be identified.";
        responses.insert(format!("RateLimited{suffix}"), response(denied, format, headers.keys()));
        let failed = "503: the rate limits could not be checked.";
        let names = headers.keys().filter(|name| !ONLY_ON_429.contains(&name.as_str()));
        responses.insert(format!("RateLimitUnavailable{suffix}"), response(failed, format, names));
    }
    Ok(json!({
        "openapi": "3.1.0",
        "info": {"title": "tower-weir refusals", "version": env!("CARGO_PKG_VERSION")},
        "paths": {},
        "components": {"schemas": schemas, "headers": headers, "responses": responses},
    }))
}

fn response<'a>(
    description: &str,
    format: &str,
    headers: impl Iterator<Item = &'a String>,
) -> Value {
    let media_type =
        if format == "problem" { "application/problem+json" } else { "application/json" };
    let header = |name: &String| (name.clone(), reference("headers", name));
    json!({
        "description": description,
        "headers": headers.map(header).collect::<Map<_, _>>(),
        "content": {media_type: {"schema": reference("schemas", &schema_name(format))}},
    })
}

/// The same schema, with its references among the components, and in the forms that generators of
/// clients read: an `enum` has a `type`, and a `$ref` has nothing beside it.
fn converted(schema: &Value) -> Value {
    let fields = match schema {
        Value::Array(items) => return items.iter().map(converted).collect(),
        Value::Object(fields) => fields,
        scalar => return scalar.clone(),
    };
    let mut own: Map<_, _> =
        fields.iter().map(|(name, field)| (name.clone(), converted(field))).collect();
    if let Some(Value::Array(choices)) = fields.get("enum") {
        let kind = if choices.iter().any(Value::is_number) { "integer" } else { "string" };
        let types =
            if choices.contains(&Value::Null) { json!([kind, "null"]) } else { kind.into() };
        own.entry("type").or_insert(types);
    }
    let target = own.remove("$ref");
    match target.as_ref().and_then(definition_of).map(schema_name) {
        None => own.into(),
        Some(name) if own.is_empty() => reference("schemas", &name),
        Some(name) => json!({"allOf": [own, reference("schemas", &name)]}),
    }
}

fn definition_of(reference: &Value) -> Option<&str> {
    reference.as_str()?.strip_prefix("#/$defs/")
}

fn reference(section: &str, name: &str) -> Value {
    json!({"$ref": format!("#/components/{section}/{name}")})
}

/// With a prefix, since the app's document has a `Problem` or `Details` of its own.
fn schema_name(definition: &str) -> String {
    format!("RateLimit{}", capitalised(definition))
}

fn capitalised(name: &str) -> String {
    let mut letters = name.chars();
    letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect()
}
