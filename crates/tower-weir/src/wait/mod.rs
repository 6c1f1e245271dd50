//! Asking the store again and again, for rules with `max_wait`.
//!
//! It takes a plan and gives what [`ask`] would, once the attempt has been admitted or cannot be
//! within its time. Attempts that one counter has denied stand in a queue (`room`), and only the
//! first of them asks the store. Whether one more can still be served in time is worked out from
//! the last denial (`forecast`). An override or a block starts the wait afresh (`revision`).

mod forecast;
mod revision;
mod room;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use revision::{Replan, unless_revised};
use room::Seat;
pub(crate) use room::WaitingRoom;
use tokio::time::{Instant, timeout_at};
use tower_weir_core::{Action, Operation, StoreError, Timestamp};

use crate::ask::{self, Unanswered};
use crate::decision::{RuleDecision, RuleDecisions, StoreAnswer};
use crate::plan::{Plan, RulePlan};
use crate::store::GuardedStore;

/// Nothing says when a place in flight will be free, so it is asked for: at first this often, and
/// then at a quarter of the time waited, up to the longest pause.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// A low true cost, a refund or a reset can make room long before a window ends.
const LONGEST_PAUSE_IF_UNITS_RETURN: Duration = Duration::from_millis(250);
/// So can an operator's reset, under any rule. Until the queue knows, it turns newcomers away.
const LONGEST_PAUSE_OTHERWISE: Duration = Duration::from_secs(1);

/// When an attempt came, and its place in the order of all that did.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    number: u64,
    at: Instant,
}

impl Arrival {
    pub(crate) fn now() -> Self {
        static ARRIVALS: AtomicU64 = AtomicU64::new(0);
        Self { number: ARRIVALS.fetch_add(1, Ordering::Relaxed), at: Instant::now() }
    }

    /// How much longer the attempt may wait under this rule. One that is waiting already gets a
    /// tenth more, since every turn before its own comes a little late.
    fn patience(self, rule: &RulePlan, is_seated: bool) -> Option<Duration> {
        let most = rule.rule().max_wait?;
        let most = if is_seated { most + most / 10 } else { most };
        most.checked_sub(self.at.elapsed()).filter(|left| !left.is_zero())
    }
}

/// The rules' decisions at the attempt's last try, and the store's error if that failed.
pub(crate) async fn take_turn(
    room: &WaitingRoom,
    store: &GuardedStore,
    mut plan: Plan,
    arrival: Arrival,
    mut replan: impl FnMut() -> Option<Plan> + Send,
) -> (RuleDecisions, Option<StoreError>) {
    loop {
        match take_turn_under(room, store, &plan, arrival, &mut replan).await {
            Ok(decided) => return decided,
            Err(revised) => plan = revised,
        }
    }
}

/// The error is the plan that has taken the place of this one.
async fn take_turn_under(
    room: &WaitingRoom,
    store: &GuardedStore,
    plan: &Plan,
    arrival: Arrival,
    replan: &mut Replan<'_>,
) -> Result<(RuleDecisions, Option<StoreError>), Plan> {
    let mut seat = match room.join_any_queue(plan, arrival) {
        Ok(seat) => seat,
        Err(denial) => return Ok(turn_away(plan, &denial).await),
    };
    // An attempt that another rule or a ban will refuse has no reason to wait.
    if seat.as_ref().is_some_and(|seat| plan.len() > 1 || seat.plan().rule().ban.is_some()) {
        let (rules, _) = try_once(store, plan, Action::Peek, arrival, false).await;
        if rules.iter().any(|rule| rule.refuses() && pause(rule, arrival, false).is_none()) {
            seat = None;
        }
    }
    loop {
        if let Some(seat) = &seat {
            let deadline = Instant::now() + arrival.patience(seat.plan(), true).unwrap_or_default();
            let in_line = timeout_at(deadline, seat.until_first());
            if unless_revised(plan, replan, in_line).await?.is_err() {
                return Ok(turn_away(plan, &seat.last_denial()).await);
            }
        }
        let (rules, error) = try_once(store, plan, Action::Charge, arrival, seat.is_some()).await;
        let Some((denial, pause)) = longest_pause(&rules, arrival, seat.is_some()) else {
            seat.inspect(Seat::measure_wait);
            return Ok((rules, error));
        };
        // The shared store may have charged one rule before a local counter denied another.
        crate::settle::abandon(&rules).await;
        seat = room.sit(seat, denial, arrival);
        match &seat {
            Some(seat) if seat.is_first() => {
                unless_revised(plan, replan, seat.pause(pause)).await?
            }
            Some(_) => {}
            None => return Ok(turn_away(plan, denial).await),
        }
    }
}

async fn try_once(
    store: &GuardedStore,
    plan: &Plan,
    action: Action,
    arrival: Arrival,
    is_seated: bool,
) -> (RuleDecisions, Option<StoreError>) {
    let again = |rule: &RulePlan| rule.for_another_try(arrival.patience(rule, is_seated));
    let plan: Plan = plan.iter().map(again).collect();
    let timeout = plan.first().map_or(Duration::ZERO, |rule| rule.compiled().store_timeout);
    let (mut reply, now) = (ask::send(store, &plan, action, timeout), Instant::now());
    let plan = Unanswered(plan);
    let answer = match reply.take_ready() {
        Some(answer) => answer,
        None => GuardedStore::wait(reply, now, now + timeout).await,
    };
    (ask::receive(store, &plan.answered(), action, &answer), answer.err())
}

/// The rule to wait for, and how long. `None` if none refuses, or one cannot be waited for.
fn longest_pause(
    rules: &[RuleDecision],
    arrival: Arrival,
    is_seated: bool,
) -> Option<(&RuleDecision, Duration)> {
    let refusing = rules.iter().filter(|rule| rule.refuses());
    let pauses: Option<Vec<_>> =
        refusing.map(|rule| Some((rule, pause(rule, arrival, is_seated)?))).collect();
    pauses?.into_iter().max_by_key(|(_, pause)| *pause)
}

/// How long until it is worth asking this rule again, if that is within the attempt's time.
fn pause(rule: &RuleDecision, arrival: Arrival, is_seated: bool) -> Option<Duration> {
    let patience = arrival.patience(&rule.plan, is_seated)?;
    let mut longest = None;
    for limit in rule.limits().filter(|limit| limit.is_denied()) {
        let pause = match limit.limit().is_in_flight() {
            _ if limit.is_banned() || limit.is_hopeless() => return None,
            true => (arrival.at.elapsed() / 4)
                .clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
                .min(arrival.patience(&rule.plan, false)?),
            false => limit.reset_after().max(Duration::from_millis(1)),
        };
        longest = longest.max(Some(pause));
    }
    let pause = longest.filter(|pause| *pause <= patience)?;
    let units_return = rule.rule().is_estimated || rule.plan.compiled().settles;
    Some(pause.min(if units_return {
        LONGEST_PAUSE_IF_UNITS_RETURN
    } else {
        LONGEST_PAUSE_OTHERWISE
    }))
}

/// Refuses an attempt that the queue has no time or room for, with the denial that the queue waits
/// on. It must not be charged: it might take the unit that has just come free for the first in line.
async fn turn_away(plan: &Plan, denial: &RuleDecision) -> (RuleDecisions, Option<StoreError>) {
    let is_denied = |rule: &RulePlan| rule.compiled().is_same(denial.plan.compiled());
    let mut denied = denial.answer.clone();
    if let Some(rule) = plan.iter().find(|rule| is_denied(rule) && rule.rule().ban.is_some())
        && let Some((ban_ends, struck_at)) = strike(rule, denial.is_local()).await
        && let StoreAnswer::Counted { verdict, now, .. } = &mut denied
    {
        (*verdict, *now) = (verdict.clone().with_ban(ban_ends), struck_at);
    }
    let decide = |rule: &RulePlan| {
        let answer = if is_denied(rule) { denied.clone() } else { StoreAnswer::NotAsked };
        RuleDecision::new(rule.clone(), answer)
    };
    (plan.iter().map(decide).collect(), None)
}

/// Counts a denial towards the rule's ban, by a charge that can never fit. Returns the end of
/// the ban, if there now is one, and the store's time.
async fn strike(plan: &RulePlan, is_local: bool) -> Option<(Timestamp, Timestamp)> {
    if plan.tier.limits.iter().all(|limit| limit.is_in_flight()) {
        return None;
    }
    let (rule, entries) = (plan.compiled(), [plan.entry().with_cost(u64::MAX).with_place(None)]);
    let operation = Operation::new(Action::Charge, &entries).with_timeout(rule.store_timeout);
    let reply = rule.store.of_kind(is_local).apply(&operation);
    let outcome = tokio::time::timeout(rule.store_timeout, reply).await.ok()?.ok()?;
    Some((outcome.verdicts().first()?.banned_until()?, outcome.now()))
}
