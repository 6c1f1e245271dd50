//! The formats of a line, once its wrappers are off.
//!
//! To add one whose values stand in fixed places, write a function that returns
//! [`Unreadable::Format`] for any line that is not its own, and list it in [`FORMATS`]. One that
//! names its values, in JSON, columns or `name=value` pairs, only needs its spellings in `fields`.

mod access;
mod alb;
mod context;
mod envoy;
mod haproxy;
mod json;
mod logfmt;
mod names;
mod pairs;
mod tracing;
mod values;
mod w3c;

pub(super) use self::context::{Context, Text};
pub(in crate::replay) use self::names::Names;
use super::record::Record;
use super::unreadable::Unreadable;

pub(super) type Format = fn(Text<'_>, &mut Context) -> Result<Record, Unreadable>;

/// The common format comes last, since it asks the least of a line's start.
pub(super) const FORMATS: &[Format] = &[
    json::parse,
    tracing::parse,
    envoy::parse,
    haproxy::parse,
    alb::parse,
    w3c::parse,
    logfmt::parse,
    json::refuse_yaml,
    access::parse,
];
