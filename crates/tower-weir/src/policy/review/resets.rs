//! A `reset_on` that a guesser can set off.

use crate::policy::{KeyPart, OnMissing, Problem, Rule};

/// A reset is safe only where the key names the account under attack, since then only its owner can
/// succeed. A parameter, header, claim or custom part may do that, so none is warned of.
pub(super) fn open_to_guessers(rule: &Rule) -> Option<Problem> {
    // A sign-in form answers a success with a redirect.
    let resets_on_success = (200..400).any(|status| rule.reset_on.contains(status));
    let spans_accounts = |part: &KeyPart| match part {
        KeyPart::Ip | KeyPart::Actor | KeyPart::Client | KeyPart::Org => true,
        KeyPart::Global | KeyPart::Route | KeyPart::Host => true,
        KeyPart::User => rule.on_missing == OnMissing::Ip,
        _ => false,
    };
    (resets_on_success && rule.key.iter().all(spans_accounts)).then(|| {
        Problem::new(
            "reset_on",
            "a guesser can clear this counter with a success of their own, such as a sign-in to their \
             own account; write `refund_on` instead, or add a key part that names the account",
        )
    })
}
