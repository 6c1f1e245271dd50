//! `weir check --openapi`.

use serde_json::json;

use crate::support::{Folder, clauses, utf16};

const ROUTED: &str = "rules:
  - {name: users, match: ['GET /api/v1/users/{user}', POST /api/v1/user], limit: 5/hour}
  - {name: files, match: '/api/v1/files/{*rest}', limit: 5/hour}
  - {name: trial, match: POST /api/v1/users, limit: 5/hour, shadow: true}";

const PATHS: &str = "
paths:
  x-internal: true
  /users:
    post: {responses: {201: {description: made, x-most: .inf}}}
  /users/{id}:
    parameters: [{name: id, in: path}]
    get: {responses: {200: {description: Zoë}}}
  /files/{name+}:
    $ref: '#/x-items/~1file'
x-items:
  /file: {get: {}}
";

#[test]
fn each_form_of_openapi_gives_the_same_routes() {
    let servers = "openapi: 3.1.0
servers:
  - url: https://{region}.example.com:8443/api/{version}/
    variables: {region: {default: eu}, version: {default: v1}}";
    let yaml = format!("{servers}{PATHS}");
    let json = json!({"swagger": "2.0", "basePath": "/api/v1", "paths": {
        "/users": {"post": {}}, "/users/{id}": {"get": {}}, "/files/{name}": {"get": {}}
    }});
    let folder = Folder::with_policy(ROUTED);
    for (document, flags) in [
        (yaml.clone().into_bytes(), ""),
        (utf16(&yaml.replace('\n', "\r\n")), ""),
        (format!("openapi: 3.0.3\nservers: [{{url: /api/v1}}]{PATHS}").into_bytes(), ""),
        (format!("swagger: 2.0\nbasePath: /api/v1{PATHS}").into_bytes(), ""),
        (format!("openapi: 3.0.3\nservers: [{{url: /x}}]{PATHS}").into(), "--base-path /api/v1"),
        (format!("\u{feff}{json:#}").into_bytes(), ""),
    ] {
        folder.write("api", document);
        let report = folder.run(&format!("check limits.yml --json --openapi api {flags}")).json();
        assert_eq!(report["routes"], 3);
        assert_eq!(
            clauses(&report),
            ["`POST /api/v1/user` matches no route", "no rule covers `POST /api/v1/users`"]
        );
    }
}

#[test]
fn a_path_or_an_operation_can_have_its_own_server() {
    let folder = Folder::with_policy("rules: [{name: a, match: /v1, limit: 5/hour}]");
    let document = "openapi: 3.0.3
servers: [{url: /v1}]
paths:
  /: {get: {}}
  /b: {servers: [{url: 'https://example.com'}], get: {}, put: {servers: [{url: /v3}]}}";
    folder.write("api", document);
    assert_eq!(
        clauses(&folder.run("check limits.yml --json --openapi api").json()),
        ["no rule covers `GET /b`", "no rule covers `PUT /v3/b`"]
    );
}

#[test]
fn a_document_whose_routes_cannot_all_be_read_is_refused() {
    let folder = Folder::with_policy(ROUTED);
    for (document, fix) in [
        (ROUTED, "api: it has no `openapi` or `swagger` field"),
        ("openapi: [3", "cannot be read as JSON or YAML"),
        ("{openapi: 3.1.0, paths: []}", "no operations"),
        ("{openapi: 3.1.0, paths: {/a: {$ref: a.yml}}}", "paths./a: `a.yml` is in another file"),
        ("{openapi: 3.1.0, paths: {/a: {$ref: '#/b'}}}", "refers to nothing"),
        ("{openapi: 3.1.0, paths: {/a: {$ref: '#/paths/~1a'}}}", "in a circle"),
    ] {
        folder.write("api", document);
        folder.run("check limits.yml --openapi api").fails(1, fix);
    }
}

/// The routes that are read, as the warnings of a policy that covers none give them away.
fn routes_in(folder: &Folder, document: &str) -> Vec<String> {
    folder.write("limits.yml", "rules: [{name: a, limit: 5/hour}]");
    folder.write("api", document);
    let report = folder.run("check limits.yml --json --openapi api").json();
    let routes =
        clauses(&report).into_iter().map(|clause| clause.split('`').nth(1).unwrap().into());
    let routes: Vec<_> = routes.collect();
    assert_eq!(report["routes"], routes.len());
    routes
}

#[test]
fn nothing_else_in_a_document_hides_its_routes() {
    let deep = format!("{}{}", "[".repeat(600), "]".repeat(600));
    let doubling: String = (1..60).map(|n| format!(", &a{n} [*a{0}, *a{0}]", n - 1)).collect();
    let in_both = ["-9223372036854776000", "1e999", &"9".repeat(400), &deep, r#""\ud83d\ude00""#];
    let in_both = in_both.into_iter().chain(["\"\u{92}\u{1b}\u{0}\"", r#"{"a": 1, "a": 2}"#]);
    for value in in_both.clone().chain([r#""\ud83d""#]) {
        let json =
            format!(r#"{{"openapi": "3.1.0", "paths": {{"/a": {{"get": {{"x": {value}}}}}}}}}"#);
        assert_eq!(routes_in(&Folder::new(), &json), ["GET /a"], "{value}");
    }
    for value in in_both.chain([
        "[2026-02-30, 0o9, .nan, !!binary '%', !Ref Name, !!int x, =]",
        "{null: 1, [a]: 2, {b: c}: 3, 200: 4, <<: text}",
        "|\n        a\tb\n        \t",
        &format!("[&a0 [x]{doubling}]"),
    ]) {
        let yaml = format!("openapi: 3.1.0\npaths:\n  /a:\n    get:\n      x: {value}\n");
        assert_eq!(routes_in(&Folder::new(), &yaml), ["GET /a"], "{value}");
    }
}

#[test]
fn a_route_counts_once_however_its_key_is_dressed() {
    let document = "---
title: front matter
---
swagger: '2.0'
basePath: null
x-read: &read {get: {}, servers: [{url: /old}]}
x-more: &more {/merged: *read}
paths:
  <<: *more
  x-note: {get: {}}
  /a: {post: {}}
  /a?preview=true: {post: {}}
  '/a#Action=List': {POST: {}}
  '/a{?page}': {post: {}}
  /a: {put: {}}
  /b: {<<: [*read], servers: [{url: /new}]}
  /c/{name=**}: {get: {}}
  /empty:
x-ms-paths:
  /d?comp=list: {get: {}}
---
";
    assert_eq!(
        routes_in(&Folder::new(), document),
        ["POST /a", "PUT /a", "GET /new/b", "GET /c/{*name}", "GET /d", "GET /old/merged"]
    );
    let any = "{openapi: 3.0.1, paths: {/a: {x-amazon-apigateway-any-method: {}}}}";
    assert_eq!(routes_in(&Folder::new(), any).len(), 5);
}

#[test]
fn a_servers_host_is_no_part_of_the_path() {
    for (url, base) in [
        ("api.example.com/v1", "/v1"),
        ("localhost:8080", ""),
        ("//example.com/v1/", "/v1"),
        ("{{baseUrl}}/v1", "/v1"),
        ("https://example.com/v1?key=a/b", "/v1"),
        ("./v1", "/v1"),
        ("v1.2", "/v1.2"),
        ("/", ""),
    ] {
        let document =
            format!("openapi: 3.0.3\nservers: [{{url: '{url}'}}]\npaths: {{/a: {{get: {{}}}}}}");
        assert_eq!(routes_in(&Folder::new(), &document), [format!("GET {base}/a")], "{url}");
    }
}

#[test]
fn references_lead_into_the_files_beside_the_one_that_has_them() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("paths")).unwrap();
    folder.write(
        "paths/index.yml",
        "/a: {$ref: 'a%20b.json#/item', put: {}}\n/b: {$ref: '../api#/x-b'}",
    );
    folder.write("paths/a b.json", r##"{"item": {"$ref": "#/real"}, "real": {"get": {}}}"##);
    let document = "{openapi: 3.1.0, paths: {$ref: paths/index.yml}, x-b: {post: {}}}";
    assert_eq!(routes_in(&folder, document), ["GET /a", "PUT /a", "POST /b"]);

    folder.write("api", "{openapi: 3.1.0, paths: {/a: {$ref: 'https://example.com/a.yml'}}}");
    folder.run("check limits.yml --openapi api").fails(1, "is a URL; bundle the document");
}
