//! `ackline send`.

use std::{path::PathBuf, time::Duration};

use ackline::{Node, ProducerController, codec::Raw, producer::NotStored, work_pulling};
use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    connect::Connect,
    input::{self, Input},
    progress::Progress,
    sharded, signal, store,
};

/// How often `--timeout` looks for progress.
const WATCH_PAUSE: Duration = Duration::from_millis(20);
/// The most that one pause counts for. While this process stands still, it can hear of no progress.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How long the rest of the input is counted after giving up. It may have no end.
const COUNTING_TIME: Duration = Duration::from_millis(300);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  ackline send orders orders.txt\n  tail -f app.log | ackline send logs --timeout 30\n  ackline send orders orders.txt --store outbox --no-wait"
)]
pub struct Args {
    /// The flow's name
    name: String,
    /// The file to send [default: standard input]
    file: Option<PathBuf>,
    /// Give up after this long without a confirmation, while any is due
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// Send all of the input as one message, of at most 64 MiB
    #[arg(long)]
    whole: bool,
    /// Send each line to the owner of its key: the text before its first tab
    #[arg(long, group = "pattern")]
    sharded: bool,
    /// Send each line as a job to a pool of workers
    #[arg(long, group = "pattern")]
    work: bool,
    #[command(flatten)]
    store: store::Args,
}

fn seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?).ok();
    duration
        .filter(|duration| !duration.is_zero())
        .context("it must be above zero")
}

pub async fn run(connect: &Connect, args: Args) -> Result<()> {
    let input = input::open(args.file.as_deref(), args.whole)?;
    let node = args.store.node(connect).await?;
    let producer = spawn_producer(&node, &args).await?;
    let interrupted = signal::interrupted()?;
    let progress = Progress::show("consumer", {
        let producer = producer.clone();
        move || producer.status()
    });
    let mut transfer = Transfer {
        producer: producer.clone(),
        input,
        unsent: Vec::new().into_iter(),
        stored: Box::pin(async { Ok(()) }),
    };
    let result = tokio::select! {
        biased;
        result = transfer.run(args.store.no_wait) => result,
        Err(error) = producer.stopped() => Err(transfer.give_up(error.into()).await),
        error = stalled(&producer, args.timeout, args.store.no_wait) => Err(transfer.give_up(error).await),
        () = interrupted => Err(transfer.give_up(anyhow!("interrupted")).await),
    };
    drop(progress);
    let _ = producer.shutdown(Duration::ZERO).await;
    node.close().await;
    result
}

async fn spawn_producer(node: &Node, args: &Args) -> Result<ProducerController<Bytes>> {
    if args.sharded {
        return sharded::spawn_producer(node, &args.name, &args.store).await;
    }
    if args.work {
        let builder = work_pulling::producer_with_codec(node, &args.name, Raw);
        return Ok(args.store.apply(builder).await?.spawn().await?);
    }
    let builder = ProducerController::builder_with_codec(node, &args.name, Raw);
    Ok(args.store.apply(builder).await?.spawn().await?)
}

struct Transfer {
    producer: ProducerController<Bytes>,
    input: Input,
    /// Read, and waiting for demand.
    unsent: std::vec::IntoIter<Bytes>,
    /// For the newest message. Its receipt would take a refusal that has to stop the producer instead.
    stored: BoxFuture<'static, Result<(), NotStored>>,
}

impl Transfer {
    async fn run(&mut self, no_wait: bool) -> Result<()> {
        // What came before a bad line is still delivered.
        let sent = self.send_input().await;
        let is_done = if no_wait {
            self.store_all().await
        } else {
            self.producer.shutdown(Duration::MAX).await.is_ok()
        };
        let cause = self.producer.stopped().await.err();
        if !is_done || cause.is_some() {
            let cause = cause.map_or(anyhow!("the producer stopped"), Into::into);
            return Err(self.give_up(cause).await);
        }
        sent?;
        let status = self.producer.status();
        if status.lost + status.dead_letters > 0 {
            bail!(
                "not all messages were processed: {} lost, {} dead letters",
                status.lost,
                status.dead_letters
            );
        }
        Ok(())
    }

    async fn send_input(&mut self) -> Result<()> {
        while let Some(messages) = self.input.recv().await {
            self.unsent = messages?.into_iter();
            while self.unsent.len() > 0 {
                let permit = self.producer.request_batch(self.unsent.len()).await?;
                let batch = self.unsent.by_ref().take(permit.capacity()).collect();
                match permit.send(batch) {
                    Ok(receipt) => self.stored = Box::pin(receipt.stored()),
                    Err(refused) => self.send_singly(refused.into_message()).await?,
                }
            }
        }
        Ok(())
    }

    /// One by one, a message waits for its key, and only the one that cannot be sent is refused.
    async fn send_singly(&mut self, mut refused: Vec<Bytes>) -> Result<()> {
        refused.extend(self.unsent.by_ref());
        self.unsent = refused.into_iter();
        while let Some(message) = self.unsent.as_slice().first() {
            self.stored = Box::pin(self.producer.send(message.clone()).await?.stored());
            self.unsent.next();
        }
        Ok(())
    }

    /// Stops the producer once all that it has accepted is stored, and returns whether that worked.
    async fn store_all(&mut self) -> bool {
        let stored = self.stored.as_mut().await;
        let _ = self.producer.shutdown(Duration::ZERO).await;
        stored.is_ok()
    }

    /// Adds to `cause` how much of the input is unconfirmed, sent or not.
    async fn give_up(&mut self, cause: anyhow::Error) -> anyhow::Error {
        let left = self.producer.shutdown(Duration::ZERO).await.err();
        let stored = match left.map_or(0, |left| left.stored()) {
            0 => String::new(),
            stored => format!(" ({stored} of them stored)"),
        };
        let status = self.producer.status();
        let mut unconfirmed = status.unconfirmed + self.unsent.len() as u64;
        let count_rest = async {
            while let Some(Ok(messages)) = self.input.recv().await {
                unconfirmed += messages.len() as u64;
            }
        };
        let rest = timeout(COUNTING_TIME, count_rest)
            .await
            .map_or(", and there is more input", |()| "");
        anyhow!(
            "{}: {unconfirmed} unconfirmed{stored}, {} confirmed{rest}",
            crate::describe(&cause),
            status.confirmed
        )
    }
}

/// Resolves once messages have been unconfirmed for `limit` without any being settled. With `no_wait`, only
/// the time in which the store takes no more counts.
async fn stalled(
    producer: &ProducerController<Bytes>,
    limit: Option<Duration>,
    no_wait: bool,
) -> anyhow::Error {
    let Some(limit) = limit else {
        return std::future::pending().await;
    };
    let (mut done, mut waited) = (0, Duration::ZERO);
    while waited < limit {
        let paused_at = Instant::now();
        sleep(WATCH_PAUSE).await;
        waited += paused_at.elapsed().min(LONGEST_PAUSE);
        let status = producer.status();
        let accepted = if no_wait { status.unconfirmed } else { 0 };
        let settled = status.confirmed + status.lost + status.dead_letters;
        let now_done = settled + status.settled_bytes + accepted;
        let waits_for_input = (no_wait || status.unconfirmed == 0) && status.demand > 0;
        if now_done != done || waits_for_input {
            (done, waited) = (now_done, Duration::ZERO);
        }
    }
    let absent = if producer.status().peers.is_empty() {
        " and no consumer"
    } else {
        ""
    };
    anyhow!("gave up after {limit:?} with no progress{absent}")
}
