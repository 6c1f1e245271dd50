//! Sets of response statuses, like `[422, 5xx]`.

use std::ops::RangeInclusive;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Statuses(Vec<RangeInclusive<u16>>);

impl Statuses {
    pub(super) fn add(&mut self, text: &str) -> Result<(), String> {
        let lower = text.trim().to_lowercase();
        let range = match lower.strip_suffix("xx").map(str::parse::<u16>) {
            Some(Ok(class @ 1..=5)) => Some(class * 100..=class * 100 + 99),
            _ => lower
                .parse()
                .ok()
                .filter(|status| (100..600).contains(status))
                .map(|status| status..=status),
        };
        let range = range.ok_or_else(|| {
            format!("{text:?} is not a status; write one like `422`, or a class like `5xx`")
        })?;
        // In order and once each, so that sets which say the same are equal.
        let ends = |range: &RangeInclusive<u16>| (*range.start(), *range.end());
        if let Err(position) = self.0.binary_search_by_key(&ends(&range), ends) {
            self.0.insert(position, range);
        }
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }
}
