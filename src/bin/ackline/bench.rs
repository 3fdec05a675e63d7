//! `ackline bench`.

mod durable;
mod env;
mod flows;
mod harness;
mod ibus;
mod latency;
mod peers;
mod report;
mod sample;
mod sharding;
mod subscriptions;
mod work_pulling;

use anyhow::Result;

use self::harness::Plan;
use crate::connect::Connect;

const EXAMPLES: &str = "\
Examples:
  ackline bench
  ackline bench --only sharded --runs 3
  ackline bench --quick --json";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// How often each case runs
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    runs: u32,
    /// Run only the rows whose name contains this, and their peers; may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Use a hundredth of the messages: a check that the cases work, not a measurement
    #[arg(long)]
    quick: bool,
}

pub async fn run(connect: &Connect, args: Args) -> Result<()> {
    let mut plan = Plan::default();
    peers::register(&mut plan);
    flows::register(&mut plan);
    latency::register(&mut plan);
    durable::register(&mut plan);
    work_pulling::register(&mut plan);
    sharding::register(&mut plan);
    subscriptions::register(&mut plan);
    ibus::register(&mut plan);
    plan.run(connect, args).await
}
