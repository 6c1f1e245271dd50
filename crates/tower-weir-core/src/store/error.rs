//! Why a store gave no outcome.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

/// A store could not carry an operation out. Its text is for logs, never for callers.
#[derive(Clone, Debug)]
pub struct StoreError {
    kind: StoreErrorKind,
    cause: Arc<dyn Error + Send + Sync>,
}

impl StoreError {
    /// An error of this kind. The cause, an error or a text, must hold no secret.
    pub fn new(kind: StoreErrorKind, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self { kind, cause: cause.into().into() }
    }

    /// What kind of failure it was.
    pub fn kind(&self) -> StoreErrorKind {
        self.kind
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl Error for StoreError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.source()
    }
}

/// The kinds of [`StoreError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// The store cannot be reached, or refuses to work.
    Unavailable,
    /// No answer came in time. The operation may have taken effect.
    Timeout,
    /// The store, or the queue in front of it, has no room.
    Full,
    /// The operation, or the stored state, is from a later release.
    Unsupported,
}
