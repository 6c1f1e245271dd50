//! A local calendar as the script is told it: the boundaries around the server's time.
//!
//! Redis has no zone files. The script picks the first boundary after its own time, and turns the
//! call away if that time is not covered, so no host's clock has a say.

use std::time::Duration;

use tower_weir_core::{Action, Entry, Operation, Period, State, Timestamp};

const HOUR: Duration = Duration::from_secs(3_600);

pub(crate) struct Boundaries {
    /// The earliest time that is covered.
    pub(crate) from: Timestamp,
    /// In order. There is at least one.
    pub(crate) ends: Vec<Timestamp>,
}

/// For an entry whose one limit has this period. `around` may be a deadline, up to an hour off.
pub(crate) fn boundaries(entry: Entry<'_>, period: Period, around: Timestamp) -> Boundaries {
    let margin = (period.duration() * 2).clamp(HOUR * 3, HOUR * 48).as_micros() as u64;
    let from = Timestamp::from_micros(around.as_micros().saturating_sub(margin));
    let until = Timestamp::from_micros(around.as_micros() + margin);
    let next = |after: &Timestamp| {
        let unused =
            Operation::new(Action::Peek, &[entry]).apply_to(&mut [State::default()], *after);
        (*after < until).then(|| unused.verdicts()[0].usages()[0].resets_at())
    };
    Boundaries { from, ends: std::iter::successors(Some(from), next).skip(1).collect() }
}
