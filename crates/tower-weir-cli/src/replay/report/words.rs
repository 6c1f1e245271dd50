//! Figures and times as people read them, the same on the terminal and on the page.

use std::fmt;

use indicatif::HumanCount;

use super::{Group, Outcome, Report, RuleRow, Time};

pub(super) fn number(count: u64) -> String {
    HumanCount(count).to_string()
}

/// Like `1 line` or `2,000 lines`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

/// Never rounds a few to none, or most to all.
pub(super) fn share(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        _ if part == 0 => "0%".into(),
        _ if part == whole => "100%".into(),
        ..0.01 => "<0.01%".into(),
        99.99.. => ">99.99%".into(),
        percent => format!("{percent:.2}%"),
    }
}

/// In the largest unit that fits, rounded down.
pub(super) fn duration(seconds: u64) -> String {
    let units = [(86_400, "day"), (3_600, "hour"), (60, "minute")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((1, "second"));
    counted(seconds / size, unit)
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.strftime("%Y-%m-%d %H:%M:%S").fmt(f)
    }
}

impl Time {
    /// A span of time, with nothing said twice.
    pub(super) fn until(self, last: Self) -> String {
        let day = |time: Self| time.0.as_second() / 86_400;
        match day(self) == day(last) {
            _ if self.0.as_second() == last.0.as_second() => self.to_string(),
            true => format!("{self} – {}", last.0.strftime("%H:%M:%S")),
            false => format!("{self} – {last}"),
        }
    }
}

impl Group {
    pub(super) fn whose(&self) -> String {
        let bound = if self.exact { "" } else { "at least " };
        format!("{bound}{}", counted(self.subjects, "subject"))
    }
}

impl RuleRow {
    /// What has to stand beside its name for its figures to be read rightly.
    pub(super) fn tag(&self) -> Option<&'static str> {
        if self.replayed { self.shadow.then_some("shadow") } else { Some("not replayed") }
    }

    /// For the baseline's column, where the rule may be a shadow though it no longer is.
    pub(super) fn denials(&self) -> String {
        format!("{}{}", if self.shadow { "(shadow) " } else { "" }, number(self.denied))
    }
}

impl Outcome {
    pub(super) fn denied_by(&self, rule: &str) -> String {
        self.rule(rule).map_or("-".into(), RuleRow::denials)
    }
}

impl Report {
    pub(super) fn period(&self) -> Option<String> {
        self.from.zip(self.to).map(|(from, to)| format!("{from} to {to} UTC"))
    }

    pub(super) fn log_names(&self) -> String {
        match &self.logs[..] {
            [first, rest @ ..] if rest.len() > 2 => format!("{first} and {} more", rest.len()),
            logs => logs.join(", "),
        }
    }
}
