//! Whether the app is using the store. An idle one leaves Redis alone, since some plans bill each command.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// With no request and no call of `health` for this long, the app is idle.
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// Often enough that firewalls and balancers keep the connection.
const IDLE_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Activity {
    used: AtomicBool,
    /// When a background task last found `used` set.
    noticed: Mutex<Instant>,
}

impl Default for Activity {
    fn default() -> Self {
        Self { used: false.into(), noticed: Mutex::new(Instant::now()) }
    }
}

impl Activity {
    /// Reads before it writes, so that busy threads do not fight over the flag.
    pub(crate) fn note_use(&self) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        let mut noticed = self.noticed.lock();
        if self.used.swap(false, Relaxed) {
            *noticed = Instant::now();
        }
        noticed.elapsed() >= IDLE_AFTER
    }

    /// Whether a background task that last spoke to Redis at `last` may do so again.
    pub(crate) fn allows_upkeep(&self, last: Instant) -> bool {
        !self.is_idle() || last.elapsed() >= IDLE_INTERVAL
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_app_gets_upkeep_once_a_minute_and_a_used_one_at_once() {
        let ago = |seconds| Instant::now() - Duration::from_secs(seconds);
        let activity = Activity { used: false.into(), noticed: Mutex::new(ago(6)) };
        assert!(!activity.allows_upkeep(ago(50)));
        assert!(activity.allows_upkeep(ago(60)));
        activity.note_use();
        assert!(activity.allows_upkeep(ago(0)));
    }
}
