//! `weir schema`: the JSON Schemas beside this file.

use std::process::ExitCode;

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use crate::output;

/// Print the JSON Schema of the policy, the refusal bodies and the audit event
///
/// The schemas are of draft 2020-12. The policy's is for editors, and takes the documented
/// spelling of each field; `weir check` is the judge of whether a policy loads.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir schema policy > limits.schema.json
  weir schema audit")]
pub(crate) struct Args {
    /// Only this one [default: all three, under $defs]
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
}

impl Document {
    fn name_and_schema(self) -> (&'static str, &'static str) {
        match self {
            Self::Policy => ("policy", include_str!("policy.json")),
            Self::Body => ("body", include_str!("body.json")),
            Self::Audit => ("audit", include_str!("audit.json")),
        }
    }
}

pub(crate) fn run(Args { of }: Args) -> anyhow::Result<ExitCode> {
    match of {
        Some(document) => output::print(document.name_and_schema().1)?,
        None => output::print(&format!("{:#}\n", all()?))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The three share one `$defs`, so no two of them may use one name there.
fn all() -> serde_json::Result<Value> {
    let (mut definitions, mut choices, mut draft) = (Map::new(), Vec::new(), None);
    for document in Document::value_variants() {
        let (name, text) = document.name_and_schema();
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
