//! Reloads the policy file when its content changes.
//!
//! It reads the path over and over. Change notifications follow a file or a folder, and so miss
//! what deploy tools do: swap a link higher up, replace the folder, or write from another host.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Limiter;
use crate::policy::{PolicyError, Problem, file};

/// Content must be the same at two reads in a row, so that a half-written file is not taken.
const READ_EVERY: Duration = Duration::from_millis(250);

pub(super) fn start(limiter: &Limiter) -> Result<(), PolicyError> {
    let origin = limiter.policy().origin;
    let refuse = |message: &dyn std::fmt::Display| origin.locate(Problem::new("", message));
    let path = origin.file.as_ref().ok_or_else(|| {
        refuse(&"there is no file to watch; read the policy with `Policy::from_file`")
    })?;
    let path = std::path::absolute(path).map_err(|error| refuse(&error))?;

    let (shared, mut handled) = (Arc::downgrade(&limiter.0), origin.digest);
    let watch = move || {
        let mut last_seen = handled;
        loop {
            thread::sleep(READ_EVERY);
            let Some(shared) = shared.upgrade() else { return };
            let content = file::read(&path);
            let seen = file::digest(&content);
            if seen != handled && seen == last_seen {
                handled = seen;
                // A failure has been logged and measured, and there is no one else to tell.
                let _ = Limiter(shared).replace(file::parse_file(&path, &content));
            }
            last_seen = seen;
        }
    };
    thread::Builder::new()
        .name("weir-watch".into())
        .spawn(watch)
        .map(drop)
        .map_err(|error| refuse(&error))
}
