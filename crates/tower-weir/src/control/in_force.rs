//! An override or a block. Its JSON is a stored format: the text of a record, and a field of audit events.

use std::fmt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tower_weir_core::{Algorithm, ControlRecord, Limit, Period};

/// No rule's key comes to this subject.
pub(crate) const EVERYONE: &str = "everyone";

/// The kinds of subject that are named by text.
pub(crate) const NAMED_KINDS: [&str; 3] = ["user", "client", "org"];

/// An override or a block. It displays as one line for people, with a caller's text quoted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Control {
    /// Which of the two it is.
    pub kind: ControlKind,
    /// The rule of an override.
    pub rule: Option<String>,
    /// Whom it is for, like `user:alice`, `ip:203.0.113.0/24` or `everyone`.
    pub subject: String,
    /// An override's limits; none if it is unlimited or a shadow. In JSON each has `limit`,
    /// `algorithm` and `burst`.
    #[serde(with = "limit_list")]
    pub limits: Vec<Limit>,
    /// Whether an override makes its rule a shadow.
    pub shadow: bool,
    /// Why it was made. Not for showing to callers.
    pub reason: Option<String>,
    /// When it was made, on the store's clock; RFC 3339 in JSON.
    #[serde(with = "crate::time_text")]
    pub since: SystemTime,
    /// When it ends.
    #[serde(with = "crate::time_text")]
    pub until: SystemTime,
}

/// The kinds of [`Control`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ControlKind {
    /// Other limits under one rule.
    Override,
    /// A refusal under every rule.
    Block,
}

impl Control {
    /// The name of the record for this rule, or for a block, and this subject.
    pub(crate) fn id(rule: Option<&str>, subject: &str) -> String {
        match rule {
            Some(rule) => format!("override {} {subject}", rule.to_ascii_lowercase()),
            None => format!("block {subject}"),
        }
    }

    pub(crate) fn to_record(&self) -> Option<ControlRecord> {
        let id = Self::id(self.rule.as_deref(), &self.subject);
        ControlRecord::new(&id, &serde_json::to_string(self).ok()?, self.until.into())
    }

    /// `None` for a record that is damaged, or of a kind that a later release added.
    pub(crate) fn from_record(record: &ControlRecord) -> Option<Self> {
        let control: Self = serde_json::from_str(record.text()).ok()?;
        let is_whole = control.rule.is_some() == (control.kind == ControlKind::Override);
        is_whole.then(|| Self { until: record.until().into(), ..control })
    }
}

impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = self.subject.escape_debug();
        match (&self.rule, &self.limits[..]) {
            (None, _) => write!(f, "{subject} is blocked")?,
            (Some(rule), _) if self.shadow => write!(f, "rule {rule} is a shadow for {subject}")?,
            (Some(rule), []) => write!(f, "{subject} is unlimited under rule {rule}")?,
            (Some(rule), limits) => {
                let describe = |limit: &Limit| match limit.algorithm() {
                    Algorithm::TokenBucket => {
                        format!("{limit} with a burst of {}", limit.capacity())
                    }
                    Algorithm::Fixed if limit.period() == Period::DAY => {
                        format!("{}/24h", limit.amount())
                    }
                    _ => limit.to_string(),
                };
                let limits = Vec::from_iter(limits.iter().map(describe)).join(" and ");
                write!(f, "{subject} gets {limits} under rule {rule}")?;
            }
        }
        write!(f, " until {:.0}", jiff::Timestamp::try_from(self.until).unwrap_or_default())?;
        self.reason.iter().try_for_each(|reason| write!(f, " ({reason:?})"))
    }
}

mod limit_list {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::{Algorithm, Deserialize, Limit, Serialize};
    use crate::policy::checked_limits;

    #[derive(Serialize, Deserialize)]
    struct LongForm {
        limit: String,
        algorithm: Option<String>,
        burst: Option<u64>,
    }

    pub(super) fn serialize<S: Serializer>(limits: &[Limit], to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(limits.iter().map(|limit| {
            LongForm {
                limit: limit.to_string(),
                algorithm: (!limit.is_in_flight()).then(|| limit.algorithm().to_string()),
                burst: (limit.algorithm() == Algorithm::TokenBucket && limit.amount() > 0)
                    .then(|| limit.capacity()),
            }
        }))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Limit>, D::Error> {
        let parse = |LongForm { limit, algorithm, burst }| {
            let mut limit: Limit = limit.parse()?;
            if let Some(algorithm) = algorithm {
                limit = limit.with_algorithm(algorithm.parse()?);
            }
            burst.map_or(Ok(limit), |burst| limit.with_burst(burst))
        };
        let all: Result<Vec<_>, _> = Vec::deserialize(from)?.into_iter().map(parse).collect();
        match all.map_err(D::Error::custom)? {
            none if none.is_empty() => Ok(none),
            some => checked_limits(some).map_err(D::Error::custom),
        }
    }
}
