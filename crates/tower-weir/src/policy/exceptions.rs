//! Finds an `except` that takes out a whole pattern, without trying each against each.

use std::collections::HashMap;

use super::{Pattern, Segment};

/// Patterns by their segments. [`Pattern::covers`] has the last word on each that is found.
#[derive(Default)]
pub(super) struct Exceptions<'a> {
    literals: HashMap<&'a str, Self>,
    /// By the text around the parameter, with one of the segments that have it.
    params: HashMap<(&'a str, &'a str), (&'a Segment, Self)>,
    /// Those that end here, or take all that follows.
    patterns: Vec<&'a Pattern>,
}

impl<'a> Exceptions<'a> {
    pub(super) fn new(patterns: &'a [Pattern]) -> Self {
        let mut root = Self::default();
        for pattern in patterns {
            let segments = pattern.trimmed().unwrap_or_default();
            let node = segments.iter().fold(&mut root, |node, segment| match segment {
                Segment::Literal(text) => node.literals.entry(text).or_default(),
                Segment::Param { prefix, suffix, .. } => {
                    &mut node.params.entry((prefix, suffix)).or_insert((segment, Self::default())).1
                }
                Segment::Rest(_) => node,
            });
            if !node.patterns.iter().any(|known| known.covers(pattern)) {
                node.patterns.push(pattern);
            }
        }
        root
    }

    pub(super) fn cover(&self, pattern: &Pattern) -> bool {
        self.cover_from(pattern.trimmed().unwrap_or_default(), pattern)
    }

    fn cover_from(&self, segments: &[Segment], pattern: &Pattern) -> bool {
        let below = |(first, rest): (&Segment, _)| {
            let literal = match first {
                Segment::Literal(text) => self.literals.get(text.as_str()),
                _ => None,
            };
            let params = self.params.values().filter(|(own, _)| own.covers(first));
            literal
                .into_iter()
                .chain(params.map(|(_, node)| node))
                .any(|node| node.cover_from(rest, pattern))
        };
        self.patterns.iter().any(|own| own.covers(pattern))
            || segments.split_first().is_some_and(below)
    }
}
