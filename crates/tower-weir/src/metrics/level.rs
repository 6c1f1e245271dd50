//! A gauge of things that come and go.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::Series;

/// How many of something one rule has in this process. The count is kept here and the gauge set
/// from it, since an exporter that dropped the gauge as idle would start it again from zero.
pub(crate) struct Level {
    gauge: Series,
    count: Mutex<u64>,
}

impl Level {
    /// One level serves all policies and limiters that have a rule of this name.
    pub(super) fn of(metric: &'static str, rule: &str) -> Arc<Self> {
        type Levels = HashMap<(&'static str, String), Arc<Level>>;
        static LEVELS: LazyLock<Mutex<Levels>> = LazyLock::new(Mutex::default);
        let new =
            || Arc::new(Self { gauge: Series::new(metric, &[("op", rule)]), count: 0.into() });
        let mut levels = LEVELS.lock();
        levels.retain(|_, level| Arc::strong_count(level) > 1);
        levels.entry((metric, rule.to_owned())).or_insert_with(new).clone()
    }

    /// Adds one, until the result is dropped.
    pub(crate) fn raise(self: &Arc<Self>) -> Raised {
        self.change(1);
        Raised(self.clone())
    }

    fn change(&self, by: i64) {
        let mut count = self.count.lock();
        *count = count.saturating_add_signed(by);
        self.gauge.set(*count as f64);
    }
}

pub(crate) struct Raised(Arc<Level>);

impl Drop for Raised {
    fn drop(&mut self) {
        self.0.change(-1);
    }
}
