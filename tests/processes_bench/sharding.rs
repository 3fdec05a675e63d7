//! What a region costs in memory, and how long its shards wait after `kill -9`.

use std::time::{Duration, Instant};

use ackline::{
    Delivery, Node, ProducerController,
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding,
};
use anyhow::Result;
use tokio::time::sleep;

use crate::{
    env::Env,
    harness::{Plan, Target},
    usage::memory_kib,
};

const TAKEOVER: &str = "sharded, takeover after kill -9";
const MEMORY: &str = "sharded, memory per entity at 100,000";

pub fn register(plan: &mut Plan) {
    plan.case(TAKEOVER, "s", takeover);
    plan.case(MEMORY, "KiB", memory);
    plan.row(TAKEOVER, None, Target::AtMost(6.0));
    plan.row(MEMORY, None, Target::None);
}

async fn producer(env: &Env) -> Result<ProducerController<u64>> {
    let builder = sharding::producer(&env.node().await?, &env.name, |key: &u64| {
        key.to_be_bytes().into()
    });
    Ok(builder.spawn().await?)
}

/// Has one message for each key confirmed, a thousand at a time.
async fn touch(producer: &ProducerController<u64>, keys: u64) -> Result<()> {
    for first in (0..keys).step_by(1000) {
        let batch = (first..keys.min(first + 1000)).collect();
        producer.request_batch(1000).await?.send(batch)?.await?;
    }
    Ok(())
}

/// From the kill until every shard has confirmed a message, under the default lease.
async fn takeover(env: Env) -> Result<f64> {
    let regions = [
        crate::child("sharding half", &env)?,
        crate::child("sharding half", &env)?,
    ];
    for region in &regions {
        region.has_written(1).await;
    }
    let producer = producer(&env).await?;
    // The kill falls anywhere between two renewals.
    sleep(Duration::from_millis(fastrand::u64(..1000))).await;
    touch(&producer, 1000).await?;
    regions[0].signal("KILL");
    let start = Instant::now();
    touch(&producer, 1000).await?;
    let seconds = start.elapsed().as_secs_f64();
    producer.shutdown(Duration::ZERO).await?;
    Ok(seconds)
}

/// The growth of the process, so it includes ractor's share. The entities have no state of their own.
async fn memory(env: Env) -> Result<f64> {
    let region = crate::child("sharding whole", &env)?;
    region.has_written(1).await;
    let (producer, entities) = (producer(&env).await?, env.scaled(100_000));
    let before = memory_kib(region.pid(), "VmRSS")?;
    touch(&producer, entities).await?;
    let after = memory_kib(region.pid(), "VmRSS")?;
    producer.shutdown(Duration::ZERO).await?;
    Ok((after - before) / entities as f64)
}

struct Empty;

#[ractor::actor(message = Delivery<u64>)]
impl Empty {
    async fn handle(
        &self,
        _: ActorRef<Delivery<u64>>,
        delivery: Delivery<u64>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        delivery.confirm();
        Ok(())
    }
}

/// Runs a region, and prints a line once it has its `part` of the shards.
pub async fn play(part: &str, url: &str, name: &str) -> Result<()> {
    let builder = sharding::region(&Node::connect(url).await?, name);
    let region = builder
        .spawn(|_| Actor::spawn(None, Empty, ()), |delivery| delivery)
        .await?;
    while region.status().shards.len() != if part == "half" { 32 } else { 64 } {
        sleep(Duration::from_millis(1)).await;
    }
    println!("ready");
    Ok(region.stopped().await?)
}
