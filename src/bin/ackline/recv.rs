//! `ackline recv`.

use std::{io::IsTerminal, pin::pin, time::Duration};

use ackline::{ConsumerController, codec::Raw, consumer::Batches, work_pulling};
use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::{connect::Connect, output::Output, progress::Progress, sharded, signal};

const BATCH: usize = 512;
/// How long a stop waits for a blocked write, and for the sender to hear of the last confirmations.
const AFTER_SIGNAL: Duration = Duration::from_secs(5);
/// Nobody is waiting for the exit, so this outlasts a restart of the server.
const AFTER_COUNT: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  ackline recv orders > copy.txt\n  ackline recv photo --raw --count 1 > photo.jpg"
)]
pub struct Args {
    /// The flow's name
    name: String,
    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Add no newline to a message
    #[arg(long)]
    raw: bool,
    /// Be one of the workers that share the flow's jobs
    #[arg(long, group = "pattern")]
    work: bool,
    /// Be one of the nodes that share the flow's keys
    #[arg(long, group = "pattern")]
    sharded: bool,
}

pub async fn run(connect: &Connect, args: Args) -> Result<()> {
    let interrupted = signal::interrupted()?;
    let node = connect.node().await?;
    let output = Output::new(args.raw, args.count);
    let result = if args.sharded {
        sharded::recv(&node, &args.name, output, interrupted).await
    } else if args.work {
        let worker = work_pulling::worker_with_codec(&node, &args.name, Raw)
            .spawn()
            .await?;
        receive(worker, output, interrupted).await
    } else {
        let consumer = ConsumerController::builder_with_codec(&node, &args.name, Raw)
            .spawn()
            .await?;
        receive(consumer, output, interrupted).await
    };
    node.close().await;
    result
}

async fn receive(
    consumer: ConsumerController<Bytes>,

    output: Output,
    interrupted: impl Future<Output = ()>,
) -> Result<()> {
    // On a terminal, the messages themselves show the progress.
    let _progress = (!std::io::stdout().is_terminal()).then(|| {
        let consumer = consumer.clone();
        Progress::show("producer", move || consumer.status())
    });
    let (batches, stop) = (consumer.batches(BATCH), CancellationToken::new());
    let writer = tokio::task::spawn_blocking({
        let stop = stop.clone();
        move || write_out(batches, output, &stop)
    });
    let mut interrupted = pin!(interrupted);
    let written = tokio::select! {
        written = writer => {
            tokio::select! {
                _ = consumer.shutdown(AFTER_COUNT) => {}
                () = interrupted => {}
            }
            written?
        }
        () = &mut interrupted => Ok(()),
    };
    stop.cancel();
    if let Err(unfinished) = consumer.shutdown(AFTER_SIGNAL).await {
        tracing::warn!(
            "standard output is blocked, so {} messages stay unconfirmed",
            unfinished.held
        );
    }
    written?;
    Ok(consumer.stopped().await?)
}

fn write_out(
    mut batches: Batches<Bytes>,
    mut output: Output,
    stop: &CancellationToken,
) -> Result<()> {
    let runtime = Handle::current();
    while !output.is_done()
        && let Some(Some(mut batch)) = runtime.block_on(stop.run_until_cancelled(batches.next()))
    {
        while !batch.is_empty() && !output.is_done() && !stop.is_cancelled() {
            let written = output
                .write(&batch)
                .context("cannot write to standard output")?;
            batch = batch.confirm_first(written);
        }
    }
    Ok(())
}
