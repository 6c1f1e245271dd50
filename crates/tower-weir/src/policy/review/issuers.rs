//! Issuers whose users would be taken for each other.

use crate::policy::{Identity, Problem};

pub(super) fn taken_for_one(identity: &Identity) -> Option<Problem> {
    let issuers = &identity.jwt.as_ref()?.issuers;
    let has_several = issuers.iter().any(|issuer| *issuer != issuers[0]);
    let message = "one `sub` from two of these issuers is counted as one user; write \
                   `separate_issuers: true` under `identity`, or `false` if they share their users";
    (has_several && identity.separate_issuers.is_none())
        .then(|| Problem::new("identity.jwt.issuer", message))
}
