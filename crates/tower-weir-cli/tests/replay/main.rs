//! `weir replay`, run as a user runs it.

mod bounds;
mod decisions;
mod files;
mod formats;
mod json_lines;
mod live;
mod progress;
mod reports;
mod support;
