//! A tree of path segments that finds every pattern a path matches.
//!
//! A router finds the one best route, and refuses patterns that overlap. Rules overlap on purpose.

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::policy::{Pattern, Segment, decode_literal};

/// A pattern, by its place in the policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Hit {
    pub(super) rule: u32,
    pub(super) pattern: u16,
    pub(super) except: bool,
    /// A bit for each method that it covers, so that a request need not look the pattern up.
    pub(super) methods: u32,
    pub(super) counts_preflights: bool,
    /// The path fits the pattern only once that has been tidied too.
    pub(super) respelled: bool,
}

#[derive(Debug, Default)]
pub(super) struct Tree {
    everywhere: Hits,
    root: Node,
}

#[derive(Debug, Default)]
struct Node {
    literals: HashMap<Text, Node>,
    params: Vec<(Affixes, Node)>,
    /// Patterns that end here.
    here: Hits,
    /// Patterns that take whatever follows, if anything does.
    rest: Hits,
}

/// What a parameter's segment starts and ends with.
type Affixes = (Text, Text);

// These lie within their node, so that a large policy costs a request few cache misses.
type Text = SmallVec<[u8; 16]>;
type Hits = SmallVec<[Hit; 1]>;

impl Tree {
    pub(super) fn insert(&mut self, pattern: &Pattern, hit: Hit) {
        let (Some(written), Some(trimmed)) = (&pattern.segments, pattern.trimmed()) else {
            return self.everywhere.push(hit);
        };
        // A pattern has spellings too, and each must meet the same spelling of its own path.
        self.root.insert(written, hit, |text| text.as_bytes().into());
        let hit = Hit { respelled: true, ..hit };
        self.root.insert(trimmed, hit, |text| text.as_bytes().into());
        self.root.insert(trimmed, hit, |text| {
            let mut decoded = Text::new();
            decode_literal(text.as_bytes(), |byte| decoded.push(byte));
            decoded
        });
    }

    /// Whether any pattern has a path.
    #[inline]
    pub(super) fn has_paths(&self) -> bool {
        !(self.root.literals.is_empty() && self.root.params.is_empty() && self.root.rest.is_empty())
    }

    #[inline]
    pub(super) fn visit(&self, path: &[u8], visit: &mut impl FnMut(Hit)) {
        for hit in &self.everywhere {
            visit(*hit);
        }
        if let Some(path) = path.strip_prefix(b"/").filter(|_| self.has_paths()) {
            self.root.visit(path, visit);
        }
    }
}

impl Node {
    fn insert(&mut self, segments: &[Segment], hit: Hit, spell: fn(&str) -> Text) {
        let is_known = |last: &Hit| Hit { respelled: hit.respelled, ..*last } == hit;
        let add =
            |hits: &mut Hits| hits.extend((!hits.last().is_some_and(is_known)).then_some(hit));
        match segments {
            [] => add(&mut self.here),
            [Segment::Rest(_), ..] => add(&mut self.rest),
            [Segment::Literal(text), rest @ ..] => {
                self.literals.entry(spell(text)).or_default().insert(rest, hit, spell)
            }
            [Segment::Param { prefix, suffix, .. }, rest @ ..] => {
                let affixes = (spell(prefix), spell(suffix));
                let position =
                    self.params.iter().position(|(known, _)| *known == affixes).unwrap_or_else(
                        || {
                            self.params.push((affixes, Self::default()));
                            self.params.len() - 1
                        },
                    );
                self.params[position].1.insert(rest, hit, spell);
            }
        }
    }

    /// `path` is what follows a slash.
    fn visit(&self, path: &[u8], visit: &mut impl FnMut(Hit)) {
        if !path.is_empty() {
            self.rest.iter().copied().for_each(&mut *visit);
        }
        let (segment, rest) = match path.iter().position(|byte| *byte == b'/') {
            Some(slash) => (&path[..slash], Some(&path[slash + 1..])),
            None => (path, None),
        };
        let mut descend = |child: &Self| match rest {
            Some(rest) => child.visit(rest, visit),
            None => child.here.iter().copied().for_each(&mut *visit),
        };
        if let Some(child) = self.literals.get(segment) {
            descend(child);
        }
        for ((prefix, suffix), child) in &self.params {
            // Axum lets a parameter be empty, except at the end of the path.
            let least = prefix.len() + suffix.len() + usize::from(rest.is_none());
            let has_affixes = || segment.starts_with(prefix) && segment.ends_with(suffix);
            if segment.len() >= least && (prefix.is_empty() && suffix.is_empty() || has_affixes()) {
                descend(child);
            }
        }
    }
}
