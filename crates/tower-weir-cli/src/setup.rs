//! What several subcommands need before they can start.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};

use anyhow::ensure;
use tower_weir::audit::{AuditSink, FileSink, RedisStream};
use tower_weir::policy::KeyPart;
use tower_weir::store::{Health, Store};
use tower_weir::{Limiter, LimiterBuilder, Policy, RedisStore};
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

/// A limiter that is only asked questions: it audits nothing, and each `custom:` part is absent.
pub(crate) fn offline(policy: &Policy) -> LimiterBuilder {
    let builder = Limiter::builder(policy.clone()).without_audit();
    custom_parts(policy).iter().fold(builder, |builder, name| builder.key_part(name, |_| None))
}

/// Sends audit events to whichever of these there are. With neither, the builder's sink stays.
pub(crate) fn with_sinks(
    builder: LimiterBuilder,
    file: Option<FileSink>,
    stream: Option<RedisStream>,
) -> LimiterBuilder {
    match (file, stream) {
        (Some(file), Some(stream)) => builder.audit(move |events: Vec<_>| {
            let (file, stream) = (file.clone(), stream.clone());
            async move {
                let (to_file, to_stream) = tokio::join!(file.write(&events), stream.write(&events));
                to_file.and(to_stream)
            }
        }),
        (Some(file), None) => builder.audit(file),
        (None, Some(stream)) => builder.audit(stream),
        (None, None) => builder,
    }
}

/// Connects, and fails if nothing answers. An app would start anyway and keep trying.
pub(crate) async fn reachable_redis(url: &str) -> anyhow::Result<RedisStore> {
    let store = RedisStore::connect(url).await?;
    ensure!(
        store.health() != Health::Down,
        "Redis cannot be used; check --redis, or REDIS_URL, and that the server and any behind it are up"
    );
    Ok(store)
}

/// Reads `PART=VALUE`, for clap.
pub(crate) fn part_and_value(text: &str) -> Result<(KeyPart, String), String> {
    let (part, value) = (text.split_once('=').filter(|(_, value)| !value.is_empty()))
        .ok_or("write PART=VALUE, like custom:tenant=acme")?;
    Ok((part.parse().map_err(|error| format!("{error}"))?, value.to_owned()))
}
