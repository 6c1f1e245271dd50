//! An operation, as a pure function of the states and the time.

use std::num::NonZeroU64;

use super::counter::{Counter, Level, window_end};
use super::{BAN, PLACES, STRIKES, State};
use crate::{Action, Algorithm, Ban, Entry, Limit, Operation, Outcome, Timestamp, Usage, Verdict};

impl Operation<'_> {
    /// Carries the operation out on `states`, which holds one state for each entry, in order.
    ///
    /// This defines what every store must do. Save each state whose verdict
    /// [has changed](Verdict::has_changed) it, until it [expires](State::expires_at).
    ///
    /// # Panics
    ///
    /// If there are more or fewer states than entries.
    pub fn apply_to(&self, states: &mut [State], now: Timestamp) -> Outcome {
        let entries = self.entries();
        assert_eq!(states.len(), entries.len(), "give one state for each entry");
        let mut outcome = Outcome::with_capacity(now, entries.len());
        for (entry, state) in entries.iter().zip(&mut *states) {
            outcome.verdicts.push(state.judge(entry, now.0));
        }
        let is_admitted = outcome.is_admitted();
        for ((entry, state), verdict) in entries.iter().zip(states).zip(&mut outcome.verdicts) {
            state.commit(self.action(), is_admitted, entry, verdict);
        }
        outcome
    }
}

impl State {
    /// Says whether the entry's cost fits, charging nothing.
    #[inline]
    pub(crate) fn judge(&mut self, entry: &Entry<'_>, now: u64) -> Verdict {
        let changed = self.follow_clock(now);
        let now = now.max(self.stamp);
        let banned_until = entry.ban().and_then(|ban| self.banned_until(&ban, now));
        let mut verdict = Verdict::new(now, entry.is_shadow(), banned_until, changed);
        for limit in entry.limits() {
            let usage = self.usage(limit, entry, now);
            verdict.fits &= usage.fits;
            verdict.usages.push(usage);
        }
        verdict
    }

    /// Carries the action out, once every entry of its operation has been [judged](Self::judge).
    #[inline]
    pub(crate) fn commit(
        &mut self,
        action: Action,
        is_admitted: bool,
        entry: &Entry<'_>,
        verdict: &mut Verdict,
    ) {
        match action {
            Action::Charge if !verdict.fits => self.strike(entry, verdict),
            Action::Charge if !is_admitted => {}
            Action::Charge | Action::Record => {
                self.charge(entry, verdict);
                if entry.place().is_some() && action == Action::Charge {
                    self.take_place(entry, verdict);
                }
            }
            Action::Peek => {}
            Action::Refund => self.refund(entry, verdict),
            Action::Clear => self.clear(entry, verdict, |id| id == BAN || id == PLACES),
            Action::Reset => self.clear(entry, verdict, |_| false),
            Action::Release => {
                verdict.changed |= self.free_place(entry);
                self.judge_again(entry, verdict);
            }
        }
    }

    /// Whether [`commit`](Self::commit) would put something in an empty state.
    pub(crate) fn will_open(
        action: Action,
        is_admitted: bool,
        entry: &Entry<'_>,
        verdict: &Verdict,
    ) -> bool {
        let counts = || entry.cost() > 0 && entry.limits().iter().any(counts_units);
        match action {
            Action::Charge if !verdict.fits => entry.ban().is_some(),
            Action::Charge => is_admitted && (counts() || entry.place_to_take().is_some()),
            Action::Record => counts(),
            Action::Peek | Action::Refund | Action::Clear | Action::Reset | Action::Release => {
                false
            }
        }
    }

    #[inline]
    fn usage(&self, limit: &Limit, entry: &Entry<'_>, now: u64) -> Usage {
        if limit.is_in_flight() {
            return self.usage_of_places(limit, now);
        }
        let (counter, cost) = (self.get(limit.period().id()), entry.cost());
        let used = counter.map_or(0, |counter| counter.used(limit, now));
        let room = limit.capacity().checked_sub(cost).filter(|_| limit.amount() > 0);
        let fits = room.is_some_and(|room| used <= room);
        let resets_at = match counter.filter(|_| used > 0) {
            Some(counter) => counter.falls_to(limit, room.filter(|_| !fits).unwrap_or(0)),
            None if matches!(limit.algorithm(), Algorithm::Fixed | Algorithm::Calendar) => {
                window_end(limit, entry.calendar(), now)
            }
            None => now,
        };
        Usage { used, resets_at, next_fits_at: None, fits, possible: room.is_some(), near: false }
    }

    /// A ban that the policy has since shortened ends early.
    fn banned_until(&self, ban: &Ban, now: u64) -> Option<u64> {
        let counter = self.get(BAN)?;
        Some(counter.expires_at().min(counter.opened + ban.length().micros()))
            .filter(|ends| now < *ends)
    }

    #[inline]
    fn charge(&mut self, entry: &Entry<'_>, verdict: &mut Verdict) {
        let (now, cost) = (verdict.at, entry.cost());
        for (limit, usage) in entry.limits().iter().zip(&mut verdict.usages) {
            if cost == 0 || !counts_units(limit) {
                continue;
            }
            let id = limit.period().id();
            if usage.used == 0 {
                self.open(limit, entry.calendar(), now, cost);
            }
            let Some(counter) = self.get_mut(id) else { continue };
            if usage.used > 0 {
                counter.add(limit, entry.calendar(), now, cost);
            }
            usage.used = counter.used(limit, now);
            usage.resets_at = counter.falls_to(limit, 0);
            let room = limit.capacity().saturating_sub(cost);
            if usage.used > room {
                usage.next_fits_at = NonZeroU64::new(counter.falls_to(limit, room));
            }
            let left = limit.capacity().saturating_sub(usage.used);
            usage.near = !counter.warned && entry.is_near(limit, left);
            counter.warned |= usage.near;
            (self.stamp, verdict.changed) = (now, true);
        }
        verdict.charged = true;
    }

    /// Counts a denial towards a ban. Denials during a ban do not lengthen it.
    fn strike(&mut self, entry: &Entry<'_>, verdict: &mut Verdict) {
        let (Some(ban), None) = (entry.ban(), verdict.banned_until) else { return };
        if will_be_waited_out(entry, verdict) {
            return;
        }
        let now = verdict.at;
        let (ends, strikes) = match self.get(STRIKES).map(|counter| &counter.level) {
            Some(&Level::Window { ends, used }) if now < ends => (ends, used + 1),
            _ => (now + ban.within().micros(), 1),
        };
        if strikes < ban.after().into() {
            self.put(Counter::window(STRIKES, now, ends, strikes), now);
        } else {
            let ends = now + ban.length().micros();
            self.remove(STRIKES);
            self.put(Counter::window(BAN, now, ends, 1), now);
            verdict.banned_until = Some(ends);
        }
        (self.stamp, verdict.changed) = (now, true);
    }

    fn refund(&mut self, entry: &Entry<'_>, verdict: &mut Verdict) {
        let now = verdict.at;
        for (limit, usage) in entry.limits().iter().zip(&verdict.usages) {
            let id = limit.period().id();
            let is_in_use = usage.used > 0 && !limit.is_in_flight();
            let Some(counter) = self.get_mut(id).filter(|_| is_in_use) else { continue };
            counter.refund(limit, now, entry.cost(), entry.charged_at().map(|at| at.0));
            if counter.used(limit, now) == 0 {
                self.remove(id);
            }
            (self.stamp, verdict.changed) = (now, true);
        }
        self.judge_again(entry, verdict);
    }

    fn clear(&mut self, entry: &Entry<'_>, verdict: &mut Verdict, keep: fn(u32) -> bool) {
        verdict.changed |= !self.is_empty();
        self.counters.retain(|counter| keep(counter.id));
        self.judge_again(entry, verdict);
    }

    fn judge_again(&mut self, entry: &Entry<'_>, verdict: &mut Verdict) {
        *verdict = Verdict { changed: verdict.changed, ..self.judge(entry, verdict.at) };
        if self.expires_at().is_none() {
            self.stamp = 0;
        }
    }
}

#[inline]
fn counts_units(limit: &Limit) -> bool {
    limit.amount() > 0 && !limit.is_in_flight()
}

fn will_be_waited_out(entry: &Entry<'_>, verdict: &Verdict) -> bool {
    let Some(patience) = entry.patience() else { return false };
    entry.limits().iter().zip(&verdict.usages).all(|(limit, usage)| {
        let is_soon = |at: Timestamp| limit.is_in_flight() || at.since(verdict.time()) <= patience;
        usage.fits || usage.retry_at().is_some_and(is_soon)
    })
}
