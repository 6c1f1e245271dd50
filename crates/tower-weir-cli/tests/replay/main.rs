//! `weir replay`, run as a user runs it.

mod balancers;
mod bounds;
mod decisions;
mod files;
mod formats;
mod haproxy;
mod json_lines;
mod live;
mod platforms;
mod progress;
mod reports;
mod samples;
mod support;
mod tower_http;
mod wrappers;
