//! Path parameters, as a handler gets them.

use super::spelling::{self, Spelling};
use super::tree::{Hit, Tree};
use super::{Match, MatchedPattern};
use crate::policy::{KeyPart, Pattern, Rule, Segment};

/// The spellings of a path give a parameter different values, and a handler might get any of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Disputed;

/// A parameter, decoded, from a spelling of the path that the pattern matches.
pub(crate) fn param(
    pattern: &Pattern,
    name: &str,
    path: &str,
    spelling: Spelling,
) -> Option<Vec<u8>> {
    let (position, segment) = pattern.param(name)?;
    let path = spelling.of(path.as_bytes());
    let mut segments = path.split(|byte| *byte == b'/').skip(1 + position);
    let decode = |text: &[u8]| percent_encoding::percent_decode(text).collect::<Vec<u8>>();
    match segment {
        Segment::Param { prefix, suffix, .. } => {
            let value = decode(segments.next()?);
            Some(
                value
                    .strip_prefix(&decode(prefix.as_bytes())[..])?
                    .strip_suffix(&decode(suffix.as_bytes())[..])?
                    .to_vec(),
            )
        }
        // Whatever serves the rest of a path takes its spellings for one.
        _ => {
            let rest = decode(&segments.collect::<Vec<_>>().join(&b'/'));
            Some(spelling::join(&rest, true)[1..].to_vec())
        }
    }
}

/// A parameter of the route that the router chose, perhaps for a tidier spelling of the path.
pub(crate) fn route_param(
    template: &str,
    name: &str,
    path: &str,
) -> Result<Option<Vec<u8>>, Disputed> {
    let route = Pattern::of_route(None, template);
    if spelling::is_tidy(path.as_bytes()) {
        return Ok(param(&route, name, path, Spelling::Raw));
    }
    let mut tree = Tree::default();
    tree.insert(&route, Hit::default());
    let mut values = Vec::new();
    for spelling in [Spelling::Raw].into_iter().chain(Spelling::TIDIED) {
        let add = &mut |_| values.push(param(&route, name, path, spelling));
        tree.visit(&spelling.of(path.as_bytes()), add);
    }
    values.dedup();
    if values.len() > 1 { Err(Disputed) } else { Ok(values.pop().flatten()) }
}

/// Of several matches of one rule, the one that its key is read from.
///
/// That is the one a router would choose: the most specific pattern, under a spelling that Axum
/// or tower-http gives. Were it the first, `/a/` would have another `route` than `/a`.
pub(super) fn choose(rule: &Rule, found: &[Match], path: &str) -> Option<MatchedPattern> {
    let names = || {
        rule.key.iter().filter_map(|part| match part {
            KeyPart::Param(name) | KeyPart::Pair(name) => Some(name),
            _ => None,
        })
    };
    let pattern = |position: u16| &rule.matches[usize::from(position)];
    let best = |only: Option<Spelling>| {
        let all = found.iter().filter_map(|found| Some((found.by?.position, found.by?.spelling?)));
        all.filter(|(_, spelling)| only.is_none_or(|only| only == *spelling)).min_by(|a, b| {
            let rank = |&(position, spelling): &(u16, Spelling)| {
                let lacks = names().filter(|name| pattern(position).param(name).is_none()).count();
                (lacks, spelling > Spelling::Trimmed)
            };
            let by_breadth = || breadth(pattern(a.0)).cmp(breadth(pattern(b.0)));
            rank(a).cmp(&rank(b)).then_with(by_breadth).then(a.cmp(b))
        })
    };
    let chosen = best(None)?;
    let differs = |other: (u16, Spelling)| {
        names().any(|name| {
            let value = |(position, spelling)| param(pattern(position), name, path, spelling);
            value(other).is_some_and(|other| Some(other) != value(chosen))
        })
    };
    let others = [Spelling::Raw].into_iter().chain(Spelling::TIDIED).filter(|own| *own != chosen.1);
    let disputed =
        names().next().is_some() && others.filter_map(|own| best(Some(own))).any(differs);
    Some(MatchedPattern { position: chosen.0, spelling: (!disputed).then_some(chosen.1) })
}

/// How much each segment takes in. The least, from the left, is the most specific.
fn breadth(pattern: &Pattern) -> impl Iterator<Item = u8> {
    let segments = pattern.trimmed().unwrap_or_default().iter().map(|segment| match segment {
        Segment::Literal(_) => 0,
        Segment::Param { prefix, suffix, .. } if prefix.len() + suffix.len() > 0 => 1,
        Segment::Param { .. } => 2,
        Segment::Rest(_) => 3,
    });
    segments.chain(pattern.segments.is_none().then_some(4))
}
