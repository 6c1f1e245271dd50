//! What several subcommands need before they can start.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};

use tower_weir::Policy;
use tower_weir::policy::KeyPart;
use tracing_subscriber::EnvFilter;

/// Sends the log to standard error, at `level` unless `RUST_LOG` says otherwise.
pub(crate) fn log_to_stderr(level: &str) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && !plain)
        // Reporting a failed write would mean another write to the same place, which panics.
        .log_internal_errors(false)
        .init();
}

/// The names of the policy's `custom:` key parts, whose functions only the app has.
pub(crate) fn custom_parts(policy: &Policy) -> BTreeSet<String> {
    let parts = policy.rules().iter().flat_map(|rule| rule.key_parts());
    parts
        .filter_map(|part| match part {
            KeyPart::Custom(name) => Some(name.clone()),
            _ => None,
        })
        .collect()
}
