//! The `weir` command. Each subcommand is a module with its `Args` and a `run`.

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod check;
mod completions;
mod control;
mod counters;
mod explain;
mod export;
mod output;
mod replay;
mod sandbox;
mod schema;
mod setup;
mod top;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// `replay` takes about a quarter less memory with this than with glibc's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Try, check, explain and replay tower-weir policies, and inspect live counters.
#[derive(Parser)]
#[command(name = "weir", version, max_term_width = 100)]
#[command(after_help = "Start with `weir try`, and see `weir COMMAND --help` for examples.
Exit status: 0 on success, 1 on a failure or an invalid policy, 2 for wrong arguments.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Try(sandbox::Args),
    Replay(replay::Args),
    Check(check::Args),
    Explain(explain::Args),
    Usage(counters::UsageArgs),
    Reset(counters::ResetArgs),
    Override(control::OverrideArgs),
    Block(control::BlockArgs),
    Lift(control::LiftArgs),
    List(control::ListArgs),
    Top(top::Args),
    Export(export::Args),
    Schema(schema::Args),
    Completions(completions::Args),
}

fn main() -> ExitCode {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(error) => {
            output::complain(&error.to_string());
            return ExitCode::from(2);
        }
    };
    let result = match command {
        Command::Try(args) => sandbox::run(&args),
        Command::Replay(args) => replay::run(args),
        Command::Check(args) => check::run(&args),
        Command::Explain(args) => explain::run(&args),
        Command::Usage(args) => counters::usage(args),
        Command::Reset(args) => counters::reset(args),
        Command::Override(args) => control::set_override(&args),
        Command::Block(args) => control::block(&args),
        Command::Lift(args) => control::lift(&args),
        Command::List(args) => control::list(&args),
        Command::Top(args) => top::run(args),
        Command::Export(args) => export::run(&args),
        Command::Schema(args) => schema::run(args),
        Command::Completions(args) => completions::run(args, Cli::command()),
    };
    result.unwrap_or_else(|error| {
        output::complain(&format!("error: {error:#}"));
        ExitCode::FAILURE
    })
}
