//! From a server's URL and a key under `paths` to the path that the app sees.

use super::document::Node;

/// The path of the first server's URL, with each variable at its default.
pub(super) fn of_server(servers: Node<'_>) -> Option<String> {
    let server = servers.items().next()?;
    let mut url = server.get("url")?.text()?.trim().to_owned();
    for (name, variable) in server.get("variables").map(Node::entries).unwrap_or_default() {
        let value = variable.get("default").or_else(|| variable.get("enum")?.items().next());
        if let Some(value) = value.and_then(Node::text) {
            url = url.replace(&format!("{{{name}}}"), value);
        }
    }
    let url = without_query(&url);
    let from_host = match url.split_once("//") {
        Some((scheme, rest)) if scheme.is_empty() || scheme.ends_with(':') => Some(rest),
        _ => url.split('/').next().is_some_and(is_host).then_some(url),
    };
    Some(match from_host {
        Some(rest) => rest.split_once('/').map_or("", |(_, path)| path).to_owned(),
        None => url.trim_start_matches('.').to_owned(),
    })
}

/// Many documents leave out the scheme, or have `{{baseUrl}}`. A version like `v1.2` is a path.
fn is_host(segment: &str) -> bool {
    let is_version = segment.strip_prefix('v').is_some_and(|number| number.parse::<f32>().is_ok());
    let has_marks = segment.contains(['.', ':', '{']) && !segment.starts_with('.');
    segment == "localhost" || has_marks && !is_version
}

/// Documents add `?action=x`, `#variant` or `{?page}` to give one route several descriptions.
fn without_query(path: &str) -> &str {
    path.find(['?', '#']).map_or(path, |end| path[..end].trim_end_matches('{'))
}

pub(super) fn full(base: &str, path: &str) -> String {
    let path = without_query(path).trim().trim_start_matches('/');
    // OpenAPI has no way to take the rest of a path. These are the ways of gateways.
    let greedy = ["+}", "*}", "=**}"].iter().rev().find_map(|end| path.strip_suffix(end));
    let path = match greedy.and_then(|start| start.rsplit_once('{')) {
        Some((start, name)) if !name.is_empty() && !name.contains('=') => {
            format!("{start}{{*{name}}}")
        }
        _ => path.to_owned(),
    };
    match base.trim_matches('/') {
        "" => format!("/{path}"),
        base if path.is_empty() => format!("/{base}"),
        base => format!("/{base}/{path}"),
    }
}
