//! `ackline recv`.

mod consumer;
mod output;
mod sharded;

use ackline::{ConsumerController, codec::Raw, work_pulling};
use anyhow::Result;

use self::output::Output;
use crate::{
    connect::Connect,
    flow::{Flow, Pattern},
    signal,
};

/// The most messages that the writer takes at a time.
const BATCH: usize = 512;

const EXAMPLES: &str = "\
Examples:
  ackline recv orders > copy.txt
  ackline recv photo --raw --count 1 > photo.jpg
  ackline recv thumbnails --work >> done.txt";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    flow: Flow,
    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Add no newline to a message
    #[arg(long)]
    raw: bool,
}

pub async fn run(connect: &Connect, args: Args) -> Result<()> {
    let interrupted = signal::interrupted()?;
    let node = connect.node().await?;
    args.flow.monitor(&node);
    let (name, output) = (&args.flow.name, Output::new(args.raw, args.count));
    let result = match args.flow.pattern() {
        Pattern::PointToPoint => {
            let builder = ConsumerController::builder_with_codec(&node, name, Raw);
            consumer::receive(builder.spawn().await?, output, interrupted).await
        }
        Pattern::WorkPulling => {
            let builder = work_pulling::worker_with_codec(&node, name, Raw);
            consumer::receive(builder.spawn().await?, output, interrupted).await
        }
        Pattern::Sharding => sharded::receive(&node, name, output, interrupted).await,
    };
    node.close().await;
    result
}
