//! A batch as the script reads it. The layout is described in `lua/start.lua`.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use smallvec::SmallVec;
use tower_weir_core::{Algorithm, Clock, Limit, Period, SystemClock, Timestamp};

use crate::calendar::boundaries;
use crate::claim::{Holding, Source};
use crate::request::{Part, Plan, Request, action_code, algorithm_code};

const SECOND: f64 = 1e6;
const MONTH: f64 = 30.0 * 86_400.0 * SECOND;
/// It comes after every counter.
const BLANK_LIMIT: [f64; 5] = [(1_u64 << 32) as f64 * ID, 0.0, 0.0, 0.0, 0.0];

const HEADER_SIZE: usize = 33;
/// The most that seven bytes hold.
const FOR_EVER: u64 = (1 << 56) - 1;

// As in `lua/constants.lua`.
const RENEW: u8 = 9;
const WITH_PLACES: u8 = 16;
const ID: f64 = 65_536.0;
const NO_CALENDAR: u32 = 0;
const UTC_CALENDAR: u32 = 1;

/// The times that the script is told.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    /// On the server's clock. A call that arrives later does nothing.
    pub(crate) not_after: Option<Timestamp>,
    /// A test's stand-in for the server's clock.
    pub(crate) now: Option<Timestamp>,
}

/// What an entry says of a plan that the batch already holds.
#[derive(Clone, Copy)]
pub(crate) struct Written {
    start: u32,
    end: u32,
    cost: u64,
}

pub(crate) struct Wire {
    times: Times,
    /// The times for which every local calendar here is good.
    covered: Range<u64>,
    meets_places: bool,
    /// The header, the plans and the claims.
    front: Vec<u8>,
    operations: Vec<u8>,
}

impl Wire {
    pub(crate) fn new(times: Times, operations: usize) -> Self {
        let mut front = Vec::with_capacity(256 + operations * 21);
        front.resize(HEADER_SIZE, 0);
        Self {
            times,
            covered: 0..FOR_EVER,
            meets_places: false,
            front,
            operations: Vec::with_capacity(operations * 21),
        }
    }

    /// Of the next byte, as Lua counts.
    fn position(&self) -> u32 {
        self.front.len() as u32 + 1
    }

    pub(crate) fn plan(&mut self, plan: &Plan) -> Written {
        let rates = plan.limits.iter().filter(|limit| !limit.is_in_flight());
        let mut limits: SmallVec<[_; 4]> =
            rates.map(|limit| (limit, self.calendar(plan, limit))).collect();
        limits.sort_unstable_by_key(|(limit, _)| id(limit));

        let start = self.position();
        for (limit, calendar) in limits {
            self.limit(fields(limit, plan.near_limit), calendar);
        }
        let end = self.position();
        self.limit(BLANK_LIMIT, NO_CALENDAR);

        let wire = &mut self.front;
        wire.put_u8(plan.shadow.into());
        wire.put_uint_le(plan.charged_at.map_or(0, Timestamp::as_micros), 7);
        wire.put_uint_le(plan.patience.map_or(0, |time| time.as_micros() as u64 + 1), 7);
        wire.put_u32_le(plan.ban.map_or(0, |ban| ban.after()));
        wire.put_u32_le(plan.ban.map_or(0, |ban| seconds(ban.within())));
        wire.put_u32_le(plan.ban.map_or(0, |ban| seconds(ban.length())));
        Written { start, end, cost: plan.cost }
    }

    fn limit(&mut self, fields: [f64; 5], calendar: u32) {
        fields.into_iter().for_each(|field| self.front.put_f64_le(field));
        self.front.put_u32_le(calendar);
    }

    /// What ends the limit's windows. The boundaries of a local calendar are written here.
    fn calendar(&mut self, plan: &Plan, limit: &Limit) -> u32 {
        if !plan.is_local(limit) {
            let is_calendar = limit.algorithm() == Algorithm::Calendar;
            return if is_calendar { UTC_CALENDAR } else { NO_CALENDAR };
        }
        let around = self.times.now.or(self.times.not_after).unwrap_or_else(|| SystemClock.now());
        let known = boundaries(plan.entry(std::slice::from_ref(limit)), limit.period(), around);
        let (position, until) =
            (self.position(), known.ends.last().map_or(0, |end| end.as_micros()));
        self.covered = self.covered.start.max(known.from.as_micros())..self.covered.end.min(until);
        known.ends.iter().for_each(|end| self.front.put_uint_le(end.as_micros(), 7));
        position
    }

    /// Starts an operation. Its entries must follow, and then a claim for each if it meets places.
    pub(crate) fn operation(&mut self, request: &Request, times: usize, meets_places: bool) {
        self.meets_places |= meets_places;
        self.operations.put_u16_le(times as u16);
        self.operations.put_u8(match meets_places {
            false => action_code(request.action),
            true if request.is_renewal() => WITH_PLACES + RENEW,
            true => WITH_PLACES + action_code(request.action),
        });
        self.operations.put_u16_le(request.parts.len() as u16);
    }

    pub(crate) fn entry(&mut self, key: Option<usize>, plan: Written) {
        self.operations.put_u16_le(key.map_or(0, |key| key as u16 + 1));
        self.operations.put_u32_le(plan.start);
        self.operations.put_u32_le(plan.end);
        self.operations.put_uint_le(plan.cost, 6);
    }

    pub(crate) fn claim(&mut self, key: Option<usize>, part: &Part) {
        self.operations.put_u16_le(key.map_or(0, |key| key as u16 + 1));
        let Some(claim) = &part.claim else { return self.operations.put_u32_le(0) };
        self.operations.put_u32_le(self.position());
        let allowed =
            part.plan.limits.iter().filter(|limit| limit.is_in_flight()).map(Limit::amount);
        let (holder, serial, floor, listed, places) = match &claim.holding {
            Holding::Nothing => (0, 0, 0, 0, &[][..]),
            Holding::One(one) => (one.holder, one.serial, one.floor, 0, &[][..]),
            Holding::All(all) => (all.holder, all.newest, 0, all.count, &all.places[..]),
        };
        self.front.put_uint_le(allowed.min().map_or(0, |allowed| allowed + 1), 6);
        self.front
            .put_uint_le(if let Source::Counted(count) = claim.source { count } else { 0 }, 6);
        self.front.put_u64_le(holder);
        self.front.put_uint_le(serial, 6);
        self.front.put_uint_le(floor, 6);
        self.front.put_u32_le(listed);
        self.front.put_slice(places);
    }

    pub(crate) fn finish(mut self) -> Bytes {
        let (first_operation, mut header) = (self.position(), &mut self.front[..HEADER_SIZE]);
        header.put_uint_le(self.times.not_after.map_or(0, Timestamp::as_micros), 7);
        header.put_uint_le(self.times.now.map_or(0, Timestamp::as_micros), 7);
        header.put_uint_le(self.covered.start, 7);
        header.put_uint_le(self.covered.end, 7);
        header.put_u8(self.meets_places.into());
        header.put_u32_le(first_operation);
        self.front.extend_from_slice(&self.operations);
        self.front.into()
    }
}

/// What the script needs of a limit, worked out here so that Redis need not.
fn fields(limit: &Limit, near_limit: u8) -> [f64; 5] {
    let (id, capacity) = (f64::from(id(limit)), limit.capacity() as f64);
    let margin = (limit.capacity() * u64::from(near_limit)).div_ceil(100);
    [
        id * ID + f64::from(algorithm_code(limit.algorithm())),
        if limit.period() == Period::MONTH { MONTH } else { id * SECOND },
        if limit.amount() == 0 { -1.0 } else { capacity },
        if margin == 0 { f64::MAX } else { capacity - margin as f64 },
        limit.amount() as f64,
    ]
}

fn seconds(period: Period) -> u32 {
    period.duration().as_secs() as u32
}

/// The name of a limit's counter in stored state.
fn id(limit: &Limit) -> u32 {
    if limit.period() == Period::MONTH { 0 } else { seconds(limit.period()) }
}
