//! `ackline completions`.

use std::io::{Write, stdout};

use anyhow::{Context, Result};
use clap_complete::Shell;

const EXAMPLES: &str = "\
Examples:
  ackline completions bash > ~/.local/share/bash-completion/completions/ackline
  ackline completions zsh > ~/.zfunc/_ackline
  ackline completions fish > ~/.config/fish/completions/ackline.fish";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell that will read the script
    shell: Shell,
}

pub fn run(mut command: clap::Command, args: Args) -> Result<()> {
    // The generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "ackline", &mut script);
    stdout().write_all(&script).context(crate::failure::OUTPUT)
}
