//! Keeps what callers can cause from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A line that is written at most once a minute.
#[derive(Debug, Default)]
pub(crate) struct Occasional(Mutex<Option<Instant>>);

impl Occasional {
    pub(crate) fn is_due(&self) -> bool {
        let mut last = self.0.lock();
        let due = last.is_none_or(|last| last.elapsed() >= Duration::from_secs(60));
        if due {
            *last = Some(Instant::now());
        }
        due
    }
}
