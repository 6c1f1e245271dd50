//! Many requests as one script call, and its reply as their outcomes.

use bytes::{Buf, Bytes};
use foldhash::{HashMap, HashMapExt};
use tower_weir_core::{Outcome, Timestamp};

use crate::claim::Source;
use crate::failure::Failure;
use crate::frame::{self, Frame};
use crate::replay::{read_state, replay, replay_with_places};
use crate::request::{Part, Plan, Request};
use crate::wire::{Times, Wire, Written};

pub(crate) struct Batch<'a> {
    requests: Vec<&'a Request>,
    pub(crate) keys: Vec<&'a [u8]>,
    /// For each part of each request in turn, where its key is in `keys`.
    key_of_part: Vec<usize>,
    /// The same for the claims that have a key, renewals apart.
    key_of_claim: Vec<usize>,
    pub(crate) arguments: [Bytes; 1],
    times: Times,
}

/// What the script answered.
pub(crate) struct Answer {
    pub(crate) server_time: Timestamp,
    /// `None` if the call came too late.
    pub(crate) outcomes: Option<Vec<Result<Outcome, Failure>>>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(requests: Vec<&'a Request>, times: Times) -> Self {
        match requests.split_first() {
            Some((first, rest))
                if first.parts.len() == 1
                    && !first.meets_places()
                    && rest.iter().all(|next| next == first) =>
            {
                Self::lone(requests, times)
            }
            _ => Self::mixed(requests, times),
        }
    }

    /// Like requests with one key, as most calls on a Cluster are. They need no maps.
    fn lone(requests: Vec<&'a Request>, times: Times) -> Self {
        let (first, count) = (requests[0], requests.len());
        let mut wire = Wire::new(times, 1);
        let plan = wire.plan(&first.parts[0].plan);
        wire.operation(first, count, false);
        wire.entry(Some(0), plan);
        Self {
            keys: vec![&first.parts[0].key],
            key_of_part: vec![0; count],
            key_of_claim: Vec::new(),
            arguments: [wire.finish()],
            requests,
            times,
        }
    }

    fn mixed(requests: Vec<&'a Request>, times: Times) -> Self {
        let mut keys = Vec::with_capacity(requests.len());
        let mut key_of_part = Vec::with_capacity(requests.len());
        let mut known_keys: HashMap<&[u8], usize> = HashMap::with_capacity(requests.len());
        let mut known_plans: HashMap<&Plan, Written> = HashMap::new();
        let mut wire = Wire::new(times, requests.len());
        let mut last_plan: Option<(&Plan, Written)> = None;
        let mut key_of_claim = Vec::new();
        let mut position_of = |key: &'a [u8]| {
            *known_keys.entry(key).or_insert_with(|| {
                keys.push(key);
                keys.len() - 1
            })
        };
        for run in requests.chunk_by(|a, b| a == b && !a.meets_places()) {
            let (request, meets_places) = (run[0], run[0].meets_places());
            wire.operation(request, run.len(), meets_places);
            for part in &request.parts {
                let key = position_of(&part.key);
                let plan = match last_plan {
                    Some((plan, written)) if *plan == part.plan => written,
                    _ => *known_plans.entry(&part.plan).or_insert_with(|| wire.plan(&part.plan)),
                };
                last_plan = Some((&part.plan, plan));
                key_of_part.push(key);
                // A call that can have only one key has no counters.
                let has_counters =
                    part.claim.as_ref().and_then(|claim| claim.key()) != Some(&part.key);
                wire.entry(has_counters.then_some(key), plan);
            }
            for part in request.parts.iter().filter(|_| meets_places) {
                let key = part.claim.as_ref().and_then(|claim| claim.key()).map(&mut position_of);
                key_of_claim.extend(key.filter(|_| !request.is_renewal()));
                wire.claim(key, part);
            }
            let own = key_of_part.len() - request.parts.len()..key_of_part.len();
            run[1..].iter().for_each(|_| key_of_part.extend_from_within(own.clone()));
        }
        Self { requests, keys, key_of_part, key_of_claim, arguments: [wire.finish()], times }
    }

    /// A call that changes nothing, but fails for whatever reason a real one on `key` would.
    pub(crate) fn probe(key: Option<&'a [u8]>) -> Self {
        Self { keys: key.into_iter().collect(), ..Self::new(Vec::new(), Times::default()) }
    }

    pub(crate) fn read(&self, reply: &Frame) -> Result<Answer, Failure> {
        self.try_read(reply).ok_or_else(Failure::unexpected_reply)
    }

    fn try_read(&self, reply: &Frame) -> Option<Answer> {
        let mut place_reports = Vec::new();
        let (server_time, mut states, denied) = if let Some([time]) = frame::items(reply) {
            let server_time = Timestamp::from_micros(frame::number(time)?);
            return Some(Answer { server_time, outcomes: None });
        } else if let Some(short) = frame::bytes(reply) {
            let (mut time, found) = short.split_at_checked(7)?;
            let state = read_state(Some(found).filter(|found| !found.is_empty()));
            (time.get_uint_le(7), vec![state], &[][..])
        } else {
            let (found, rest) = frame::items(reply)?.split_at_checked(self.keys.len())?;
            let (time, denied) = rest.split_first()?;
            place_reports = self.place_reports(found)?;
            (frame::number(time)?, found.iter().map(frame::bytes).map(read_state).collect(), denied)
        };
        let server_time = Timestamp::from_micros(server_time);
        let mut denied = denied.iter().map(frame::number).peekable();
        if states.len() != self.keys.len() {
            return None;
        }

        let now = self.times.now.unwrap_or(server_time);
        let mut keys = self.key_of_part.as_slice();
        let mut place_reports = place_reports.into_iter();
        let mut outcomes = Vec::with_capacity(self.requests.len());
        for (request, number) in self.requests.iter().zip(1..) {
            let own_keys = keys.split_off(..request.parts.len())?;
            let was_denied = denied.next_if_eq(&Some(number)).is_some();
            let outcome = if request.is_renewal() {
                Ok(Outcome::new(now, []))
            } else if request.meets_places() {
                let report = |part: &Part| match part.claim.as_ref()?.source {
                    Source::Key(_) => place_reports.next(),
                    Source::Counted(count) => count.try_into().ok(),
                };
                let reports: Vec<_> = request.parts.iter().map(report).collect();
                replay_with_places(request, own_keys, &reports, &mut states, now, was_denied)
            } else {
                replay(request, own_keys, &mut states, now, was_denied)
            };
            outcomes.push(outcome.map_err(Failure::Request));
        }
        Some(Answer { server_time, outcomes: Some(outcomes) })
    }

    /// What each claim that has a key met there, in order.
    fn place_reports(&self, found: &[Frame]) -> Option<Vec<i64>> {
        let mut read = vec![0; if self.key_of_claim.is_empty() { 0 } else { self.keys.len() }];
        let next = |&key: &usize| {
            read[key] += 1;
            match frame::items(found.get(key)?)?.get(read[key] - 1)? {
                Frame::Integer(report) => Some(*report),
                _ => None,
            }
        };
        self.key_of_claim.iter().map(next).collect()
    }
}
