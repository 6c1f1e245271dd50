//! A batch as the script reads it. The layout is described in `lua/start.lua`.

use bytes::{BufMut, Bytes};
use tower_weir_core::{Algorithm, Clock, Limit, Period, SystemClock, Timestamp};

use crate::calendar::boundaries;
use crate::claim::{Holding, Source};
use crate::request::{Part, Plan, Request, action_code, algorithm_code};

const SECOND: f64 = 1e6;
const DAY: u32 = 86_400;

/// Where in the header the first operation's position goes.
const FIRST_OPERATION: usize = 16;

/// As in `lua/lease.lua`.
const RENEW: u8 = 8;
const WITH_PLACES: u8 = 16;

/// The times that the script is told.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    /// On the server's clock. A call that arrives later does nothing.
    pub(crate) not_after: Option<Timestamp>,
    /// A test's stand-in for the server's clock.
    pub(crate) now: Option<Timestamp>,
}

pub(crate) struct Wire {
    times: Times,
    /// The header, the plans and the claims.
    front: Vec<u8>,
    operations: Vec<u8>,
}

impl Wire {
    pub(crate) fn new(times: Times, lone_charges: u16, operations: usize) -> Self {
        let mut front = Vec::with_capacity(256 + operations * 11);
        front.put_uint_le(times.not_after.map_or(0, Timestamp::as_micros), 7);
        front.put_uint_le(times.now.map_or(0, Timestamp::as_micros), 7);
        front.put_u16_le(lone_charges);
        front.put_u32_le(0);
        Self { times, front, operations: Vec::with_capacity(operations * 11) }
    }

    /// Returns the plan's position.
    pub(crate) fn plan(&mut self, plan: &Plan) -> u32 {
        plan.put(&mut self.front, self.times)
    }

    /// Starts an operation, whose entries must follow, each with a claim if it meets places.
    pub(crate) fn operation(&mut self, request: &Request, times: usize, meets_places: bool) {
        let (action, entries) = (action_code(request.action), request.parts.len() as u16);
        let (action, entries) = match meets_places {
            false => (action, entries),
            true if request.is_renewal() => (WITH_PLACES + RENEW, entries * 2),
            true => (WITH_PLACES + action, entries * 2),
        };
        self.operations.extend((times as u16).to_le_bytes());
        self.operations.push(action);
        self.operations.extend(entries.to_le_bytes());
    }

    pub(crate) fn entry(&mut self, key: usize, plan: u32) {
        self.operations.extend((key as u16 + 1).to_le_bytes());
        self.operations.extend(plan.to_le_bytes());
    }

    pub(crate) fn claim(&mut self, key: Option<usize>, part: &Part) {
        self.operations.put_u16_le(key.map_or(0, |key| key as u16 + 1));
        let Some(claim) = &part.claim else { return self.operations.put_u32_le(0) };
        self.operations.put_u32_le(self.front.len() as u32 + 1);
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
        let position = self.front.len() as u32 + 1;
        self.front[FIRST_OPERATION..][..4].copy_from_slice(&position.to_le_bytes());
        self.front.extend_from_slice(&self.operations);
        self.front.into()
    }
}

impl Plan {
    /// Appends the plan, and returns its position as Lua counts.
    fn put(&self, wire: &mut Vec<u8>, times: Times) -> u32 {
        let rates = self.limits.iter().filter(|limit| !limit.is_in_flight());
        let has_extras = self.patience.is_some() || rates.clone().any(|limit| self.is_local(limit));
        let position = wire.len() as u32 + 1;
        self.short_form().unwrap_or_default().into_iter().for_each(|field| wire.put_f64_le(field));
        wire.put_uint_le(self.cost, 6);
        wire.put_u8(u8::from(self.shadow) | u8::from(has_extras) << 1);
        wire.put_u8(self.near_limit);
        wire.put_uint_le(self.charged_at.map_or(0, Timestamp::as_micros), 7);
        wire.put_u32_le(self.ban.map_or(0, |ban| ban.after()));
        wire.put_u32_le(self.ban.map_or(0, |ban| seconds(ban.within())));
        wire.put_u32_le(self.ban.map_or(0, |ban| seconds(ban.length())));
        wire.put_u16_le(rates.clone().count() as u16);
        for limit in rates.clone() {
            wire.put_u8(algorithm_code(limit.algorithm()));
            wire.put_u32_le(id(limit));
            wire.put_uint_le(limit.amount(), 6);
            wire.put_uint_le(limit.capacity(), 6);
        }
        if has_extras {
            wire.put_uint_le(self.patience.map_or(0, |time| time.as_micros() as u64 + 1), 7);
            rates.for_each(|limit| self.put_calendar(limit, wire, times));
        }
        position
    }

    fn put_calendar(&self, limit: &Limit, wire: &mut Vec<u8>, times: Times) {
        if !self.is_local(limit) {
            return wire.put_u8(0);
        }
        let around = times.now.or(times.not_after).unwrap_or_else(|| SystemClock.now());
        let known = boundaries(self.entry(std::slice::from_ref(limit)), limit.period(), around);
        wire.put_u8(known.ends.len() as u8);
        for time in [known.from].into_iter().chain(known.ends) {
            wire.put_uint_le(time.as_micros(), 7);
        }
    }

    /// What `lua/windows.lua` needs, worked out here so that Redis need not.
    fn short_form(&self) -> Option<[f64; 13]> {
        let mut limits = self.has_short_form().then(|| self.limits.clone())?;
        limits.sort_unstable_by_key(id);
        let mut fields = [0.0; 13];
        // A denial under a shadow or a ban takes more than saying no.
        fields[0] =
            if self.shadow || self.ban.is_some() { -(self.cost as f64) } else { self.cost as f64 };
        for (limit, fields) in limits.iter().zip(fields[1..].as_chunks_mut().0) {
            let (id, capacity) = (id(limit), limit.capacity());
            let lead = match limit.algorithm() {
                // Weeks start on Monday; the epoch was a Thursday.
                Algorithm::Calendar if id.is_multiple_of(7 * DAY) => f64::from(3 * DAY) * SECOND,
                Algorithm::Calendar => 0.0,
                _ => -1.0,
            };
            *fields = [
                (u64::from(id) << 16 | 1) as f64,
                f64::from(if id == 0 { 31 * DAY } else { id }) * SECOND,
                if self.is_local(limit) { 0.0 } else { f64::from(id) * SECOND },
                lead,
                (capacity - (capacity * u64::from(self.near_limit)).div_ceil(100)) as f64,
                capacity as f64,
            ];
        }
        Some(fields)
    }
}

fn seconds(period: Period) -> u32 {
    period.duration().as_secs() as u32
}

/// The name of a limit's counter in stored state.
fn id(limit: &Limit) -> u32 {
    if limit.period() == Period::MONTH { 0 } else { seconds(limit.period()) }
}
