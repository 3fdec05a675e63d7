//! `ackline send`.

mod input;
mod printer;
mod replies;
mod stall;
mod store;
mod transfer;

use std::{
    io::{IsTerminal, stdout},
    path::PathBuf,
    pin::pin,
    time::Duration,
};

use ackline::{Node, ProducerController, codec::Raw, sharding, work_pulling};
use anyhow::{Result, anyhow};
use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{FusedFuture, OptionFuture},
};
use tokio::time::timeout;

use self::{printer::Printer, replies::Requests, stall::stalled, transfer::Transfer};
use crate::{
    connect::Connect,
    flow::{Flow, Pattern},
    parse,
    progress::Progress,
    signal,
};

/// How long a stop waits for a blocked write of the replies that have come.
const AFTER_SIGNAL: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  ackline send orders orders.txt
  tail -f app.log | ackline send logs --timeout 30
  ackline send photo photo.jpg --whole
  ackline send orders orders.txt --store outbox --no-wait
  ls *.png | ackline send thumbnails --work
  ackline send shout words.txt --work --replies";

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
    /// Print each line's reply as a line, in the input's order; with --whole, print the one reply as it is
    #[arg(long, conflicts_with = "no_wait")]
    replies: bool,
    #[command(flatten)]
    store: store::Args,
}

pub async fn run(connect: &Connect, args: Args) -> Result<()> {
    let input = input::open(args.file.as_deref(), args.whole)?;
    let node = args.store.node(connect).await?;
    args.flow.monitor(&node);
    let producer = spawn_producer(&node, &args).await?;
    let (requests, mut printer) = if args.replies {
        Some(Requests::start(&producer, args.whole)).unzip()
    } else {
        replies::discard_recovered(&producer);
        (None, None)
    };
    let mut interrupted = pin!(signal::interrupted()?.fuse());
    let status = {
        let producer = producer.clone();
        move || producer.status()
    };
    // On a terminal, the replies themselves show the progress.
    let shows_replies = args.replies && stdout().is_terminal();
    let progress = (!shows_replies).then(|| Progress::show("consumer", status.clone()));
    let mut transfer = Transfer::new(producer.clone(), input, requests);
    let no_wait = args.store.no_wait;
    let unprintable = OptionFuture::from(printer.as_mut().map(Printer::failed));
    let result = tokio::select! {
        biased;
        result = transfer.run(no_wait) => result,
        Err(error) = producer.stopped() => Err(transfer.give_up(error.into()).await),
        error = stalled(status, args.timeout, no_wait) => Err(transfer.give_up(error).await),
        Some(error) = unprintable => Err(transfer.give_up(error).await),
        () = &mut interrupted => Err(transfer.give_up(anyhow!("interrupted")).await),
    };
    drop((progress, transfer));
    let _ = producer.shutdown(Duration::ZERO).await;
    node.close().await;
    match printer {
        Some(printer) => result.and(print_rest(printer, interrupted).await),
        None => result,
    }
}

/// Replies that have come are printed also after a failure, as nobody else has them.
async fn print_rest(printer: Printer, interrupted: impl FusedFuture<Output = ()>) -> Result<()> {
    let mut printed = pin!(printer.finish());
    if !interrupted.is_terminated() {
        tokio::select! {
            printed = &mut printed => return printed,
            () = interrupted => {}
        }
    }
    timeout(AFTER_SIGNAL, printed).await.unwrap_or_else(|_| {
        tracing::warn!("standard output is blocked, so some replies are not printed");
        Err(anyhow!("interrupted"))
    })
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
