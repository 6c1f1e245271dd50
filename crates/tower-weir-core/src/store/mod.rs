//! The contract between a limiter and whatever keeps its counters.

mod ahead;
mod entry;
mod error;
mod operation;
mod outcome;
mod place;
mod reply;

use std::fmt;
use std::sync::Arc;

pub use entry::{Entry, Scope};
pub use error::{StoreError, StoreErrorKind};
pub use operation::{Action, Operation};
pub use outcome::{Outcome, Usage, Verdict};
pub use place::Place;
pub use reply::Reply;

use crate::ControlStore;

/// Keeps counters, and changes all that one request touches as one step.
///
/// [`Operation::apply_to`] defines the result. The `testing` feature has the suite that checks a
/// store against it.
///
/// ```
/// use std::collections::HashMap;
/// use std::sync::Mutex;
/// use tower_weir_core::{Clock, Entry, Operation, Reply, Scope, State, Store, SystemClock};
///
/// /// Exact, though it never frees anything.
/// #[derive(Debug, Default)]
/// struct Simple(Mutex<HashMap<(Scope, Vec<u8>), State>>);
///
/// impl Store for Simple {
///     fn apply(&self, operation: &Operation<'_>) -> Reply {
///         let key = |e: &Entry| (e.scope().clone(), e.subject().to_vec());
///         let keys: Vec<_> = operation.entries().iter().map(key).collect();
///         let mut map = self.0.lock().unwrap();
///         let mut states: Vec<_> = keys.iter().map(|k| map.remove(k).unwrap_or_default()).collect();
///         let outcome = operation.apply_to(&mut states, SystemClock.now());
///         map.extend(keys.into_iter().zip(states));
///         Reply::ready(Ok(outcome))
///     }
/// }
/// ```
pub trait Store: fmt::Debug + Send + Sync + 'static {
    /// Starts the operation. It must take effect at most once, and must not block.
    ///
    /// A store that meets an [`Action`] or [`Algorithm`](crate::Algorithm) it does not know
    /// answers [`StoreErrorKind::Unsupported`]. A setting of an [`Entry`] that came later and that
    /// a store must not ignore is sent only to one that [supports](Self::supports) it.
    fn apply(&self, operation: &Operation<'_>) -> Reply;

    /// Whether the store can be reached, as last seen.
    ///
    /// A store that answers anything but [`Health::Unknown`] logs its own outages.
    fn health(&self) -> Health {
        Health::Unknown
    }

    /// Whether the store can do this; by default it cannot. A limiter refuses a policy that needs
    /// what its store cannot do.
    fn supports(&self, capability: Capability) -> bool {
        let _ = capability;
        false
    }

    /// The overrides and blocks of a namespace; by default the store keeps none. A store that wraps
    /// another must pass this on, or its limiter will heed none.
    fn controls(&self, namespace: &str) -> Option<Arc<dyn ControlStore>> {
        let _ = namespace;
        None
    }
}

impl<S: Store + ?Sized> Store for Arc<S> {
    fn apply(&self, operation: &Operation<'_>) -> Reply {
        (**self).apply(operation)
    }

    fn health(&self) -> Health {
        (**self).health()
    }

    fn supports(&self, capability: Capability) -> bool {
        (**self).supports(capability)
    }

    fn controls(&self, namespace: &str) -> Option<Arc<dyn ControlStore>> {
        (**self).controls(namespace)
    }
}

/// What a store may be able to do beyond counting units and banning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Capability {
    /// It heeds an entry's [time zone](Entry::with_time_zone) and
    /// [billing day](Entry::with_billing_day).
    LocalCalendar,
    /// It keeps the places of limits [in flight](crate::Limit::in_flight), and knows
    /// [`Action::Release`]. If it outlives processes, it frees the places of one that has died.
    InFlight,
    /// It heeds an entry's [patience](Entry::with_patience).
    Patience,
}

/// Whether a store can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Health {
    /// All of it answers.
    Up,
    /// Some shards answer, and their subjects are served.
    Degraded,
    /// None of it answers.
    Down,
    /// The store does not keep track.
    Unknown,
}
