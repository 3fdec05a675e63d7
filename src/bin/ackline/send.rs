//! `ackline send`.

mod input;
mod stall;
mod store;
mod transfer;

use std::{path::PathBuf, time::Duration};

use ackline::{Node, ProducerController, codec::Raw, sharding, work_pulling};
use anyhow::{Result, anyhow};
use bytes::Bytes;

use self::{stall::stalled, transfer::Transfer};
use crate::{
    connect::Connect,
    flow::{Flow, Pattern},
    parse,
    progress::Progress,
    signal,
};

const EXAMPLES: &str = "\
Examples:
  ackline send orders orders.txt
  tail -f app.log | ackline send logs --timeout 30
  ackline send photo photo.jpg --whole
  ackline send orders orders.txt --store outbox --no-wait
  ls *.png | ackline send thumbnails --work";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    flow: Flow,
    /// The file to send [default: standard input]
    file: Option<PathBuf>,
    /// Give up after this long without a confirmation, while any is due
    #[arg(long, value_name = "SECONDS", value_parser = parse::seconds)]
    timeout: Option<Duration>,
    /// Send all of the input as one message, of at most 64 MiB
    #[arg(long)]
    whole: bool,
    #[command(flatten)]
    store: store::Args,
}

pub async fn run(connect: &Connect, args: Args) -> Result<()> {
    let input = input::open(args.file.as_deref(), args.whole)?;
    let node = args.store.node(connect).await?;
    args.flow.monitor(&node);
    let producer = spawn_producer(&node, &args).await?;
    let interrupted = signal::interrupted()?;
    let status = {
        let producer = producer.clone();
        move || producer.status()
    };
    let progress = Progress::show("consumer", status.clone());
    let (mut transfer, no_wait) = (Transfer::new(producer.clone(), input), args.store.no_wait);
    let result = tokio::select! {
        biased;
        result = transfer.run(no_wait) => result,
        Err(error) = producer.stopped() => Err(transfer.give_up(error.into()).await),
        error = stalled(status, args.timeout, no_wait) => Err(transfer.give_up(error).await),
        () = interrupted => Err(transfer.give_up(anyhow!("interrupted")).await),
    };
    drop(progress);
    let _ = producer.shutdown(Duration::ZERO).await;
    node.close().await;
    result
}

async fn spawn_producer(node: &Node, args: &Args) -> Result<ProducerController<Bytes>> {
    let (name, store) = (&args.flow.name, &args.store);
    Ok(match args.flow.pattern() {
        Pattern::PointToPoint => {
            let builder = ProducerController::builder_with_codec(node, name, Raw);
            store.apply(builder).await?.spawn().await?
        }
        Pattern::WorkPulling => {
            let builder = work_pulling::producer_with_codec(node, name, Raw);
            store.apply(builder).await?.spawn().await?
        }
        Pattern::Sharding => {
            let builder = sharding::producer_with_codec(node, name, key, Raw);
            store.apply(builder).await?.spawn().await?
        }
    })
}

fn key(line: &Bytes) -> sharding::Key<'_> {
    line[..memchr::memchr(b'\t', line).unwrap_or(line.len())].into()
}
