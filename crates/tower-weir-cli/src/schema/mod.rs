//! `weir schema`: the JSON Schemas beside this file, and the refusals as OpenAPI.

mod openapi;

use std::process::ExitCode;

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use crate::output;

/// Print the JSON Schema of the policy, the refusal bodies and the audit event
///
/// The schemas are of draft 2020-12. The policy's is for editors, and takes the documented
/// spelling of each field; `weir check` is the judge of whether a policy loads.
///
/// `openapi` prints an OpenAPI 3.1 document that has only components. Merge them into the app's own,
/// and give each limited operation the responses `RateLimited` (429) and `RateLimitUnavailable`
/// (503). For a `response.body` other than `contract`, add its name: `RateLimitedProblem`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir schema policy > limits.schema.json
  weir schema audit
  weir schema openapi > rate-limits.openapi.json")]
pub(crate) struct Args {
    /// Only this one [default: the three JSON Schemas, under $defs]
    of: Option<Document>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Document {
    /// A policy file
    Policy,
    /// The body of a refusal, in any format
    Body,
    /// An audit event
    Audit,
    /// The 429 and 503 responses, with their bodies and headers, as OpenAPI components
    Openapi,
}

const POLICY: &str = include_str!("policy.json");
const BODY: &str = include_str!("body.json");
const AUDIT: &str = include_str!("audit.json");

pub(crate) fn run(Args { of }: Args) -> anyhow::Result<ExitCode> {
    match of {
        Some(Document::Policy) => output::print(POLICY)?,
        Some(Document::Body) => output::print(BODY)?,
        Some(Document::Audit) => output::print(AUDIT)?,
        Some(Document::Openapi) => output::print(&format!("{:#}\n", openapi::document(BODY)?))?,
        None => output::print(&format!("{:#}\n", all()?))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The three share one `$defs`, so no two of them may use one name there.
fn all() -> serde_json::Result<Value> {
    let (mut definitions, mut choices, mut draft) = (Map::new(), Vec::new(), None);
    for (name, text) in [("policy", POLICY), ("body", BODY), ("audit", AUDIT)] {
        let mut schema: Map<_, _> = serde_json::from_str(text)?;
        draft = schema.remove("$schema");
        if let Some(Value::Object(own)) = schema.remove("$defs") {
            definitions.extend(own);
        }
        definitions.insert(name.to_owned(), schema.into());
        choices.push(json!({"$ref": format!("#/$defs/{name}")}));
    }
    Ok(json!({"$schema": draft, "title": "tower-weir", "anyOf": choices, "$defs": definitions}))
}
