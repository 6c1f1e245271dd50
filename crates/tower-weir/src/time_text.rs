//! A time in JSON: RFC 3339 in UTC, to the millisecond.

use std::time::SystemTime;

use serde::{Deserialize, Deserializer, Serializer};

pub(crate) fn serialize<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(&format_args!("{:.3}", jiff::Timestamp::try_from(*time).unwrap_or_default()))
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SystemTime, D::Error> {
    jiff::Timestamp::deserialize(from)?.try_into().map_err(serde::de::Error::custom)
}
