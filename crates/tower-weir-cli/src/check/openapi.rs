//! The routes of an OpenAPI 3 or Swagger 2 document.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};

const MAX_BYTES: usize = 64 << 20;
const MAX_REFERENCES: usize = 16;
const OPERATIONS: [&str; 9] =
    ["get", "head", "post", "put", "patch", "delete", "options", "trace", "query"];

/// Each operation's method and full path. `base` takes the place of the document's own base paths.
pub(super) fn routes(file: &Path, base: Option<&str>) -> anyhow::Result<Vec<(Method, String)>> {
    let document = read(file)?;
    ensure!(
        document.get("openapi").or(document.get("swagger")).is_some(),
        "it has no `openapi` or `swagger` field; give an OpenAPI 3 or Swagger 2 document"
    );
    let of_document =
        server_path(&document).or_else(|| Some(document["basePath"].as_str()?.into()));

    let mut routes = Vec::new();
    let paths = document["paths"].as_object().into_iter().flatten();
    for (path, item) in paths.filter(|(path, _)| !path.starts_with("x-")) {
        let item = resolve(item, &document).with_context(|| format!("paths.{path}"))?;
        for (method, operation) in operations(&item) {
            let own = server_path(operation).or_else(|| server_path(&item));
            let base = base.or(own.as_deref()).or(of_document.as_deref()).unwrap_or_default();
            routes.push((method, full_path(base, path)));
        }
    }
    ensure!(!routes.is_empty(), "it has no operations under `paths`; check that it is complete");
    Ok(routes)
}

fn read(file: &Path) -> anyhow::Result<Value> {
    let mut bytes = Vec::new();
    let decode = |file| DecodeReaderBytesBuilder::new().strip_bom(true).build(file);
    File::open(file)
        .and_then(|file| decode(file).take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| anyhow!("it cannot be read: {error}; check the path"))?;
    ensure!(bytes.len() <= MAX_BYTES, "it is over 64 MiB; check that this is the right file");
    // A stray byte is in a description, where it does no harm.
    let text = String::from_utf8_lossy(&bytes);

    let options = serde_saphyr::options! {
        // The usual budget is for configuration files. The largest public APIs have millions of nodes.
        budget: serde_saphyr::budget! { max_events: 20_000_000, max_nodes: 10_000_000, max_depth: 128 },
        duplicate_keys: serde_saphyr::DuplicateKeyPolicy::LastWins,
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::AsString,
        strict_booleans: true,
        with_snippet: false,
    };
    (serde_json::from_str(&text).or_else(|_| serde_saphyr::from_str_with_options(&text, options)))
        .map_err(|error| anyhow!("it cannot be read as JSON or YAML: {error}"))
}

/// A path item, with the fields of any that it refers to.
fn resolve(item: &Value, document: &Value) -> anyhow::Result<Value> {
    let (mut fields, mut item) = (Map::new(), item);
    for _ in 0..MAX_REFERENCES {
        for (name, value) in item.as_object().into_iter().flatten() {
            fields.entry(name).or_insert_with(|| value.clone());
        }
        let Some(reference) = item["$ref"].as_str() else { return Ok(fields.into()) };
        let Some(pointer) = reference.strip_prefix('#') else {
            bail!("`{reference}` is in another file; bundle the document into one");
        };
        item = document
            .pointer(&percent_decode_str(pointer).decode_utf8_lossy())
            .with_context(|| format!("`{reference}` refers to nothing; check its spelling"))?;
    }
    bail!("its `$ref` leads round in a circle; point it at a path item")
}

fn operations(item: &Value) -> impl Iterator<Item = (Method, &Value)> {
    let usual = OPERATIONS.into_iter().filter_map(|name| Some((name, item.get(name)?)));
    let others = item["additionalOperations"].as_object().into_iter().flatten();
    usual
        .chain(others.map(|(name, operation)| (name.as_str(), operation)))
        .filter_map(|(name, operation)| Some((name.to_uppercase().parse().ok()?, operation)))
}

/// The path of the first server's URL, with each variable at its default.
fn server_path(holder: &Value) -> Option<String> {
    let server = holder["servers"].get(0)?;
    let variables = server["variables"].as_object().into_iter().flatten();
    let url = variables.fold(server["url"].as_str()?.to_owned(), |url, (name, variable)| {
        let default = &variable["default"];
        let text = default.as_str().map_or_else(|| default.to_string(), str::to_owned);
        url.replace(&format!("{{{name}}}"), &text)
    });
    Some(match url.split_once("//") {
        Some((_, rest)) => rest.split_once('/').map_or("", |(_, path)| path).to_owned(),
        None => url.trim_start_matches('.').to_owned(),
    })
}

fn full_path(base: &str, path: &str) -> String {
    let path = path.trim_start_matches('/');
    // OpenAPI has no way to take the rest of a path. `{name+}` is the one that gateways use.
    let greedy = path.strip_suffix("+}").and_then(|start| start.rsplit_once('{'));
    let path = greedy.map_or(path.to_owned(), |(start, name)| format!("{start}{{*{name}}}"));
    match base.trim_matches('/') {
        "" => format!("/{path}"),
        base if path.is_empty() => format!("/{base}"),
        base => format!("/{base}/{path}"),
    }
}
