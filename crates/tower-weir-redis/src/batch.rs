//! Many requests as one script call, and its reply as their outcomes.
//!
//! The script decides and charges, but reports only the time, the states it found, and whom it
//! denied. Running the same operations on those states here gives the remaining units and waits,
//! which keeps that arithmetic off the server's single thread.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::{Buf, BufMut, Bytes};
use foldhash::{HashMap, HashMapExt};
use fred::types::Resp3Frame;
use smallvec::SmallVec;
use tower_weir_core::{
    Action, Entry, Operation, Outcome, State, StoreError, StoreErrorKind, Timestamp, Verdict,
};

use crate::connection::{self, Script};
use crate::failure::Failure;
use crate::request::{Plan, Request};
use crate::wire::action_code;

pub(crate) static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(
        // With this line Redis refuses the whole script when it is full or read-only.
        "#!lua\n",
        include_str!("lua/start.lua"),
        include_str!("lua/windows.lua"),
        include_str!("lua/lone.lua"),
        // Lua makes every function anew at each call, so these are made only when one is needed.
        "local function load_general()\n",
        include_str!("lua/counter.lua"),
        include_str!("lua/state.lua"),
        include_str!("lua/general.lua"),
        "end\n",
        include_str!("lua/batch.lua"),
    ))
});

/// The times that the script is told.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    /// On the server's clock. A call that arrives later does nothing.
    pub(crate) not_after: Option<Timestamp>,
    /// A test's stand-in for the server's clock.
    pub(crate) now: Option<Timestamp>,
}

pub(crate) struct Batch<'a> {
    requests: Vec<&'a Request>,
    pub(crate) keys: Vec<Bytes>,
    /// For each part of each request in turn, where its key is in `keys`.
    key_of_part: Vec<usize>,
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
        let mut keys = Vec::with_capacity(requests.len());
        let mut key_of_part = Vec::with_capacity(requests.len());
        let mut known_keys: HashMap<&[u8], usize> = HashMap::with_capacity(requests.len());
        let mut known_plans: HashMap<&Plan, u32> = HashMap::new();
        let mut wire = Vec::with_capacity(256 + requests.len() * 11);
        let mut operations = Vec::with_capacity(requests.len() * 11);
        wire.put_uint_le(times.not_after.map_or(0, Timestamp::as_micros), 7);
        wire.put_uint_le(times.now.map_or(0, Timestamp::as_micros), 7);
        wire.put_u16_le(lone_charges(&requests));
        wire.put_u32_le(0);

        let mut last_plan: Option<(&Plan, u32)> = None;
        for run in requests.chunk_by(|a, b| a == b) {
            let request = run[0];
            operations.put_u16_le(run.len() as u16);
            operations.put_u8(action_code(request.action));
            operations.put_u16_le(request.parts.len() as u16);
            for part in &request.parts {
                let key = *known_keys.entry(&part.key).or_insert_with(|| {
                    keys.push(Bytes::copy_from_slice(&part.key));
                    keys.len() - 1
                });
                let plan = match last_plan {
                    Some((plan, position)) if *plan == part.plan => position,
                    _ => *known_plans.entry(&part.plan).or_insert_with(|| part.plan.put(&mut wire)),
                };
                last_plan = Some((&part.plan, plan));
                key_of_part.push(key);
                operations.put_u16_le(key as u16 + 1);
                operations.put_u32_le(plan);
            }
            let own = key_of_part.len() - request.parts.len()..key_of_part.len();
            run[1..].iter().for_each(|_| key_of_part.extend_from_within(own.clone()));
        }
        let first_operation = wire.len() as u32 + 1;
        wire[16..20].copy_from_slice(&first_operation.to_le_bytes());
        wire.append(&mut operations);
        Self { requests, keys, key_of_part, arguments: [wire.into()], times }
    }

    /// A call that changes nothing, but fails for whatever reason a real one on `key` would.
    pub(crate) fn probe(key: Option<Bytes>) -> Self {
        Self { keys: key.into_iter().collect(), ..Self::new(Vec::new(), Times::default()) }
    }

    pub(crate) fn read(&self, reply: &Resp3Frame) -> Result<Answer, Failure> {
        self.try_read(reply).ok_or_else(Failure::unexpected_reply)
    }

    fn try_read(&self, reply: &Resp3Frame) -> Option<Answer> {
        let (server_time, mut states, denied) = if let Some(lone) = connection::bytes(reply) {
            let (mut time, found) = lone.split_at_checked(7)?;
            (
                time.get_uint_le(7),
                vec![read_state(Some(found).filter(|found| !found.is_empty()))],
                &[][..],
            )
        } else {
            match connection::items(reply)? {
                [time] => {
                    return Some(Answer {
                        server_time: Timestamp::from_micros(connection::number(time)?),
                        outcomes: None,
                    });
                }
                [time, found, denied] => (
                    connection::number(time)?,
                    connection::items(found)?
                        .iter()
                        .map(connection::bytes)
                        .map(read_state)
                        .collect(),
                    connection::items(denied)?,
                ),
                _ => return None,
            }
        };
        let server_time = Timestamp::from_micros(server_time);
        let mut denied = denied.iter().map(connection::number).peekable();
        if states.len() != self.keys.len() {
            return None;
        }

        let now = self.times.now.unwrap_or(server_time);
        let mut keys = self.key_of_part.as_slice();
        let mut outcomes = Vec::with_capacity(self.requests.len());
        for (request, number) in self.requests.iter().zip(1..) {
            let own_keys = keys.split_off(..request.parts.len())?;
            let was_denied = denied.next_if_eq(&Some(number)).is_some();
            outcomes.push(
                replay(request, own_keys, &mut states, now, was_denied).map_err(Failure::Request),
            );
        }
        Some(Answer { server_time, outcomes: Some(outcomes) })
    }
}

/// How many requests there are, if `lua/lone.lua` can take them all.
fn lone_charges(requests: &[&Request]) -> u16 {
    let Some((first, rest)) = requests.split_first() else { return 0 };
    let is_lone = matches!(&first.parts[..], [part] if part.plan.has_short_form())
        && first.action == Action::Charge
        && rest.iter().all(|request| request == first);
    if is_lone { requests.len() as u16 } else { 0 }
}

fn read_state(found: Option<&[u8]>) -> Result<State, StoreError> {
    static WARNED: AtomicBool = AtomicBool::new(false);
    match found {
        None => Ok(State::default()),
        Some([]) => {
            if !WARNED.swap(true, Ordering::Relaxed) {
                tracing::warn!(
                    "damaged counters in Redis were started afresh; check what else writes under this namespace"
                );
            }
            Ok(State::default())
        }
        Some(bytes) => State::decode(bytes)
            .map_err(|error| StoreError::new(StoreErrorKind::Unsupported, error)),
    }
}

fn replay(
    request: &Request,
    keys: &[usize],
    states: &mut [Result<State, StoreError>],
    now: Timestamp,
    was_denied: bool,
) -> Result<Outcome, StoreError> {
    let in_the_way = keys
        .iter()
        .zip(&request.parts)
        .filter(|(_, part)| !(part.plan.shadow && request.decides()));
    if let Some(error) = in_the_way.filter_map(|(key, _)| states[*key].as_ref().err()).next() {
        return Err(error.clone());
    }
    let outcome = if let ([key], [part]) = (keys, &request.parts[..])
        && let Ok(state) = &mut states[*key]
    {
        Operation::new(request.action, &[part.plan.entry()])
            .apply_to(std::slice::from_mut(state), now)
    } else {
        replay_several(request, keys, states, now)
    };
    if request.action == Action::Charge && outcome.is_admitted() == was_denied {
        let cause = "the Redis script and this process disagree on a decision; please report this";
        return Err(StoreError::new(StoreErrorKind::Unsupported, cause));
    }
    Ok(outcome)
}

/// Shadows whose states cannot be read are left out, as the script leaves them.
fn replay_several(
    request: &Request,
    keys: &[usize],
    states: &mut [Result<State, StoreError>],
    now: Timestamp,
) -> Outcome {
    let (mut own, mut entries) = (SmallVec::<[State; 2]>::new(), SmallVec::<[Entry<'_>; 2]>::new());
    for (key, part) in keys.iter().zip(&request.parts) {
        if let Ok(state) = &mut states[*key] {
            own.push(std::mem::take(state));
            entries.push(part.plan.entry());
        }
    }
    let outcome = Operation::new(request.action, &entries).apply_to(&mut own, now);
    let mut results = own.into_iter().zip(outcome.verdicts());
    let verdicts =
        keys.iter().map(|key| match states[*key].is_ok().then(|| results.next()).flatten() {
            Some((state, verdict)) => {
                states[*key] = Ok(state);
                verdict.clone()
            }
            None => Verdict::unknown(true),
        });
    Outcome::new(now, verdicts)
}
