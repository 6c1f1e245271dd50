//! One set of headers for all the layers and direct calls that a request went through.

use http::Response;

use crate::Decision;
use crate::decision::RuleDecision;

/// Whether the response to an admitted request gets limit headers from this layer.
#[inline]
pub(crate) fn has_headers(decision: &Decision) -> bool {
    decision.own_rules().iter().any(|rule| rule.plan.compiled().headers.any())
}

/// Writes the headers, together with those of any decision made further in.
///
/// A decision travels outwards in the response's extensions, but only where a layer is there to
/// read it.
#[inline]
pub(crate) fn decorate<B>(decision: &Decision, response: &mut Response<B>) {
    let whole = match response.extensions().get::<Decision>() {
        None if decision.outer().is_none() => {
            return decision.write_headers(response.headers_mut());
        }
        None => decision.clone(),
        Some(inner) => merge(decision, inner),
    };
    whole.write_headers(response.headers_mut());
    response.extensions_mut().insert(whole);
}

/// Where both speak of one counter, the inner decision is the later word.
fn merge(own: &Decision, inner: &Decision) -> Decision {
    let is_unknown_inside = |rule: &&RuleDecision| {
        let is_same = |other: &RuleDecision| {
            other.plan.compiled().is_same(rule.plan.compiled())
                && other.plan.subject.as_bytes() == rule.plan.subject.as_bytes()
        };
        !inner.own_rules().iter().any(is_same)
    };
    let mut added = own.own_rules().iter().filter(is_unknown_inside).peekable();
    if added.peek().is_none() {
        return inner.clone();
    }
    // Layers are listed from the outside in, after a handler's own calls.
    let rules = match inner.outer() {
        Some(_) => added.chain(inner.own_rules()).cloned().collect(),
        None => inner.own_rules().iter().chain(added).cloned().collect(),
    };
    inner.with_rules(rules, own.outer())
}
