//! Policies as data. Each form becomes a `tree`, which `settings` and `rule` turn into the
//! builder's calls.
//!
//! A file is read in `load`: its bytes become `text`, and `yaml` makes a tree that knows its lines.
//! After an error, `blame` looks for a character that caused it unseen. A `section` of the app's own
//! configuration comes through serde.

#[cfg(feature = "yaml")]
mod blame;
mod choices;
mod fault;
mod field;
#[cfg(feature = "yaml")]
mod load;
mod rule;
mod section;
mod settings;
#[cfg(feature = "yaml")]
mod text;
mod tree;
#[cfg(feature = "yaml")]
mod yaml;

#[cfg(feature = "watch")]
pub(crate) use load::{digest, parse_file, read};
