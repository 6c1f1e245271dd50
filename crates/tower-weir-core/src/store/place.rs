//! The name under which one request holds its places in flight.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU64;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// Names one request to the [in-flight](crate::Limit::in_flight) limits that it meets, so that its
/// [release](crate::Action::Release) can free no other request's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    process: NonZeroU64,
    number: u64,
}

impl Place {
    /// A name that no other request has, in this process or another.
    #[expect(clippy::new_without_default, reason = "no two are alike, so none is the default")]
    pub fn new() -> Self {
        static PROCESS: LazyLock<NonZeroU64> = LazyLock::new(|| NonZeroU64::MIN | random());
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| random().into());
        Self { process: *PROCESS, number: NEXT.fetch_add(1, Ordering::Relaxed) }
    }
}

fn random() -> u64 {
    RandomState::new().hash_one(std::process::id())
}
