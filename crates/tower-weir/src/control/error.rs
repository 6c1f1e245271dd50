//! Why a change was not made.

use tower_weir_core::StoreError;

/// Why overrides and blocks could not be changed or read. The text gives the cause and the fix.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    /// The change is a slip, such as an unknown rule or a block of everyone. Nothing was changed.
    #[error("{0}")]
    Invalid(String),
    /// The store failed, is full, or cannot do this. A change whose answer was lost may have been made.
    #[error(transparent)]
    Store(#[from] StoreError),
}
