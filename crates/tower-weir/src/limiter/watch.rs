//! Reloads the policy file when its content changes.
//!
//! It reads the path over and over. Change notifications follow a file or a folder, and so miss
//! what deploy tools do: swap a link higher up, replace the folder, or write from another host.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Limiter;
use crate::policy::{Policy, PolicyError, Problem, file};

/// Content must be the same at two reads in a row, so that a half-written file is not taken.
const READ_EVERY: Duration = Duration::from_millis(250);
const READS_BETWEEN_RETRIES: u64 = 8;

pub(super) fn start(limiter: &Limiter) -> Result<(), PolicyError> {
    let origin = limiter.policy().origin;
    let refuse = |message: &dyn std::fmt::Display| origin.locate(Problem::new("", message));
    let path = origin.file.as_ref().ok_or_else(|| {
        refuse(&"there is no file to watch; read the policy with `Policy::from_file`")
    })?;
    let path = std::path::absolute(path).map_err(|error| refuse(&error))?;

    let (shared, digest) = (Arc::downgrade(&limiter.0), origin.digest);
    let watch = move || {
        let mut watcher = Watcher { path, handled: digest, last_seen: digest, refused: None };
        for turn in 0_u64.. {
            thread::sleep(READ_EVERY);
            let Some(shared) = shared.upgrade() else { return };
            watcher.look(&Limiter(shared), turn % READS_BETWEEN_RETRIES == 0);
        }
    };
    thread::Builder::new()
        .name("weir-watch".into())
        .spawn(watch)
        .map(drop)
        .map_err(|error| refuse(&error))
}

struct Watcher {
    path: PathBuf,
    /// The digest of the content that was last loaded or refused.
    handled: [u8; 32],
    last_seen: [u8; 32],
    /// A valid policy that the limiter refused. The cause can pass with no change to this file,
    /// as when a key file that it names is delivered after it.
    refused: Option<Policy>,
}

impl Watcher {
    fn look(&mut self, limiter: &Limiter, may_retry: bool) {
        let content = file::read(&self.path);
        let seen = file::digest(&content);
        if seen != self.handled && seen == self.last_seen {
            let policy = file::parse_file(&self.path, &content);
            self.handled = seen;
            self.refused = limiter.replace(policy.clone()).err().and(policy.ok());
        } else if seen == self.handled && may_retry {
            self.refused.take_if(|policy| limiter.install(policy.clone()).is_ok());
        }
        self.last_seen = seen;
    }
}
