//! `--sharded`.

use ackline::{Node, ProducerController};
use anyhow::{Result, bail};
use bytes::Bytes;

use crate::{output::Output, store};

pub async fn spawn_producer(
    _: &Node,
    _: &str,
    _: &store::Args,
) -> Result<ProducerController<Bytes>> {
    bail!("sharding is not available")
}

pub async fn recv(_: &Node, _: &str, _: Output, _: impl Future<Output = ()>) -> Result<()> {
    bail!("sharding is not available")
}
