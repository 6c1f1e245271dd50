//! A state's counters. One alone takes no more room than itself, which lets the memory store keep
//! a subject in one cache line.

use std::ops::{Deref, DerefMut};
use std::{mem, slice};

use super::Counter;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Counters {
    One(Counter),
    /// Never exactly one.
    Other(Vec<Counter>),
}

impl Counters {
    pub(super) fn push(&mut self, counter: Counter) {
        *self = match mem::take(self) {
            Self::One(first) => Self::Other(vec![first, counter]),
            Self::Other(none) if none.is_empty() => Self::One(counter),
            Self::Other(mut several) => {
                several.reserve_exact(1);
                several.push(counter);
                Self::Other(several)
            }
        };
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Counter) -> bool) {
        match self {
            Self::One(only) if keep(only) => {}
            Self::One(_) => *self = Self::default(),
            Self::Other(all) => {
                all.retain(keep);
                if all.len() == 1 {
                    *self = Self::One(all.remove(0));
                }
            }
        }
    }
}

impl Default for Counters {
    fn default() -> Self {
        Self::Other(Vec::new())
    }
}

impl Deref for Counters {
    type Target = [Counter];

    #[inline]
    fn deref(&self) -> &[Counter] {
        match self {
            Self::One(only) => slice::from_ref(only),
            Self::Other(all) => all,
        }
    }
}

impl DerefMut for Counters {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Counter] {
        match self {
            Self::One(only) => slice::from_mut(only),
            Self::Other(all) => all,
        }
    }
}
