//! `weir completions`.

use std::process::ExitCode;

use clap_complete::Shell;

use crate::output;

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(weir completions bash)
  weir completions fish > ~/.config/fish/completions/weir.fish")]
pub(crate) struct Args {
    /// The shell that is to read the script
    shell: Shell,
}

pub(crate) fn run(Args { shell }: Args, mut command: clap::Command) -> anyhow::Result<ExitCode> {
    // Not straight to standard output: the generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "weir", &mut script);
    output::print_verbatim(&script)?;
    Ok(ExitCode::SUCCESS)
}
