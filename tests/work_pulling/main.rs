//! Work pulling through the public API. Its time limits are tested in the simulator, on a virtual clock.

#[path = "../support/mod.rs"]
mod support;

mod delays;
mod failures;
mod payloads;
#[cfg(feature = "cli")]
mod processes;
mod sharing;

use ackline::{ConsumerController, Node, ProducerController, work_pulling};
use tokio::task::JoinHandle;

async fn producer(node: &Node) -> ProducerController<u64> {
    work_pulling::producer(node, "jobs").spawn().await.unwrap()
}

async fn worker(node: &Node) -> ConsumerController<u64> {
    work_pulling::worker(node, "jobs").spawn().await.unwrap()
}

/// Confirms every job until the worker stops, and returns them.
fn confirm_all<T: Send + 'static>(worker: &ConsumerController<T>) -> JoinHandle<Vec<T>> {
    let mut jobs = worker.deliveries();
    tokio::spawn(async move {
        let mut done = Vec::new();
        while let Some(job) = jobs.next().await {
            let (job, confirmer) = job.into_parts();
            confirmer.confirm();
            done.push(job);
        }
        done
    })
}
