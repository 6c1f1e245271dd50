//! The words for choices that both the policy and a rule can make.

use crate::policy::{BodyFormat, OnStoreError};

pub(super) const BODIES: [(&str, BodyFormat); 5] = [
    ("contract", BodyFormat::Contract),
    ("envelope", BodyFormat::Envelope),
    ("flat", BodyFormat::Flat),
    ("problem", BodyFormat::Problem),
    ("graphql", BodyFormat::Graphql),
];

pub(super) const ON_STORE_ERROR: [(&str, OnStoreError); 3] =
    [("deny", OnStoreError::Deny), ("allow", OnStoreError::Allow), ("local", OnStoreError::Local)];
