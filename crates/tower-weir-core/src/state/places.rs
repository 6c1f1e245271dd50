//! The places in flight of one subject. Time frees none of them.

use std::collections::HashSet;

use crate::Place;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Places {
    pub(super) named: HashSet<Place>,
    /// Those that the store keeps track of by itself.
    pub(super) unnamed: u64,
}

impl Places {
    pub(super) fn used(&self) -> u64 {
        self.named.len() as u64 + self.unnamed
    }
}
