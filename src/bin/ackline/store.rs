//! The options of `ackline send` that make it durable.

use ackline::producer::ProducerBuilder;
use anyhow::Result;
use bytes::Bytes;

#[derive(Debug, clap::Args)]
#[group(id = "durability")]
pub struct Args {}

impl Args {
    pub async fn apply<P>(
        &self,
        builder: ProducerBuilder<Bytes, P>,
    ) -> Result<ProducerBuilder<Bytes, P>> {
        Ok(builder)
    }
}
