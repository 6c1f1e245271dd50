//! The rounds that are on their way to Redis or back.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::failure::Failure;

/// While Redis works on one round, the next is on its way and the last is being read. The fourth
/// keeps it busy when two are answered together.
const IN_FLIGHT: usize = 4;

/// A round is a large future, so each place is allocated once and used again and again.
pub(super) struct Rounds<F>([Pin<Box<Option<F>>>; IN_FLIGHT]);

impl<F: Future<Output = Result<(), Failure>>> Rounds<F> {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Box::pin(None)))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|place| place.is_none())
    }

    pub(super) fn has_room(&self) -> bool {
        self.0.iter().any(|place| place.is_none())
    }

    /// Takes the round as far as it goes, so that rounds are sent in order. There must be room.
    pub(super) fn start(
        &mut self,
        round: impl FnOnce() -> F,
        context: &mut Context<'_>,
    ) -> Result<(), Failure> {
        let Some(place) = self.0.iter_mut().find(|place| place.is_none()) else { return Ok(()) };
        place.set(Some(round()));
        advance(place, context)
    }

    /// Takes every round as far as it goes, and frees the places of those that end.
    pub(super) fn advance(&mut self, context: &mut Context<'_>) -> Result<(), Failure> {
        // One that fails must not cost another the answer that it has got.
        self.0.iter_mut().map(|place| advance(place, context)).fold(Ok(()), Result::and)
    }
}

fn advance<F: Future<Output = Result<(), Failure>>>(
    place: &mut Pin<Box<Option<F>>>,
    context: &mut Context<'_>,
) -> Result<(), Failure> {
    match place.as_mut().as_pin_mut().map(|round| round.poll(context)) {
        Some(Poll::Ready(result)) => {
            place.set(None);
            result
        }
        _ => Ok(()),
    }
}
