//! What every stage of reading a policy file fails with.

use crate::policy::Problem;

/// A mistake, and its line.
pub(super) type Fault = (usize, Problem);
