//! The `weir` command. Each subcommand is a module with its `Args` and a `run`.

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod sandbox;
mod setup;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Try, check, explain and replay tower-weir policies, and inspect live counters.
#[derive(Parser)]
#[command(name = "weir", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Try(sandbox::Args),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Try(args) => sandbox::run(args),
    };
    result.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error:#}");
        ExitCode::FAILURE
    })
}
