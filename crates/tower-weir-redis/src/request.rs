//! An operation in a form that can wait in a queue.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;
use tower_weir_core::{
    Action, Algorithm, Ban, Entry, Limit, Operation, Period, Scope, StoreError, StoreErrorKind,
    TimeZone, Timestamp,
};

use crate::claim::{Claim, Holding, Listing, Source, Ticket};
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
    pub(crate) claim: Option<Box<Claim>>,
}

/// Every request is hashed, and few that share a key differ in the rest.
impl Hash for Part {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key.hash(hasher);
    }
}

/// All of an entry but whose it is. A batch sends each distinct plan once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Plan {
    pub(crate) limits: SmallVec<[Limit; 2]>,
    pub(crate) cost: u64,
    pub(crate) ban: Option<Ban>,
    pub(crate) charged_at: Option<Timestamp>,
    pub(crate) time_zone: Option<TimeZone>,
    pub(crate) billing_day: Option<u8>,
    /// Only with a ban, since it changes nothing else.
    pub(crate) patience: Option<Duration>,
    pub(crate) near_limit: u8,
    pub(crate) shadow: bool,
}

impl Request {
    pub(crate) fn new(operation: &Operation<'_>) -> Result<Arc<Self>, StoreError> {
        let part = |entry: &Entry<'_>| Part::new(operation.action(), entry);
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
        let of_limit = |limit: &Limit| match limit.algorithm() {
            Algorithm::Sliding => 8,
            Algorithm::TokenBucket => 2,
            _ => 1,
        };
        let of_part = |Part { plan, claim, .. }: &Part| match claim.as_deref() {
            Some(Claim { holding: Holding::All(all), .. }) => 8 + all.count as usize / 16,
            _ => {
                let counters = 4 + plan.limits.iter().map(of_limit).sum::<usize>();
                // A denial that counts towards a ban takes the value apart.
                counters + 10 * (usize::from(claim.is_some()) + usize::from(plan.ban.is_some()))
            }
        };
        self.parts.iter().map(of_part).sum()
    }

    pub(crate) fn meets_places(&self) -> bool {
        self.parts.iter().any(|part| part.claim.is_some())
    }

    pub(crate) fn is_renewal(&self) -> bool {
        self.parts[0].claim.as_ref().is_some_and(|claim| matches!(claim.holding, Holding::All(_)))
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

impl Part {
    #[inline]
    fn new(action: Action, entry: &Entry<'_>) -> Self {
        let key = key::of(entry);
        let meets_places = matches!(action, Action::Reset | Action::Release)
            || entry.limits().iter().any(Limit::is_in_flight);
        let plan = Plan {
            limits: SmallVec::from_slice(entry.limits()),
            cost: entry.cost(),
            ban: entry.ban(),
            charged_at: entry.charged_at(),
            time_zone: entry.time_zone().cloned(),
            billing_day: entry.billing_day(),
            patience: entry.ban().and(entry.patience()),
            near_limit: entry.near_limit(),
            shadow: entry.is_shadow(),
        };
        Self { claim: meets_places.then(|| claim(&key, Holding::Nothing)), key, plan }
    }

    /// To be sent as a release, which it is for all that it does not list.
    pub(crate) fn renewal(key: &Key, listing: Listing) -> Self {
        let claim = Some(claim(key, Holding::All(listing)));
        Self { key: key.clone(), plan: Plan::default(), claim }
    }

    pub(crate) fn ticket(&self) -> Option<Ticket> {
        self.claim.as_ref()?.ticket()
    }

    /// Whether it has both counters and places. The key of the counters picks the server for both.
    pub(crate) fn has_two_keys(&self) -> bool {
        self.claim.as_ref().and_then(|claim| claim.key()).is_some_and(|key| *key != *self.key)
    }

    /// The entry again, less its names, on which no outcome depends.
    pub(crate) fn entry(&self) -> Entry<'_> {
        self.plan.entry(&self.plan.limits).with_place(self.ticket().map(|ticket| ticket.place))
    }
}

fn claim(key: &Key, holding: Holding) -> Box<Claim> {
    Box::new(Claim { source: Source::Key(key::of_places(key)), holding })
}

impl Plan {
    /// Whether the limit's windows may end elsewhere than the script would work out.
    pub(crate) fn is_local(&self, limit: &Limit) -> bool {
        let period = limit.period();
        (self.time_zone.is_some() && period.duration() >= Period::HOUR.duration()
            || self.billing_day.is_some() && period == Period::MONTH)
            && limit.algorithm() == Algorithm::Calendar
    }

    /// A nameless entry with these settings.
    pub(crate) fn entry<'a>(&'a self, limits: &'a [Limit]) -> Entry<'a> {
        static NAMELESS: LazyLock<Scope> = LazyLock::new(|| Scope::new("", ""));
        Entry::new(&NAMELESS, "", limits)
            .with_cost(self.cost)
            .with_ban(self.ban)
            .with_charged_at(self.charged_at)
            .with_time_zone(self.time_zone.as_ref())
            .with_billing_day(self.billing_day)
            .with_patience(self.patience)
            .with_near_limit(self.near_limit)
            .with_shadow(self.shadow)
    }
}

/// As in `lua/constants.lua`; 0 for one it does not know.
pub(crate) fn action_code(action: Action) -> u8 {
    match action {
        Action::Charge => 1,
        Action::Peek => 3,
        Action::Record => 2,
        Action::Refund => 4,
        Action::Clear => 6,
        Action::Reset => 7,
        Action::Release => 8,
        _ => 0,
    }
}

/// The kind of its counters, as in `lua/constants.lua`; 0 for one it does not know.
pub(crate) fn algorithm_code(algorithm: Algorithm) -> u8 {
    match algorithm {
        Algorithm::Fixed | Algorithm::Calendar => 1,
        Algorithm::Sliding => 2,
        Algorithm::TokenBucket => 3,
        // Never sent: such a limit goes in a claim.
        Algorithm::InFlight => 4,
        _ => 0,
    }
}
