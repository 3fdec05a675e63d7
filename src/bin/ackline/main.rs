//! The `ackline` command.

mod bench;
mod connect;
mod input;
mod output;
mod progress;
mod recv;
mod send;
mod sharded;
mod signal;
mod store;

use std::{io::Write, process::ExitCode};

use clap::{Parser, Subcommand};
use tracing_subscriber::{filter::LevelFilter, filter::Targets, prelude::*};

/// Reliable, ordered, flow-controlled delivery over NATS.
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Example:\n  ackline recv orders > copy.txt &\n  ackline send orders orders.txt"
)]
struct Cli {
    #[command(flatten)]
    connect: connect::Connect,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Send each line of a file or of standard input, and wait until all are confirmed
    Send(send::Args),
    /// Write each message to standard output, and confirm it once it is written
    Recv(recv::Args),
    /// Measure ackline beside core NATS and JetStream on one server
    Bench(bench::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let log = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false);
    let ours = Targets::new().with_target("ackline", LevelFilter::WARN);
    tracing_subscriber::registry()
        .with(log.without_time())
        .with(ours)
        .init();
    match run(cli) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "ackline: {}", describe(&error));
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        match cli.command {
            Command::Send(args) => send::run(&cli.connect, args).await,
            Command::Recv(args) => recv::run(&cli.connect, args).await,
            Command::Bench(args) => bench::run(cli.connect, args).await,
        }
    });
    // A thread may be stuck on standard input or output for good.
    runtime.shutdown_background();
    result
}

/// The error with its causes, leaving out those that their wrapper has quoted already.
fn describe(error: &anyhow::Error) -> String {
    error
        .chain()
        .skip(1)
        .fold(error.to_string(), |text, cause| {
            let cause = cause.to_string();
            if text.contains(&cause) {
                text
            } else {
                format!("{text}: {cause}")
            }
        })
}
