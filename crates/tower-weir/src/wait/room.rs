//! The queues of one limiter, in this process.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tower_weir_core::{Limit, Scope, Timestamp};

use super::{Arrival, forecast};
use crate::decision::{RuleDecision, StoreAnswer};
use crate::metrics::Raised;
use crate::plan::RulePlan;

const MOST_FOR_A_SUBJECT: usize = 1_000;
const MOST_IN_ALL: usize = 10_000;

#[derive(Default)]
pub(crate) struct WaitingRoom(Mutex<Queues>);

#[derive(Default)]
struct Queues {
    queues: HashMap<Counter, Queue>,
    seats: usize,
}

/// What a queue waits for. Tiers that share a subject each have their own, since one may have room
/// where another has none.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Counter(Scope, Vec<u8>, Vec<Limit>);

struct Queue {
    /// By order of arrival: each one's cost, and what wakes it.
    seats: BTreeMap<u64, (u64, Arc<Notify>)>,
    /// The last denial of the first in line, and when it came.
    denial: (RuleDecision, Instant),
    /// The units that are known to have come back since.
    returned: u64,
}

/// A place in a queue, until it is dropped.
pub(super) struct Seat<'a> {
    room: &'a WaitingRoom,
    counter: Counter,
    /// The denial that the queue waited on when this joined it.
    denial: RuleDecision,
    arrival: Arrival,
    wake: Arc<Notify>,
    _in_gauge: Raised,
}

impl Counter {
    fn of(plan: &RulePlan) -> Self {
        Self(
            plan.compiled().scope.clone(),
            plan.subject.as_bytes().into(),
            plan.tier.limits.to_vec(),
        )
    }
}

impl WaitingRoom {
    /// A seat behind those who wait for one of the plan's counters already, if any do. The error is
    /// the denial that they wait on, where this attempt's turn would come too late.
    pub(super) fn join_any_queue(
        &self,
        plan: &[RulePlan],
        arrival: Arrival,
    ) -> Result<Option<Seat<'_>>, Box<RuleDecision>> {
        let mut queues = self.0.lock();
        let can_fit = |rule: &RulePlan| {
            rule.tier
                .limits
                .iter()
                .all(|limit| limit.is_in_flight() || rule.cost <= limit.capacity())
        };
        for rule in plan.iter().filter(|rule| rule.may_wait() && can_fit(rule)) {
            let counter = Counter::of(rule);
            if let Some(denial) = queues.queues.get(&counter).map(Queue::last_denial) {
                let seat = self.add(&mut queues, counter, rule, &denial, arrival);
                return seat.map(Some).ok_or_else(|| Box::new(denial));
            }
        }
        Ok(None)
    }

    /// A seat in the queue for the counter that has just denied: `seat` if it is one, else a new
    /// one. `None` if the attempt's turn would come too late.
    pub(super) fn sit<'a>(
        &'a self,
        seat: Option<Seat<'a>>,
        denial: &RuleDecision,
        arrival: Arrival,
    ) -> Option<Seat<'a>> {
        let counter = Counter::of(&denial.plan);
        let seat = seat.filter(|seat| seat.counter == counter);
        let mut queues = self.0.lock();
        let seat =
            seat.or_else(|| self.add(&mut queues, counter, &denial.plan, denial, arrival))?;
        if let Some(queue) = queues.queues.get_mut(&seat.counter).filter(|it| it.is_first(arrival))
        {
            (queue.denial, queue.returned) = ((denial.clone(), Instant::now()), 0);
        }
        drop(queues);
        Some(seat)
    }

    /// Has those who wait for the plan's subject, in any tier, ask the store again at once.
    pub(crate) fn note_units_returned(&self, plan: &RulePlan, units: u64) {
        let mut queues = self.0.lock();
        let is_its = |Counter(scope, subject, _): &Counter| {
            *scope == plan.compiled().scope && subject == plan.subject.as_bytes()
        };
        for (Counter(.., limits), queue) in
            queues.queues.iter_mut().filter(|(counter, _)| is_its(counter))
        {
            let rates = limits.iter().filter(|limit| !limit.is_in_flight());
            let most = rates.map(Limit::capacity).min().unwrap_or(0);
            queue.returned = queue.returned.saturating_add(units).min(most);
            queue.seats.values().take(1).for_each(|(_, first)| first.notify_one());
        }
    }

    fn add(
        &self,
        queues: &mut Queues,
        counter: Counter,
        plan: &RulePlan,
        denial: &RuleDecision,
        arrival: Arrival,
    ) -> Option<Seat<'_>> {
        let is_in_time = |queue: &Queue| {
            let ahead = queue.seats.range(..arrival.number).map(|(_, (cost, _))| *cost);
            let (units, (denial, at)) = (ahead.fold(plan.cost, u64::saturating_add), &queue.denial);
            let wait = forecast::time_for(units.saturating_sub(queue.returned), denial)
                .saturating_sub(at.elapsed());
            arrival.patience(plan, false).is_some_and(|patience| wait <= patience)
        };
        let has_room = |queue: &Queue| queue.seats.len() < MOST_FOR_A_SUBJECT && is_in_time(queue);
        if queues.seats >= MOST_IN_ALL || !queues.queues.get(&counter).is_none_or(has_room) {
            return None;
        }
        let new = || Queue {
            seats: BTreeMap::new(),
            denial: (denial.clone(), Instant::now()),
            returned: 0,
        };
        let (queue, wake) =
            (queues.queues.entry(counter.clone()).or_insert_with(new), Arc::<Notify>::default());
        queue.seats.insert(arrival.number, (plan.cost, wake.clone()));
        queues.seats += 1;
        let _in_gauge = plan.compiled().meters().waiting.raise();
        Some(Seat { room: self, counter, denial: denial.clone(), arrival, wake, _in_gauge })
    }
}

impl Queue {
    fn is_first(&self, arrival: Arrival) -> bool {
        self.seats.first_key_value().is_none_or(|(first, _)| *first == arrival.number)
    }

    /// As of now, so that its wait is not too long by the time that has passed.
    fn last_denial(&self) -> RuleDecision {
        let (mut denial, age) = (self.denial.0.clone(), self.denial.1.elapsed());
        if let StoreAnswer::Counted { now, .. } = &mut denial.answer {
            *now = Timestamp::from_micros(now.as_micros().saturating_add(age.as_micros() as u64));
        }
        denial
    }
}

impl Seat<'_> {
    /// A plan under the rule that is waited for.
    pub(super) fn plan(&self) -> &RulePlan {
        &self.denial.plan
    }

    pub(super) fn is_first(&self) -> bool {
        self.room.0.lock().queues.get(&self.counter).is_none_or(|it| it.is_first(self.arrival))
    }

    pub(super) async fn until_first(&self) {
        while !self.is_first() {
            self.wake.notified().await;
        }
    }

    /// Sleeps for so long, or until units have come back.
    pub(super) async fn pause(&self, most: Duration) {
        let _ = timeout(most, self.wake.notified()).await;
    }

    pub(super) fn last_denial(&self) -> RuleDecision {
        let queues = self.room.0.lock();
        queues.queues.get(&self.counter).map_or_else(|| self.denial.clone(), Queue::last_denial)
    }

    pub(super) fn measure_wait(&self) {
        self.plan().compiled().meters().waited.observe(self.arrival.at.elapsed().as_secs_f64());
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut queues = self.room.0.lock();
        queues.seats -= 1;
        let Some(queue) = queues.queues.get_mut(&self.counter) else { return };
        queue.seats.remove(&self.arrival.number);
        match queue.seats.first_key_value() {
            Some((_, (_, first))) => first.notify_one(),
            None => _ = queues.queues.remove(&self.counter),
        }
    }
}
