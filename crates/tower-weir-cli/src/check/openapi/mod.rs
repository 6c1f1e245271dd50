//! The routes of an OpenAPI 3 or Swagger 2 document. Nothing else in it is judged.

mod document;
mod paths;
mod references;

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, ensure};
use http::Method;

use self::document::Node;
use self::references::Files;

const OPERATIONS: [&str; 9] =
    ["get", "head", "post", "put", "patch", "delete", "options", "trace", "query"];
/// What the `ANY` of AWS's gateway is checked as.
const ANY: [&str; 5] = ["get", "post", "put", "patch", "delete"];

/// Each route's method and full path, once. `base` takes the place of the document's own base paths.
pub(super) fn routes(file: &Path, base: Option<&str>) -> anyhow::Result<Vec<(Method, String)>> {
    let shelf = typed_arena::Arena::new();
    let files = Files::new(&shelf);
    let root = (files.read(file)?.roots())
        .find(|root| root.get("openapi").or(root.get("swagger")).is_some())
        .context(
            "it has no `openapi` or `swagger` field; give an OpenAPI 3 or Swagger 2 document",
        )?;
    let base_path =
        || root.get("basePath")?.text().filter(|path| *path != "null").map(String::from);
    let of_document = root.get("servers").and_then(paths::of_server).or_else(base_path);

    let mut items = Vec::new();
    // Azure keeps the paths that have a query under a name of its own.
    for (name, paths) in root.entries() {
        if matches!(name, "paths" | "x-ms-paths") {
            items.extend(files.entries(paths).context(name.to_owned())?);
        }
    }
    items.retain(|(path, _)| !path.starts_with("x-"));
    items.sort_by_key(|(path, _)| *path);

    let (mut routes, mut seen) = (Vec::new(), HashSet::new());
    for (path, item) in items {
        let item = files.entries(item).with_context(|| format!("paths.{path}"))?;
        let servers = item.iter().rev().find(|(name, _)| *name == "servers");
        let of_item = servers.and_then(|(_, servers)| paths::of_server(*servers));
        for (method, operation) in operations(&item) {
            let own = operation.get("servers").and_then(paths::of_server);
            let base = base.or(own.as_deref()).or(of_item.as_deref()).or(of_document.as_deref());
            let route = (method, paths::full(base.unwrap_or_default(), path));
            if seen.insert(route.clone()) {
                routes.push(route);
            }
        }
    }
    ensure!(!routes.is_empty(), "it has no operations under `paths`; check that it is complete");
    Ok(routes)
}

fn operations<'a>(item: &[(&'a str, Node<'a>)]) -> Vec<(Method, Node<'a>)> {
    let under = |wanted: &'static str| {
        let entries = item.iter().filter(move |(name, _)| name.eq_ignore_ascii_case(wanted));
        entries.map(|(_, node)| *node)
    };
    let usual = OPERATIONS.into_iter().flat_map(|name| under(name).map(move |node| (name, node)));
    let any = under("x-amazon-apigateway-any-method").flat_map(|node| ANY.map(|name| (name, node)));
    usual
        .chain(any)
        .chain(under("additionalOperations").flat_map(Node::entries))
        .filter_map(|(name, operation)| Some((name.to_uppercase().parse().ok()?, operation)))
        .collect()
}
