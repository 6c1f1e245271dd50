//! One series, told to the recorders of both `metrics` 0.24 and 0.25.
//!
//! The two versions each have a global recorder, and an app's exporter is built on one of them.
//! A series is looked up at every use, with a key whose hash is ready. A handle that was kept
//! would count into nothing once an exporter had dropped its series as idle.

use std::sync::Arc;

/// Runs the same code with `$version` standing for each version of the crate, and `$key` for that
/// version's key.
macro_rules! in_both_versions {
    ($series:expr, |$version:ident, $key:ident| $body:expr) => {{
        {
            use ::metrics as $version;
            let $key = &$series.key;
            $body;
        }
        {
            use ::metrics_0_24 as $version;
            let $key = &$series.key_0_24;
            $body;
        }
    }};
}

/// The handle of `$key`, from the recorder of `$version`.
macro_rules! handle {
    ($version:ident, $register:ident, $key:expr) => {{
        static SOURCE: $version::Metadata<'static> =
            $version::Metadata::new("tower_weir::metrics", $version::Level::INFO, None);
        $version::with_recorder(|recorder| recorder.$register($key, &SOURCE))
    }};
}

/// A metric's name and labels.
pub(crate) struct Series {
    key: ::metrics::Key,
    key_0_24: ::metrics_0_24::Key,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Counter,
    Gauge,
    Seconds,
}

impl Series {
    pub(super) fn new(name: &'static str, labels: &[(&'static str, &str)]) -> Self {
        let labels: Vec<(_, Arc<str>)> =
            labels.iter().map(|(label, value)| (*label, Arc::from(*value))).collect();
        Self {
            key: ::metrics::Key::from_parts(name, &labels),
            key_0_24: ::metrics_0_24::Key::from_parts(name, &labels),
        }
    }

    #[inline]
    pub(crate) fn count(&self, more: u64) {
        in_both_versions!(self, |m, key| handle!(m, register_counter, key).increment(more));
    }

    pub(crate) fn set(&self, value: f64) {
        in_both_versions!(self, |m, key| handle!(m, register_gauge, key).set(value));
    }

    /// Makes a gauge appear, at zero unless it has a value already.
    pub(super) fn touch(&self) {
        in_both_versions!(self, |m, key| handle!(m, register_gauge, key).increment(0));
    }

    pub(crate) fn observe(&self, value: f64) {
        in_both_versions!(self, |m, key| handle!(m, register_histogram, key).record(value));
    }

    pub(super) fn describe(&self, kind: Kind, text: &'static str) {
        in_both_versions!(self, |m, key| {
            let name = key.name().to_owned();
            match kind {
                Kind::Counter => m::describe_counter!(name, text),
                Kind::Gauge => m::describe_gauge!(name, text),
                Kind::Seconds => m::describe_histogram!(name, m::Unit::Seconds, text),
            }
        });
    }
}
