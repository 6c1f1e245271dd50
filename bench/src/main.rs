//! Prints rows of the results table for the sections named, or for all. `scripts/bench` runs it.

mod sections;

use std::process::ExitCode;

use sections::{identity, memory, redis, scale, server};

const SECTIONS: [(&str, fn()); 14] = [
    ("memory", memory::added_time),
    ("digits", memory::large_limit),
    ("traffic", memory::other_traffic),
    ("rules", memory::many_rules),
    ("threads", memory::two_threads),
    ("tokens", identity::repeated_token),
    ("scale", scale::tenfold),
    ("redis", redis::many_subjects),
    ("hot", redis::hot_subject),
    ("latency", redis::one_caller),
    ("flood", redis::flood),
    ("algorithms", redis::algorithms),
    ("cluster", redis::cluster),
    ("server", server::under_wrk),
];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [mode, rest @ ..] = &arguments[..]
        && mode == server::SERVE
    {
        server::serve(rest.first().map(String::as_str));
    }
    if let Some(unknown) =
        arguments.iter().find(|name| SECTIONS.iter().all(|(known, _)| known != name))
    {
        eprintln!(
            "there is no section {unknown:?}; there are heap, {}",
            SECTIONS.map(|(name, _)| name).join(", ")
        );
        return ExitCode::from(2);
    }
    let wanted =
        |name: &str| arguments.is_empty() || arguments.iter().any(|argument| argument == name);
    SECTIONS.iter().filter(|(name, _)| wanted(name)).for_each(|(_, run)| run());
    ExitCode::SUCCESS
}
