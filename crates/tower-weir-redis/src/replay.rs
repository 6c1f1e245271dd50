//! A request's outcome, from the states that the script found.
//!
//! The script decides and charges, but reports only the time, those states, and whom it denied.
//! Running the same operations on them here gives the remaining units and waits, which keeps that
//! arithmetic off the server's single thread.

use std::sync::atomic::{AtomicBool, Ordering};

use smallvec::SmallVec;
use tower_weir_core::{
    Action, DecodeError, Entry, Operation, Outcome, State, StoreError, StoreErrorKind, Timestamp,
    Verdict,
};

use crate::request::Request;

pub(crate) fn read_state(found: Option<&[u8]>) -> Result<State, StoreError> {
    match found {
        None => Ok(State::default()),
        Some([]) => {
            warn_of_damage();
            Ok(State::default())
        }
        Some(bytes) => State::decode(bytes)
            .map_err(|error| StoreError::new(StoreErrorKind::Unsupported, error)),
    }
}

fn warn_of_damage() {
    static WARNED: AtomicBool = AtomicBool::new(false);
    if !WARNED.swap(true, Ordering::Relaxed) {
        tracing::warn!(
            "damaged counters in Redis were started afresh; check what else writes under this namespace"
        );
    }
}

/// Like [`replay`], given what `lua/places.lua` reported for each part that has a claim.
pub(crate) fn replay_with_places(
    request: &Request,
    keys: &[usize],
    reports: &[Option<i64>],
    states: &mut [Result<State, StoreError>],
    now: Timestamp,
    was_denied: bool,
) -> Result<Outcome, StoreError> {
    const NEWER: i64 = -1;
    if reports.iter().flatten().any(|report| *report < NEWER) {
        warn_of_damage();
    }
    // Places in a newer format stand in the way of this request, not of all that share its counters.
    let mut set_aside = Vec::new();
    for (&key, report) in keys.iter().zip(reports) {
        match (report, &mut states[key]) {
            (Some(NEWER), state) => {
                let newer = StoreError::new(StoreErrorKind::Unsupported, DecodeError::Newer);
                set_aside.push((key, std::mem::replace(state, Err(newer))));
            }
            (Some(count), Ok(state)) => state.set_places_in_use((*count).try_into().unwrap_or(0)),
            _ => {}
        }
    }
    let outcome = replay(request, keys, states, now, was_denied);
    set_aside.into_iter().for_each(|(key, state)| states[key] = state);
    outcome
}

pub(crate) fn replay(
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
        Operation::new(request.action, &[part.entry()]).apply_to(std::slice::from_mut(state), now)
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
            entries.push(part.entry());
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
