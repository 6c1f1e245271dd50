//! The first step: which rules a request meets.
//!
//! It takes a method and a path, and gives [`Matches`]. It knows nothing of callers or limits.

mod params;
mod spelling;
mod tree;

use http::Method;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
pub(crate) use params::{Disputed, param, route_param};
use smallvec::SmallVec;
pub(crate) use spelling::Spelling;
use tree::{Hit, Tree};

use crate::RequestHead;
use crate::policy::{Pattern, Rule};

/// A rule that applies, by its position in the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Match {
    pub(crate) rule: u32,
    /// `None` for a rule that applies because code named it.
    pub(crate) by: Option<MatchedPattern>,
    /// Whether a layer further out has charged the address to this rule, for want of a caller.
    pub(crate) counted_by_address: bool,
}

/// Which of a rule's patterns matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MatchedPattern {
    pub(crate) position: u16,
    /// The spelling of the path that it matched. There is none if the spellings give a parameter
    /// of the rule's key [different values](Disputed).
    spelling: Option<Spelling>,
}

impl Match {
    #[inline]
    pub(crate) fn new(rule: u32, by: Option<MatchedPattern>) -> Self {
        Self { rule, by, counted_by_address: false }
    }

    #[inline]
    pub(crate) fn pattern(self, rules: &[Rule]) -> Option<(&Pattern, Option<Spelling>)> {
        let MatchedPattern { position, spelling } = self.by?;
        Some((rules.get(self.rule as usize)?.matches.get(usize::from(position))?, spelling))
    }
}

pub(crate) type Matches = SmallVec<[Match; 4]>;

/// Every pattern of a policy.
#[derive(Debug)]
pub(crate) struct Routes {
    tree: Tree,
}

impl Routes {
    pub(crate) fn new(rules: &[Rule]) -> Self {
        let mut tree = Tree::default();
        for (rule, own) in (0..).zip(rules) {
            for (patterns, except) in [(&own.matches, false), (&own.except, true)] {
                for (position, pattern) in (0..).zip(patterns) {
                    let hit = Hit {
                        rule,
                        pattern: position,
                        except,
                        methods: pattern.method_bits(),
                        counts_preflights: own.floor || pattern.method.is_some(),
                        respelled: false,
                    };
                    tree.insert(pattern, hit);
                }
            }
        }
        Self { tree }
    }

    /// The rules that match, in the policy's order.
    ///
    /// The layer cannot know how the path will be tidied before it is routed. So a rule applies
    /// if it does under any spelling, and an `except` exempts only the spelling that it matches.
    #[inline]
    pub(crate) fn matches(&self, rules: &[Rule], head: &RequestHead<'_>) -> Matches {
        let (mut matches, path) = (Matches::new(), head.path().as_bytes());
        self.add_matches(head, path, Spelling::Raw, &mut matches);
        if self.tree.has_paths() && !spelling::is_tidy(path) {
            self.add_tidied(head, path, &mut matches);
        }
        if matches.len() > 1 {
            matches.sort_unstable_by_key(|found| found.rule);
            if matches.windows(2).any(|pair| pair[0].rule == pair[1].rule) {
                return one_for_each_rule(rules, &matches, head.path());
            }
        }
        matches
    }

    #[cold]
    fn add_tidied(&self, head: &RequestHead<'_>, path: &[u8], matches: &mut Matches) {
        for spelling in Spelling::TIDIED {
            self.add_matches(head, &spelling.of(path), spelling, matches);
        }
    }

    #[inline]
    fn add_matches(
        &self,
        head: &RequestHead<'_>,
        path: &[u8],
        spelling: Spelling,
        matches: &mut Matches,
    ) {
        let mut method = Pattern::method_bit(head.method());
        if head.method() == Method::CONNECT {
            method |= Pattern::method_bit(head.routed_method());
        }
        let first = matches.len();
        let (is_preflight, mut excepted) = (is_preflight(head), SmallVec::<[u32; 4]>::new());
        self.tree.visit(path, &mut |hit| {
            if hit.methods & method == 0 {
                return;
            }
            if hit.except {
                // To a router, `/a` is another route than `/a/`.
                excepted.extend((spelling != Spelling::Raw || !hit.respelled).then_some(hit.rule));
            } else if hit.counts_preflights || !is_preflight {
                let by = MatchedPattern { position: hit.pattern, spelling: Some(spelling) };
                matches.push(Match::new(hit.rule, Some(by)));
            }
        });
        if !excepted.is_empty() {
            excepted.sort_unstable();
            let mut position = 0..;
            matches.retain(|found| {
                position.next() < Some(first) || excepted.binary_search(&found.rule).is_err()
            });
        }
    }

    /// The match of a rule that code has attached or called, which applies wherever that is.
    pub(crate) fn named(&self, rules: &[Rule], rule: u32, head: Option<&RequestHead<'_>>) -> Match {
        let head = head.filter(|_| !rules[rule as usize].matches.is_empty());
        let found = head.and_then(|head| {
            self.matches(rules, head).into_iter().find(|found| found.rule == rule)
        });
        found.unwrap_or(Match::new(rule, None))
    }
}

fn one_for_each_rule(rules: &[Rule], sorted: &[Match], path: &str) -> Matches {
    let choose = |found: &[Match]| match found {
        [only] => *only,
        _ => Match { by: params::choose(&rules[found[0].rule as usize], found, path), ..found[0] },
    };
    sorted.chunk_by(|a, b| a.rule == b.rule).map(choose).collect()
}

#[inline]
pub(crate) fn is_preflight(head: &RequestHead<'_>) -> bool {
    let has = |name| head.headers().contains_key(name);
    head.method() == Method::OPTIONS && has(ORIGIN) && has(ACCESS_CONTROL_REQUEST_METHOD)
}
