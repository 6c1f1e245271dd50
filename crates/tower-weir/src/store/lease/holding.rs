//! The chunks that this process holds for one subject: when to spend, fetch and return them.

use std::sync::Arc;
use std::time::Duration;

use tower_weir_core::{Entry, Limit, Timestamp};

use super::answer::{Answer, Moment};
use super::demand::Demand;

/// No unit is spent longer than this after it was asked for, so no news takes longer to arrive.
const LIFETIME: Duration = Duration::from_secs(1);
/// How often [`Holding::review`] is due.
pub(super) const REVIEW_EVERY: Duration = Duration::from_millis(25);
/// A chunk is at most what is left of the limit, divided by this.
const SHARE_OF_LEFT: u64 = 64;
/// It is also at most this process's part of what is left, divided by this. That bounds what all
/// processes hold together, however many they are.
const SHARE_OF_OWN_PART: u64 = 6;
/// A chunk for fewer requests than this is not worth its call.
const FEWEST_REQUESTS: u64 = 4;
/// With so many recent requests, a refusal is repeated without asking the store.
const FLOOD: u64 = 16;
/// One request of a flood then goes to the store this often.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(100);

/// Units that the store has charged and no request has used.
pub(super) struct Chunk {
    pub(super) charge: Arc<Answer>,
    pub(super) units: u64,
    /// That of its holding when it was ordered.
    generation: u64,
}

/// A chunk to fetch.
#[derive(Clone, Copy)]
pub(super) struct Order {
    pub(super) units: u64,
    generation: u64,
}

/// What becomes of one request.
pub(super) enum Service {
    /// It has its units, and so many are left of their chunk.
    Drawn {
        taken: Chunk,
        unspent: u64,
    },
    /// The store has just refused its like.
    Refused(Arc<Answer>),
    AskTheStore,
}

struct Refusal {
    answer: Arc<Answer>,
    cost: u64,
    last_asked: Moment,
}

pub(super) struct Holding {
    /// Oldest first.
    chunks: Vec<Chunk>,
    demand: Demand,
    latest: Option<Arc<Answer>>,
    refusal: Option<Refusal>,
    /// Chunks of an earlier generation are not spent.
    generation: u64,
    has_order_out: bool,
    drawn_since_latest: u64,
    /// The limits that were near when a request of this process was last charged by the store.
    known_near: u64,
}

impl Holding {
    pub(super) fn new(now: Moment) -> Self {
        Self {
            chunks: Vec::new(),
            demand: Demand::new(now),
            latest: None,
            refusal: None,
            generation: 0,
            has_order_out: false,
            drawn_since_latest: 0,
            known_near: 0,
        }
    }

    pub(super) fn serve(&mut self, entry: &Entry<'_>, now: Moment) -> Service {
        let (cost, generation) = (entry.cost(), self.generation);
        self.demand.add(cost, now);
        if self.owes_a_warning(entry) {
            return Service::AskTheStore;
        }
        let serves = |chunk: &Chunk| chunk.units >= cost && chunk.is_live(generation, now);
        let Some(position) = self.chunks.iter().position(serves) else {
            return self.repeat_refusal(cost, now).map_or(Service::AskTheStore, Service::Refused);
        };
        let chunk = &mut self.chunks[position];
        chunk.units -= cost;
        let (charge, unspent) = (chunk.charge.clone(), chunk.units);
        if unspent == 0 {
            self.chunks.remove(position);
        }
        self.drawn_since_latest += cost;
        Service::Drawn { taken: Chunk { charge, units: cost, generation }, unspent }
    }

    /// The store tells one charge in each window that a limit is near. A chunk has no caller to pass
    /// that on to, so chunks do not ask for it, and a request goes to the store to be told.
    fn owes_a_warning(&self, entry: &Entry<'_>) -> bool {
        self.latest.as_ref().is_some_and(|latest| {
            latest.near_limits(entry.limits(), entry.near_limit()) & !self.known_near != 0
                && latest.left_of_each(entry.limits()).all(|left| left >= entry.cost())
        })
    }

    fn repeat_refusal(&mut self, cost: u64, now: Moment) -> Option<Arc<Answer>> {
        let is_flood = self.demand.recent() / cost >= FLOOD;
        let refusal = self.refusal.as_mut().filter(|refusal| {
            is_flood && refusal.cost == cost && refusal.answer.holds(2 * ASK_AGAIN_AFTER, now)
        })?;
        if now.since(refusal.last_asked) >= ASK_AGAIN_AFTER {
            refusal.last_asked = now;
            return None;
        }
        Some(refusal.answer.clone())
    }

    /// Takes back the units of a request that was not admitted after all.
    pub(super) fn put_back(&mut self, taken: Chunk) {
        self.demand.take_back(taken.units);
        self.drawn_since_latest = self.drawn_since_latest.saturating_sub(taken.units);
        match self.chunks.iter_mut().find(|chunk| Arc::ptr_eq(&chunk.charge, &taken.charge)) {
            Some(chunk) => chunk.units += taken.units,
            None => self.chunks.insert(0, taken),
        }
    }

    /// The chunk to fetch now, if one is due. It must be [received](Self::receive) before the next.
    pub(super) fn order(&mut self, entry: &Entry<'_>, now: Moment) -> Option<Order> {
        let latest = self.latest.as_ref().filter(|_| !self.has_order_out)?;
        let (cost, left) = (entry.cost(), latest.left_of_each(entry.limits()).min()?);
        let live = self.chunks.iter().filter(|chunk| chunk.is_live(self.generation, now));
        let in_stock: u64 = live.map(|chunk| chunk.units).sum();
        // The others have gone on too since the store last said what is left.
        let own_part = self.demand.part_of(left).saturating_sub(self.drawn_since_latest);
        let most = self.demand.recent().min(left / SHARE_OF_LEFT).min(own_part / SHARE_OF_OWN_PART);
        let running_low = self.demand.expected_in(3 * latest.round_trip()).clamp(most / 4, most);
        if in_stock > running_low || !latest.holds(LIFETIME, now) {
            return None;
        }
        let until_the_end = self.demand.expected_in(latest.time_left(now)).saturating_sub(in_stock);
        let requests = most.min(until_the_end) / cost;
        self.has_order_out = requests >= FEWEST_REQUESTS;
        self.has_order_out.then_some(Order { units: requests * cost, generation: self.generation })
    }

    /// With no answer, the next order waits until a request has had one, since each lost answer may
    /// strand a chunk.
    pub(super) fn receive(&mut self, order: Order, answer: Option<Answer>) {
        self.has_order_out = false;
        let Some(answer) = answer.map(Arc::new) else {
            self.latest = None;
            return;
        };
        if answer.verdict.is_charged() {
            let Order { units, generation } = order;
            self.chunks.push(Chunk { charge: answer.clone(), units, generation });
        }
        self.learn(&answer, order.units);
    }

    /// Learns from the answer to a request that went to the store.
    pub(super) fn hear(&mut self, answer: Answer, cost: u64, limits: &[Limit], near_limit: u8) {
        let answer = Arc::new(answer);
        if !self.learn(&answer, cost) {
            return;
        }
        if answer.verdict.is_charged() {
            self.known_near = answer.near_limits(limits, near_limit);
        }
        let last_asked = answer.sent;
        self.refusal = (!answer.verdict.fits()).then_some(Refusal { answer, cost, last_asked });
    }

    /// Returns whether the answer is the latest.
    fn learn(&mut self, answer: &Arc<Answer>, cost: u64) -> bool {
        let here = if answer.verdict.is_charged() { cost } else { 0 };
        if let Some(latest) = self.latest.as_ref() {
            // By the host's time too, or a store whose clock was set back would never be heard again.
            if answer.is_older_than(latest) && answer.sent.steady <= latest.received.steady {
                self.demand.note_charges(here, 0);
                return false;
            }
            self.demand.note_charges(here, answer.charged_since(latest));
            if latest.time_left(answer.received).is_zero() {
                self.known_near = 0;
            }
        }
        (self.latest, self.drawn_since_latest) = (Some(answer.clone()), 0);
        true
    }

    pub(super) fn forget_refusal(&mut self) {
        self.refusal = None;
    }

    /// Spends nothing more of what is held or on order.
    pub(super) fn start_afresh(&mut self) {
        self.generation += 1;
        (self.latest, self.refusal) = (None, None);
    }

    /// Gives the chunks up early if demand has fallen away, and others may soon need them.
    pub(super) fn review(&mut self, limits: &[Limit], now: Moment) {
        let Some(pace) = self.demand.check_for_a_fall(now) else { return };
        let held: u64 = self.chunks.iter().map(|chunk| chunk.units).sum();
        let left = self.latest.as_ref().and_then(|latest| latest.left_of_each(limits).min());
        // Far from the limit, a lull between bursts is no reason to start again from small chunks.
        if held > self.demand.part_of(left.unwrap_or(0)) / SHARE_OF_LEFT {
            self.generation += 1;
            self.demand.slow_to(pace);
        }
    }

    /// Takes out the chunks that can no longer be spent. Returns the units to refund, each with the
    /// time of their charge.
    pub(super) fn take_dead(&mut self, now: Moment) -> Vec<(u64, Timestamp)> {
        let generation = self.generation;
        let dead = self.chunks.extract_if(.., |chunk| !chunk.is_live(generation, now));
        let still_counts = |chunk: &Chunk| {
            let store_time = chunk.charge.store_time_at(now);
            chunk.charge.verdict.usages().iter().any(|usage| usage.resets_at() > store_time)
        };
        dead.filter(still_counts).map(|chunk| (chunk.units, chunk.charge.verdict.time())).collect()
    }

    pub(super) fn is_unused(&self, now: Moment) -> bool {
        self.chunks.is_empty() && now.since(self.demand.last_asked) >= LIFETIME
    }
}

impl Chunk {
    fn is_live(&self, generation: u64, now: Moment) -> bool {
        self.generation == generation && self.charge.holds(LIFETIME, now)
    }
}
