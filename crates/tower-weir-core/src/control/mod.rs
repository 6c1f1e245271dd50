//! Overrides and blocks as a store sees them: records with a name, a text and an end.
//!
//! What a record means is the limiter's business. A store keeps them, and keeps this process's
//! [`ControlList`] in step, so that no request has to ask for them.

mod list;
mod record;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

pub use list::ControlList;
pub use record::ControlRecord;

use crate::{Scope, State, StoreError, Timestamp};

/// What a [`ControlStore`] answers with.
pub type ControlFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T, StoreError>> + Send + 'a>>;

/// The overrides and blocks of one namespace, from [`Store::controls`](crate::Store::controls).
///
/// Only the memory store and the Redis store implement it. A store that wraps one of them passes it
/// on as it is.
pub trait ControlStore: fmt::Debug + Send + Sync + 'static {
    /// This process's copy; the same one at each call.
    #[doc(hidden)]
    fn list(&self) -> &Arc<ControlList>;

    /// The time on the clock by which records end. It takes no round trip.
    #[doc(hidden)]
    fn now(&self) -> Timestamp;

    /// Brings the copy, and [`now`](Self::now), up to date.
    #[doc(hidden)]
    fn refresh(&self) -> ControlFuture<'_, ()>;

    /// Is awaited by a request that finds the copy [stale](ControlList::is_stale). It ends within
    /// `patience`, and the request goes on with the copy as it then is, error or not.
    #[doc(hidden)]
    fn wake(&self, patience: Duration) -> ControlFuture<'_, ()>;

    /// Puts `record` in the place of the one named `id`, or only removes that, and returns the one
    /// that was in force. Changes to other records made at the same moment are all kept.
    #[doc(hidden)]
    fn replace<'a>(
        &'a self,
        id: &'a str,
        record: Option<&'a ControlRecord>,
    ) -> ControlFuture<'a, Option<ControlRecord>>;

    /// The scope, subject and state of everyone with a [ban](State::ban) under one of these scopes.
    #[doc(hidden)]
    fn banned<'a>(&'a self, scopes: &'a [Scope]) -> ControlFuture<'a, Vec<(Scope, String, State)>>;
}
