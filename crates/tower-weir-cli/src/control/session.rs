//! The policy, the Redis and the audit sinks that a command works with.

use std::path::PathBuf;
use std::time::Duration;

use tower_weir::audit::{FileSink, RedisStream};
use tower_weir::{Limiter, Policy};

use super::receipt::{option, quoted};
use crate::setup;

/// An operator can wait longer for the sink than a request does.
const AUDIT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Place {
    /// The policy file that the app runs
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,

    /// The app's Redis
    #[arg(long, value_name = "URL", env = "REDIS_URL", hide_env_values = true)]
    redis: String,
}

#[derive(clap::Args, Default)]
pub(super) struct Audit {
    /// Append the change's audit event to this JSON Lines file
    #[arg(long, value_name = "FILE", env = "WEIR_AUDIT_FILE")]
    audit_file: Option<PathBuf>,

    /// Append it to this stream on the same Redis
    #[arg(long, value_name = "KEY", env = "WEIR_AUDIT_STREAM")]
    audit_stream: Option<String>,
}

impl Audit {
    pub(super) fn is_wanted(&self) -> bool {
        self.audit_file.is_some() || self.audit_stream.is_some()
    }

    /// For a command that is printed; each with a space before it.
    pub(super) fn as_arguments(&self) -> String {
        let file = self.audit_file.iter().map(|it| option("audit-file", &it.to_string_lossy()));
        file.chain(self.audit_stream.iter().map(|key| option("audit-stream", key))).collect()
    }
}

impl Place {
    pub(super) fn policy(&self) -> anyhow::Result<Policy> {
        setup::log_to_stderr("error");
        Ok(Policy::from_file(&self.policy)?)
    }

    pub(super) async fn connect(&self, policy: &Policy, audit: &Audit) -> anyhow::Result<Limiter> {
        let store = setup::reachable_redis(&self.redis).await?;
        let file = audit.audit_file.as_ref().map(FileSink::open).transpose()?;
        let stream = audit.audit_stream.as_ref().map(|key| RedisStream::new(&store, key));
        let builder = setup::offline(policy).ignore_bearer_tokens().store(store);
        Ok(setup::with_sinks(builder.audit_timeout(AUDIT_TIMEOUT), file, stream).build()?)
    }

    /// For a command that is printed. A URL that may hold a password is left to the environment.
    pub(super) fn as_arguments(&self) -> String {
        let policy = format!("--policy {}", quoted(&self.policy.to_string_lossy()));
        match std::env::var("REDIS_URL") {
            Ok(url) if url == self.redis => policy,
            _ if !self.redis.contains(['@', '?']) => {
                format!("{policy} --redis {}", quoted(&self.redis))
            }
            // The variable names another Redis.
            Ok(_) => format!("{policy} --redis THE_SAME_URL"),
            Err(_) => format!("{policy} --redis \"$REDIS_URL\""),
        }
    }
}
