//! `weir schema openapi`, held to real responses by an independent validator.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use weir_tests::{Redis, Request, Response, Weir};

use crate::support::{Folder, take_place_if};

const FORMATS: [(&str, &str); 5] = [
    ("contract", ""),
    ("envelope", "Envelope"),
    ("flat", "Flat"),
    ("problem", "Problem"),
    ("graphql", "Graphql"),
];

struct Document(Value);

impl Document {
    fn print() -> Self {
        Self(Folder::new().run("schema openapi").json())
    }

    fn target(&self, reference: &Value) -> &Value {
        self.0.pointer(&reference["$ref"].as_str().unwrap()[1..]).unwrap()
    }

    fn validate(&self, schema: &Value, value: &Value) -> Result<(), String> {
        let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
        compiler.enable_format_assertions();
        let root = json!({"allOf": [schema], "components": self.0["components"]});
        compiler.add_resource("openapi.json", root).unwrap();
        let index = compiler.compile("openapi.json", &mut schemas).unwrap();
        schemas.validate(value, index).map_err(|error| format!("{value}: {error:#}"))
    }

    /// The names of the described headers that the response has, if all of it is as described.
    fn judge(&self, name: &str, response: &Response) -> Result<BTreeSet<String>, String> {
        let described = &self.0["components"]["responses"][name];
        let content = described["content"].get(response.header("content-type").unwrap());
        self.validate(&content.ok_or("another content type")?["schema"], &response.json())?;

        let mut seen = BTreeSet::new();
        for (name, reference) in described["headers"].as_object().unwrap() {
            let header = self.target(reference);
            match response.header(name) {
                Some(text) => {
                    let value = text.parse::<u64>().map_or(json!(text), Value::from);
                    self.validate(&header["schema"], &value)?;
                    seen.insert(name.to_lowercase());
                }
                None if header["required"] == true => return Err(format!("no {name}")),
                None => {}
            }
        }
        let of_the_server = ["connection", "content-length", "content-type", "date"];
        let mut names = response.headers.keys().map(|name| name.as_str());
        match names.find(|name| !seen.contains(*name) && !of_the_server.contains(name)) {
            Some(name) => Err(format!("{name} is not described")),
            None => Ok(seen),
        }
    }
}

#[tokio::test]
async fn every_real_refusal_fits_the_response_of_its_format_and_no_other() {
    let refusals = [
        ("over", "limit: 1/15m, ban: {after: 2, within: 1h, for: 1h}, message: {de: Halt}"),
        ("never", "limit: 0/day"),
        ("busy", "limit: 1 in flight"),
        ("anonymous", "limit: 1/day, key: user"),
        ("outage", "limit: 9/day"),
    ];
    let mut policy = "store_timeout: 20s\nrules:\n".to_owned();
    for ((body, _), (name, fields)) in FORMATS.iter().flat_map(|it| refusals.map(|own| (it, own))) {
        policy +=
            &format!("- {{name: {body}.{name}, match: /{body}/{name}, body: {body}, {fields}}}\n");
    }
    let redis = Redis::start();
    let weir = Weir::builder().policy(policy).redis(redis.url()).start();

    let (document, mut used, mut headers) = (Document::print(), BTreeSet::new(), BTreeSet::new());
    for (name, _) in refusals {
        if name == "outage" {
            redis.kill();
        }
        for (body, suffix) in FORMATS {
            let request = Request::get(format!("/{body}/{name}"));
            let _place = take_place_if(name == "busy", &weir, &format!("/{body}/{name}")).await;
            for response in &weir.client().flood(4, 1, |_| request.clone()).await[1..] {
                let kind = match response.status.as_u16() {
                    429 => "RateLimited",
                    503 => "RateLimitUnavailable",
                    status => panic!("{body}/{name} got {status}"),
                };
                headers.extend(document.judge(&format!("{kind}{suffix}"), response).unwrap());
                used.insert(format!("{kind}{suffix}"));
                for (_, other) in FORMATS.iter().filter(|(other, _)| *other != body) {
                    assert!(document.judge(&format!("{kind}{other}"), response).is_err());
                }
            }
        }
    }
    let names = |section: &str| document.0["components"][section].as_object().unwrap().keys();
    assert_eq!(used, names("responses").cloned().collect());
    assert_eq!(headers, names("headers").map(|name| name.to_lowercase()).collect());
    assert!(tower_weir::header_names().iter().all(|name| headers.contains(name.as_str())));
}

#[test]
fn an_app_that_merges_the_components_has_a_document_that_weir_reads() {
    let Document(mut app) = Document::print();
    let refused = json!({"$ref": "#/components/responses/RateLimited"});
    app["paths"] = json!({"/search": {"get": {"responses": {"429": refused}}}});
    let folder = Folder::with_policy("rules: [{name: s, match: GET /search, limit: 1/hour}]");
    folder.write("openapi.json", app.to_string());
    folder.run("check limits.yml --strict --openapi openapi.json").ok();
}
