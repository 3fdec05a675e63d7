//! The names and connections of one run of a case.

use std::sync::Arc;

use ackline::{Node, async_nats::Client};
use anyhow::{Context, Result};
use parking_lot::Mutex;

use crate::connect::Connect;

/// What one run of a case has to work with.
#[derive(Clone)]
pub struct Env {
    pub connect: Connect,
    /// For flows and stores. No other run has it.
    pub name: String,
    /// The size of the case, in hundredths of the usual.
    percent: u64,
    streams: Arc<Mutex<Vec<String>>>,
}

impl Env {
    pub fn new(connect: &Connect, percent: u64) -> Self {
        Self {
            connect: connect.clone(),
            name: format!("bench-{:016x}", fastrand::u64(..)),
            percent,
            streams: Arc::default(),
        }
    }

    /// The run's own subject, under the prefix.
    pub fn subject(&self) -> String {
        format!("{}.{}", self.connect.prefix, self.name)
    }

    /// The subject as a stream's name, which cannot have dots. Sharding spells its bucket's prefix in the same way.
    pub fn stream(&self) -> String {
        self.subject().replace('_', "__").replace('.', "_-")
    }

    /// A new connection.
    pub async fn node(&self) -> Result<Node> {
        self.connect.node().await
    }

    /// A new connection whose subscriptions hold `pending` messages.
    pub async fn client(&self, pending: usize) -> Result<Client> {
        let node = self
            .connect
            .node_with(|options| options.subscription_capacity(pending))
            .await?;
        node.client().cloned().context("the node has no client")
    }

    /// How many of `full` to use.
    pub fn scaled(&self, full: u64) -> u64 {
        (full * self.percent).div_ceil(100)
    }

    /// Has this JetStream stream deleted after the run, however that ends.
    pub fn delete_afterwards(&self, stream: &str) {
        self.streams.lock().push(stream.to_owned());
    }

    pub fn has_streams(&self) -> bool {
        !self.streams.lock().is_empty()
    }

    pub async fn clean_up(&self) -> Result<()> {
        let streams = std::mem::take(&mut *self.streams.lock());
        for stream in streams {
            // It fails if the case did not get as far as making the stream.
            let _ = ackline::async_nats::jetstream::new(self.client(16).await?)
                .delete_stream(stream)
                .await;
        }
        Ok(())
    }
}
