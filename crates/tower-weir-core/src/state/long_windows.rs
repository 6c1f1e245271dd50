//! How a window that a clock change has lengthened, such as a day of 25 hours, is stored.
//!
//! Readers of format 1 take a window that ends more than its period after the stamp for damage, and
//! would refill it. So it is stored with its end moved back by whole hours, and beside it goes a
//! *note*: a window that every reader accepts, under a period that no policy has reason to use.
//!
//! ```text
//! name     the longest unused period under 366 days, to the second
//! opened   that of the long window
//! time     its true end, as far as the note's own period allows
//! count    32 times its name, plus the hours (1 to 31) to add to its end
//! ```
//!
//! A reader that knows no notes keeps them, and at worst ends the window those hours early.

use super::counter::{Counter, Level};
use super::{State, longest_window};
use crate::clock::SECOND;

const HOUR: u64 = 3_600 * SECOND;
/// The last hour before 366 days.
const NOTE_NAMES: std::ops::Range<u32> = 31_618_801..31_622_400;

impl State {
    /// The state as it is stored, if that differs.
    pub(super) fn with_notes(&self) -> Option<Self> {
        let mut stored = None;
        let mut names = NOTE_NAMES.rev().filter(|name| self.get(*name).is_none());
        for (index, counter) in self.counters.iter().enumerate() {
            let Level::Window { ends, used } = counter.level else { continue };
            let Some(longest) = longest_window(counter.id) else { continue };
            let hours = ends.saturating_sub(self.stamp + longest).div_ceil(HOUR);
            if hours == 0 {
                continue;
            }
            let stored = stored.get_or_insert_with(|| self.clone());
            stored.counters[index].level = Level::Window { ends: ends - hours * HOUR, used };
            if let Some(name) = names.next() {
                let until = ends.min(self.stamp + u64::from(name) * SECOND);
                let count = u64::from(counter.id) * 32 + hours.min(31);
                stored.counters.push(Counter::window(name, counter.opened, until, count));
            }
        }
        stored
    }

    /// Gives long windows their ends back. A note whose window has gone runs out like any counter.
    pub(super) fn read_notes(&mut self) {
        let notes: Vec<_> =
            self.counters.iter().filter(|note| NOTE_NAMES.contains(&note.id)).cloned().collect();
        for note in notes {
            let Level::Window { used: count, .. } = note.level else { continue };
            let (stamp, id, hours) = (self.stamp, count / 32, count % 32);
            let is_its_window = |counter: &&mut Counter| {
                u64::from(counter.id) == id
                    && counter.opened == note.opened
                    && (counter.id < NOTE_NAMES.start || counter.id == NOTE_NAMES.end)
            };
            if let Some(Counter { id, level: Level::Window { ends, .. }, .. }) =
                self.counters.iter_mut().find(is_its_window)
                && hours > 0
                && longest_window(*id).is_some_and(|longest| *ends <= stamp + longest)
            {
                *ends += hours * HOUR;
                self.remove(note.id);
            }
        }
    }
}
