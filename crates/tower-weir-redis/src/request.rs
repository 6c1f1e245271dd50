//! An operation in a form that can wait in a queue.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use smallvec::SmallVec;
use tower_weir_core::{
    Action, Algorithm, Ban, Entry, Limit, Operation, Scope, StoreError, StoreErrorKind, Timestamp,
};

use crate::key::{self, Key};

/// The wire form counts entries and limits in 16 bits.
const MAX_ITEMS: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request {
    pub(crate) action: Action,
    /// Never empty.
    pub(crate) parts: SmallVec<[Part; 1]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub(crate) key: Key,
    pub(crate) plan: Plan,
}

/// Every request is hashed, and few that share a key differ in the rest.
impl Hash for Part {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key.hash(hasher);
    }
}

/// All of an entry but whose it is. A batch sends each distinct plan once.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Plan {
    pub(crate) limits: SmallVec<[Limit; 2]>,
    pub(crate) cost: u64,
    pub(crate) ban: Option<Ban>,
    pub(crate) charged_at: Option<Timestamp>,
    pub(crate) near_limit: u8,
    pub(crate) shadow: bool,
}

impl Request {
    pub(crate) fn new(operation: &Operation<'_>) -> Result<Arc<Self>, StoreError> {
        let part = |entry: &Entry<'_>| Part {
            key: key::of(entry),
            plan: Plan {
                limits: SmallVec::from_slice(entry.limits()),
                cost: entry.cost(),
                ban: entry.ban(),
                charged_at: entry.charged_at(),
                near_limit: entry.near_limit(),
                shadow: entry.is_shadow(),
            },
        };
        let request = Arc::new(Self {
            action: operation.action(),
            parts: match operation.entries() {
                [only] => SmallVec::from_const([part(only)]),
                several => several.iter().map(part).collect(),
            },
        });
        let unsupported = |why: &str| Err(StoreError::new(StoreErrorKind::Unsupported, why));
        if action_code(request.action) == 0
            || request.limits().any(|limit| algorithm_code(limit.algorithm()) == 0)
        {
            return unsupported("this operation needs a later tower-weir-redis");
        }
        if request.parts.len() + request.limits().count() > MAX_ITEMS {
            return unsupported(
                "one request met over 10,000 rules and limits; narrow their `match`",
            );
        }
        Ok(request)
    }

    fn limits(&self) -> impl Iterator<Item = &Limit> {
        self.parts.iter().flat_map(|part| &part.plan.limits)
    }

    pub(crate) fn first_key(&self) -> Bytes {
        Bytes::copy_from_slice(&self.parts[0].key)
    }

    /// Roughly the microseconds for which the request holds Redis.
    pub(crate) fn weight(&self) -> usize {
        let of_limit = |limit: &Limit| if limit.algorithm() == Algorithm::Sliding { 16 } else { 5 };
        let of_part = |Part { plan, .. }: &Part| match self.action {
            Action::Charge if plan.has_short_form() => 5,
            _ => 6 + plan.limits.iter().map(of_limit).sum::<usize>(),
        };
        self.parts.iter().map(of_part).sum()
    }

    /// Whether it is a charge to one key that has a short form.
    pub(crate) fn is_short_charge(&self) -> bool {
        self.action == Action::Charge
            && matches!(&self.parts[..], [part] if part.plan.has_short_form())
    }

    /// Whether it asks for a decision, which a shadow must not stand in the way of.
    pub(crate) fn decides(&self) -> bool {
        matches!(self.action, Action::Charge | Action::Peek)
    }

    /// Whether carrying it out can leave a subject with more room than before.
    pub(crate) fn frees(&self) -> bool {
        matches!(self.action, Action::Refund | Action::Clear | Action::Reset)
    }
}

impl Plan {
    /// Whether `lua/windows.lua` can charge it.
    pub(crate) fn has_short_form(&self) -> bool {
        let is_window =
            |limit: &Limit| matches!(limit.algorithm(), Algorithm::Fixed | Algorithm::Calendar);
        self.cost > 0 && matches!(self.limits.len(), 1 | 2) && self.limits.iter().all(is_window)
    }

    /// The entry again, less its names, on which no outcome depends.
    pub(crate) fn entry(&self) -> Entry<'_> {
        static NAMELESS: LazyLock<Scope> = LazyLock::new(|| Scope::new("", ""));
        Entry::new(&NAMELESS, "", &self.limits)
            .with_cost(self.cost)
            .with_ban(self.ban)
            .with_charged_at(self.charged_at)
            .with_near_limit(self.near_limit)
            .with_shadow(self.shadow)
    }
}

/// As in `lua/general.lua`; 0 for one it does not know.
pub(crate) fn action_code(action: Action) -> u8 {
    match action {
        Action::Charge => 1,
        Action::Peek => 2,
        Action::Record => 3,
        Action::Refund => 4,
        Action::Clear => 5,
        Action::Reset => 6,
        _ => 0,
    }
}

/// As in `lua/counter.lua`; 0 for one it does not know.
pub(crate) fn algorithm_code(algorithm: Algorithm) -> u8 {
    match algorithm {
        Algorithm::Fixed => 1,
        Algorithm::Sliding => 2,
        Algorithm::TokenBucket => 3,
        Algorithm::Calendar => 4,
        _ => 0,
    }
}
