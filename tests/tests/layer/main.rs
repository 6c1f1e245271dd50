//! The layer, the policy language and identity, as an app meets them.

mod addresses;
mod bounds;
mod claims;
mod counting;
mod files;
mod golden;
mod issuers;
mod jwks;
mod key_forms;
mod keys;
mod look_alikes;
mod manual;
mod mistakes;
mod nesting;
mod paths;
mod placement;
mod reloading;
mod settling;
mod short_cut;
mod spellings;
mod support;
mod tokens;
