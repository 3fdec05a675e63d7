//! `ackline send`.

use std::{path::PathBuf, time::Duration};

use ackline::{Node, ProducerController, codec::Raw};
use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    connect::Connect,
    input::{self, Input},
    progress::Progress,
    sharded, signal, store,
};

/// How often `--timeout` looks for progress.
const WATCH_PAUSE: Duration = Duration::from_millis(20);
/// How long the rest of the input is counted after giving up. It may have no end.
const COUNTING_TIME: Duration = Duration::from_millis(300);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  ackline send orders orders.txt\n  tail -f app.log | ackline send logs --timeout 30"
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
    let node = connect.node().await?;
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
    };
    let result = tokio::select! {
        biased;
        result = transfer.run() => result,
        Err(error) = producer.stopped() => Err(transfer.give_up(error.into()).await),
        error = stalled(&producer, args.timeout) => Err(transfer.give_up(error).await),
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
    let builder = ProducerController::builder_with_codec(node, &args.name, Raw);
    Ok(args.store.apply(builder).await?.spawn().await?)
}

struct Transfer {
    producer: ProducerController<Bytes>,
    input: Input,
    /// Read, and waiting for demand.
    unsent: std::vec::IntoIter<Bytes>,
}

impl Transfer {
    async fn run(&mut self) -> Result<()> {
        // What came before a bad line is still delivered.
        let sent = self.send_input().await;
        if self.producer.shutdown(Duration::MAX).await.is_err() {
            let cause = self.producer.stopped().await.err();
            return Err(self
                .give_up(cause.map_or(anyhow!("the producer stopped"), Into::into))
                .await);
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
                if let Err(refused) = permit.send(batch) {
                    // One by one, a message waits for its key, and only the one that cannot be sent is refused.
                    self.unsent = refused
                        .into_message()
                        .into_iter()
                        .chain(self.unsent.by_ref())
                        .collect::<Vec<_>>()
                        .into_iter();
                    while let Some(message) = self.unsent.as_slice().first() {
                        self.producer.send(message.clone()).await?;
                        self.unsent.next();
                    }
                }
            }
        }
        Ok(())
    }

    /// Adds to `cause` how much of the input is unconfirmed, sent or not.
    async fn give_up(&mut self, cause: anyhow::Error) -> anyhow::Error {
        let _ = self.producer.shutdown(Duration::ZERO).await;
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
            "{cause:#}: {unconfirmed} unconfirmed, {} confirmed{rest}",
            status.confirmed
        )
    }
}

/// Resolves once messages have been unconfirmed for `limit` without any being settled.
async fn stalled(producer: &ProducerController<Bytes>, limit: Option<Duration>) -> anyhow::Error {
    let Some(limit) = limit else {
        return std::future::pending().await;
    };
    let (mut settled, mut since) = (0, Instant::now());
    while since.elapsed() < limit {
        sleep(WATCH_PAUSE).await;
        let status = producer.status();
        let now_settled = status.confirmed + status.lost + status.dead_letters;
        let waits_for_input = status.unconfirmed == 0 && status.window > 0;
        if now_settled != settled || waits_for_input {
            (settled, since) = (now_settled, Instant::now());
        }
    }
    let absent = if producer.status().peers.is_empty() {
        " and no consumer"
    } else {
        ""
    };
    anyhow!("gave up after {limit:?} with no progress{absent}")
}
