//! The layer, the policy language and identity, as an app meets them.

mod addresses;
mod bounds;
mod claims;
mod counting;
mod files;
mod golden;
mod http2;
mod issuers;
mod jwks;
mod key_forms;
mod keys;
mod look_alikes;
mod manual;
mod mistakes;
mod nesting;
mod one_way;
mod paths;
mod placement;
mod recorders;
mod reloading;
mod settling;
mod setup;
mod spellings;
mod support;
mod tokens;
mod uploads;
