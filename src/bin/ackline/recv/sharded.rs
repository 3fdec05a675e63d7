//! Receives as a shard region.

use std::time::Duration;

use ackline::{
    Delivery, Node,
    codec::Raw,
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding,
};
use anyhow::Result;
use bytes::Bytes;
use tokio::sync::mpsc;

use super::{
    BATCH,
    output::{self, Output},
};

/// Every line may have a key of its own. Each entity has at most one line waiting to be written.
const MAX_ENTITIES: usize = 10_000;
/// How long a stop waits for a blocked write, and for the senders to hear of the last confirmations.
const HANDOFF: Duration = Duration::from_secs(10);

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

pub async fn receive(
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
    let _progress = output::progress({
        let region = region.clone();
        move || region.status()
    });
    let stop = async {
        tokio::select! {
            _ = region.stopped() => {}
            () = interrupted => {}
        }
    };
    let written = output.run(|output| write_out(lines, output), stop).await;
    if let Err(unfinished) = region.shutdown(HANDOFF).await
        && unfinished.held() > 0
    {
        output::warn_blocked(unfinished.held());
    }
    written?;
    Ok(region.stopped().await?)
}

fn write_out(
    mut lines: mpsc::UnboundedReceiver<Delivery<Bytes>>,
    mut output: Output,
) -> Result<()> {
    let mut ready = Vec::new();
    while let Some(1..) = output.wait_for(lines.recv_many(&mut ready, BATCH)) {
        while !ready.is_empty() && !output.is_done() {
            let messages: Vec<_> = ready.iter().map(|line| line.message().clone()).collect();
            let written = output.write(&messages)?;
            ready.drain(..written).for_each(Delivery::confirm);
        }
    }
    Ok(())
}
