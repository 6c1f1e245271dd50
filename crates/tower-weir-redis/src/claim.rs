//! What one entry of a request asks of the places in flight.

use bytes::Bytes;
use tower_weir_core::Place;

use crate::key::Key;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub(crate) source: Source,
    pub(crate) holding: Holding,
}

/// Where the script learns how many places are in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Key(Key),
    /// From an earlier call.
    Counted(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Holding {
    /// The places are only counted, or reset.
    Nothing,
    /// To take or free.
    One(Ticket),
    /// To renew.
    All(Listing),
}

/// A place as Redis knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) place: Place,
    /// Stands for this store, in all its keys.
    pub(crate) holder: u64,
    /// Counts from 1, in the order that the holder asks for places.
    pub(crate) serial: u64,
    /// The holder has no place with a lower serial under this key.
    pub(crate) floor: u64,
}

/// All that a holder has under one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub(crate) holder: u64,
    /// The list says nothing of serials after this one.
    pub(crate) newest: u64,
    pub(crate) count: u32,
    /// The serials and then the times, as `lua/places.lua` reads them.
    pub(crate) places: Bytes,
}

impl Claim {
    pub(crate) fn ticket(&self) -> Option<Ticket> {
        match self.holding {
            Holding::One(ticket) => Some(ticket),
            _ => None,
        }
    }

    pub(crate) fn key(&self) -> Option<&[u8]> {
        match &self.source {
            Source::Key(key) => Some(key),
            Source::Counted(_) => None,
        }
    }
}
