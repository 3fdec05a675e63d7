//! Receives as a consumer or a worker.

use std::{pin::pin, time::Duration};

use ackline::{ConsumerController, consumer::Batches};
use anyhow::Result;
use bytes::Bytes;
use futures_util::{FutureExt, future::FusedFuture};

use super::{
    BATCH,
    output::{self, Output},
};

/// How long a stop waits for a blocked write, and for the sender to hear of the last confirmations.
const AFTER_SIGNAL: Duration = Duration::from_secs(5);
/// Nobody is waiting for the exit, so this outlasts a restart of the server.
const AFTER_COUNT: Duration = Duration::from_secs(30);

pub async fn receive(
    consumer: ConsumerController<Bytes>,
    output: Output,
    interrupted: impl Future<Output = ()>,
) -> Result<()> {
    let _progress = output::progress({
        let consumer = consumer.clone();
        move || consumer.status()
    });
    let (batches, mut interrupted) = (consumer.batches(BATCH), pin!(interrupted.fuse()));
    let written = output.run(|output| write_out(batches, output), &mut interrupted);
    let written = written.await;
    if !interrupted.is_terminated() {
        tokio::select! {
            _ = consumer.shutdown(AFTER_COUNT) => {}
            () = interrupted => {}
        }
    }
    if let Err(unfinished) = consumer.shutdown(AFTER_SIGNAL).await
        && unfinished.held() > 0
    {
        output::warn_blocked(unfinished.held());
    }
    written?;
    Ok(consumer.stopped().await?)
}

fn write_out(mut batches: Batches<Bytes>, mut output: Output) -> Result<()> {
    while let Some(Some(mut batch)) = output.wait_for(batches.next()) {
        while !batch.is_empty() && !output.is_done() {
            let written = output.write(&batch)?;
            batch = batch.confirm_first(written);
        }
    }
    Ok(())
}
