//! The options of `ackline send` that make it durable.

use std::{error::Error, io, path::PathBuf};

use ackline::{
    ConnectError, Node, async_nats::ConnectErrorKind, durable::DiskStore, producer::ProducerBuilder,
};
use anyhow::{Context, Result};
use bytes::Bytes;

use crate::connect::Connect;

#[derive(Debug, clap::Args)]
#[group(id = "durability")]
pub struct Args {
    /// Keep each message in this directory until it is confirmed, and first deliver what it still holds
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// Exit once all input is stored, confirmed or not; a later send with the same store delivers the rest
    #[arg(long, requires = "store")]
    pub no_wait: bool,
}

impl Args {
    /// With `--no-wait`, storing does not need the server.
    pub async fn node(&self, connect: &Connect) -> Result<Node> {
        match connect.node().await {
            Err(error) if self.no_wait && is_unreachable(&error) => {
                tracing::warn!("{}; only storing", crate::describe(&error));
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
        Ok(builder.store(store))
    }
}

/// Whether no server answered at all. One that turns us away will do so next time too.
fn is_unreachable(error: &anyhow::Error) -> bool {
    let Some(ConnectError::Nats { source, .. }) = error.downcast_ref() else {
        return false;
    };
    let cause = source.source().and_then(|cause| cause.downcast_ref());
    match source.kind() {
        // A machine that is offline resolves no name.
        ConnectErrorKind::TimedOut | ConnectErrorKind::Dns => true,
        // A bad certificate, and a port that is not NATS, are of this kind too.
        ConnectErrorKind::Io => matches!(
            cause.map(io::Error::kind),
            Some(
                io::ErrorKind::ConnectionRefused
                    | io::ErrorKind::HostUnreachable
                    | io::ErrorKind::NetworkUnreachable
                    | io::ErrorKind::NetworkDown
                    | io::ErrorKind::AddrNotAvailable
                    | io::ErrorKind::TimedOut
            )
        ),
        _ => false,
    }
}
