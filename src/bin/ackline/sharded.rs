//! `--sharded`: a line's key is the text before its first tab.

use std::{io::IsTerminal, time::Duration};

use ackline::{
    Delivery, Node, ProducerController,
    codec::Raw,
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding,
};
use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::{runtime::Handle, sync::mpsc};
use tokio_util::sync::CancellationToken;

use crate::{output::Output, progress::Progress, store};

/// Every line may have a key of its own. Each entity has at most one line waiting to be written.
const MAX_ENTITIES: usize = 10_000;
/// How long a stop waits for a blocked write, and for the senders to hear of the last confirmations.
const HANDOFF: Duration = Duration::from_secs(10);

fn key(line: &Bytes) -> Bytes {
    let tab = line.iter().position(|&byte| byte == b'\t');
    line.slice(..tab.unwrap_or(line.len()))
}

pub async fn spawn_producer(
    node: &Node,
    name: &str,
    store: &store::Args,
) -> Result<ProducerController<Bytes>> {
    let builder = sharding::producer_with_codec(node, name, key, Raw);
    Ok(store.apply(builder).await?.spawn().await?)
}

/// Passes its key's lines to the one writer.
struct Relay(mpsc::UnboundedSender<Delivery<Bytes>>);

#[ractor::actor(message = Delivery<Bytes>)]
impl Relay {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Bytes>>,
        line: Delivery<Bytes>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        // Once the writer has ended, the line is dropped and stays unconfirmed.
        let _ = self.0.send(line);
        Ok(())
    }
}

pub async fn recv(
    node: &Node,
    name: &str,
    output: Output,
    interrupted: impl Future<Output = ()>,
) -> Result<()> {
    let mut interrupted = std::pin::pin!(interrupted);
    let (relay, lines) = mpsc::unbounded_channel();
    let factory = move |_| Actor::spawn(None, Relay(relay.clone()), ());
    let builder = sharding::region_with_codec(node, name, Raw).max_entities(MAX_ENTITIES);
    let region = tokio::select! {
        region = builder.handoff_timeout(HANDOFF).spawn(factory, |line| line) => region?,
        () = &mut interrupted => return Ok(()),
    };
    let _progress = (!std::io::stdout().is_terminal()).then(|| {
        let region = region.clone();
        Progress::show("producer", move || region.status())
    });
    let stop = CancellationToken::new();
    let writer = tokio::task::spawn_blocking({
        let stop = stop.clone();
        move || write_out(lines, output, &stop)
    });
    let written = tokio::select! {
        written = writer => written?,
        _ = region.stopped() => Ok(()),
        () = interrupted => Ok(()),
    };
    stop.cancel();
    if let Err(unfinished) = region.shutdown(HANDOFF).await {
        tracing::warn!(
            "{} messages stay unconfirmed behind a blocked write",
            unfinished.held
        );
    }
    written?;
    Ok(region.stopped().await?)
}

fn write_out(
    mut lines: mpsc::UnboundedReceiver<Delivery<Bytes>>,
    mut output: Output,
    stop: &CancellationToken,
) -> Result<()> {
    let (runtime, mut ready) = (Handle::current(), Vec::new());
    while !output.is_done() && !stop.is_cancelled() {
        if ready.is_empty() {
            let more = stop.run_until_cancelled(lines.recv_many(&mut ready, 512));
            let Some(1..) = runtime.block_on(more) else {
                break;
            };
        }
        let messages: Vec<_> = ready.iter().map(|line| line.message().clone()).collect();
        let written = output
            .write(&messages)
            .context("cannot write to standard output")?;
        ready.drain(..written).for_each(Delivery::confirm);
    }
    Ok(())
}
