//! The options of `ackline send` that make it durable.

use std::path::PathBuf;

use ackline::{ConnectError, Node, durable::DiskStore, producer::ProducerBuilder};
use anyhow::{Context, Result};
use bytes::Bytes;

use crate::{connect::Connect, failure::describe};

#[derive(Debug, clap::Args)]
#[group(id = "durability")]
pub struct Args {
    /// Keep each message in this directory until it is confirmed, and first deliver what it still holds
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// Exit once all input is stored, confirmed or not; a later send with the same store delivers the rest
    #[arg(long, requires = "store")]
    pub no_wait: bool,
    /// Send what the store holds under new ids; use it once after restoring or copying a store
    #[arg(long, requires = "store")]
    new_epoch: bool,
}

impl Args {
    /// With `--no-wait`, storing does not need the server.
    pub async fn node(&self, connect: &Connect) -> Result<Node> {
        match connect.node().await {
            Err(error) if self.no_wait && is_unreachable(&error) => {
                tracing::warn!("{}; only storing", describe(&error));
                Ok(Node::in_process())
            }
            node => node,
        }
    }

    pub async fn apply<P>(
        &self,
        builder: ProducerBuilder<Bytes, P>,
    ) -> Result<ProducerBuilder<Bytes, P>> {
        let Some(directory) = &self.store else {
            return Ok(builder);
        };
        let store = DiskStore::open(directory).await;
        let store = store.with_context(|| format!("cannot open the store in {directory:?}"))?;
        Ok(match self.new_epoch {
            true => builder.store(store).new_epoch(),
            false => builder.store(store),
        })
    }
}

/// Whether no server answered at all. One that turns us away will do so next time too.
fn is_unreachable(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ConnectError::Unreachable { .. }))
}
