//! The stored form of a state, format 1.
//!
//! Integers are unsigned and little-endian; the numbers are their widths in bytes.
//!
//! ```text
//! state    "W" version:1 stamp:7 counter*
//! counter  kind:1 warned:1 name:4 opened:7 time:7 count:6 rest
//!
//! kind       time              count       rest
//! 1 window   its end           units       nothing
//! 2 sliding  0                 slots       (end:7 units:6) for each slot
//! 3 bucket   its last refill   units       progress:6 rate:6
//! ```
//!
//! A name is the period in seconds, 0 for a month, 0x40000001 for the denials that lead to a ban,
//! or 0x40000002 for the ban. Decoding refuses whatever could hold a subject longer than a limit can.
//! `long_windows` has the form of a window that a clock change has lengthened.

use super::bucket::{Bucket, LONGEST_DRAIN};
use super::counter::{Counter, Level};
use super::sliding::{MAX_SLOTS, Sliding, Slot};
use super::{State, longest_window};
use crate::{Period, Timestamp};

const MAGIC: u8 = b'W';
const VERSION: u8 = 1;

const WINDOW: u64 = 1;
const SLIDING: u64 = 2;
const BUCKET: u64 = 3;

const TIME: usize = 7;
const COUNT: usize = 6;

/// Why stored bytes are not a [`State`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// No release wrote these bytes. Start again from an empty state.
    #[error("the stored state is damaged")]
    Damaged,
    /// A later release wrote them. Leave them as they are.
    #[error("the stored state is in a newer format; finish the upgrade")]
    Newer,
}

impl State {
    /// The bytes to store. Every later release reads them.
    ///
    /// Places in flight are not among them, since a process that dies must not keep its own: see
    /// [`set_places_in_use`](Self::set_places_in_use).
    pub fn encode(&self) -> Vec<u8> {
        self.with_notes().as_ref().unwrap_or(self).write()
    }

    fn write(&self) -> Vec<u8> {
        let mut bytes = vec![MAGIC, VERSION];
        let mut put =
            |value: u64, width: usize| bytes.extend_from_slice(&value.to_le_bytes()[..width]);
        put(self.stamp, TIME);
        for counter in self.counters.iter() {
            let (kind, time, count) = match &counter.level {
                Level::Window { ends, used } => (WINDOW, *ends, *used),
                Level::Sliding(sliding) => (SLIDING, 0, sliding.slots.len() as u64),
                Level::Bucket(bucket) => (BUCKET, bucket.at, bucket.used),
                Level::Places(_) => continue,
            };
            put(kind, 1);
            put(counter.warned.into(), 1);
            put(counter.id.into(), 4);
            put(counter.opened, TIME);
            put(time, TIME);
            put(count, COUNT);
            match &counter.level {
                Level::Window { .. } | Level::Places(_) => {}
                Level::Sliding(sliding) => {
                    for slot in &sliding.slots {
                        put(slot.ends, TIME);
                        put(slot.used, COUNT);
                    }
                }
                Level::Bucket(bucket) => {
                    put(bucket.progress, COUNT);
                    put(bucket.rate, COUNT);
                }
            }
        }
        bytes
    }

    /// Reads stored bytes.
    ///
    /// # Errors
    ///
    /// If they are damaged, or in a newer format.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        match bytes {
            [MAGIC, VERSION, rest @ ..] => Reader(rest).state().ok_or(DecodeError::Damaged),
            [MAGIC, version, ..] if *version > VERSION => Err(DecodeError::Newer),
            _ => Err(DecodeError::Damaged),
        }
    }
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const WIDTH: usize>(&mut self) -> Option<u64> {
        let (field, rest) = self.0.split_first_chunk::<WIDTH>()?;
        let mut bytes = [0; 8];
        bytes[..WIDTH].copy_from_slice(field);
        self.0 = rest;
        Some(u64::from_le_bytes(bytes))
    }

    fn state(&mut self) -> Option<State> {
        let stamp = self.take::<TIME>().filter(|stamp| *stamp <= Timestamp::LATEST)?;
        let mut state = State { stamp, ..State::default() };
        while !self.0.is_empty() {
            let counter = self.counter(stamp).filter(|counter| state.get(counter.id).is_none())?;
            state.counters.push(counter);
        }
        if state.counters.len() > 1 {
            state.read_notes();
        }
        Some(state)
    }

    fn counter(&mut self, stamp: u64) -> Option<Counter> {
        let kind = self.take::<1>()?;
        let warned = self.take::<1>().filter(|flag| *flag <= 1)? == 1;
        let id = u32::try_from(self.take::<4>()?).ok()?;
        let opened = self.take::<TIME>().filter(|opened| *opened <= stamp)?;
        let time = self.take::<TIME>()?;
        let count = self.take::<COUNT>().filter(|count| *count > 0)?;
        let level = match kind {
            WINDOW if time <= stamp + longest_window(id)? => {
                Level::Window { ends: time, used: count }
            }
            SLIDING if time == 0 && count <= MAX_SLOTS as u64 => {
                Level::Sliding(Box::new(self.sliding(Period::from_id(id)?, stamp, count)?))
            }
            BUCKET if time <= stamp => {
                Level::Bucket(Box::new(self.bucket(Period::from_id(id)?, time, count)?))
            }
            _ => return None,
        };
        Some(Counter { id, warned, opened, level })
    }

    fn sliding(&mut self, period: Period, stamp: u64, count: u64) -> Option<Sliding> {
        let mut slots: Vec<Slot> = Vec::new();
        for _ in 0..count {
            let allowed = slots.last().map_or(0, |last| last.ends)..=stamp + period.micros();
            let ends = self.take::<TIME>().filter(|ends| allowed.contains(ends))?;
            slots.push(Slot { ends, used: self.take::<COUNT>().filter(|used| *used > 0)? });
        }
        Some(Sliding { period, slots })
    }

    fn bucket(&mut self, period: Period, at: u64, used: u64) -> Option<Bucket> {
        let progress = self.take::<COUNT>().filter(|progress| *progress < period.micros())?;
        let rate = self.take::<COUNT>().filter(|rate| *rate > 0)?;
        // Whole periods only, so that a language with nothing but doubles gets the same answer.
        let drains = (used / rate).checked_mul(period.micros())? <= LONGEST_DRAIN;
        drains.then_some(Bucket { period, at, used, progress, rate })
    }
}
