//! Durable producers, end to end.

use std::time::{Duration, Instant};

use ackline::{
    ConsumerController, Node, ProducerController,
    durable::{DiskStore, JetStreamStore, Store},
};
use anyhow::{Context, Result};

use super::{
    env::Env,
    harness::{Plan, Target},
    peers,
    sample::{PER_SECOND, Sample, Tally, rate},
};

const DISK: &str = "durable, one by one, store on disk";
const JETSTREAM: &str = "durable, one by one, store in JetStream";

pub fn register(plan: &mut Plan) {
    plan.case(DISK, PER_SECOND, |env| async move {
        let directory = Scratch::new(&env);
        let store = DiskStore::open(&directory.0).await?;
        run(&env, env.node().await?, store).await
    });
    plan.case(JETSTREAM, PER_SECOND, |env| async move {
        let node = env.node().await?;
        let store = JetStreamStore::builder(&node, &env.name).open().await?;
        env.delete_afterwards(store.stream_name());
        run(&env, node, store).await
    });
    for case in [DISK, JETSTREAM] {
        plan.row(case, Some(peers::JETSTREAM_FILE), Target::AtLeast(3.0));
    }
}

/// Messages per second, from the first send until the last confirmation is stored and the store is closed.
async fn run(env: &Env, node: Node, store: impl Store) -> Result<f64> {
    let count = env.scaled(1_000_000);
    let consumer = ConsumerController::<Sample>::builder(&env.node().await?, &env.name);
    let consumer = consumer.spawn().await?;
    let producer = ProducerController::builder(&node, &env.name).store(store);
    let producer = producer.spawn().await?;

    let start = Instant::now();
    let sending = tokio::spawn(async move {
        for index in 0..count {
            producer.send(Sample::new(index)).await?;
        }
        producer.shutdown(Duration::MAX).await?;
        anyhow::Ok(producer.stopped().await?)
    });
    let (mut deliveries, mut tally) = (consumer.deliveries(), Tally::new(count));
    let receiving = async {
        while !tally.is_complete() {
            let delivery = deliveries.next().await.context("the consumer stopped")?;
            tally.check(&delivery)?;
            delivery.confirm();
        }
        Ok(())
    };
    tokio::try_join!(receiving, async { sending.await? })?;
    let rate = rate(count, start);
    consumer.shutdown(Duration::from_secs(1)).await?;
    Ok(rate)
}

/// A directory that goes however the case ends. It is in the working directory, as `/tmp` is often in memory.
struct Scratch(std::path::PathBuf);

impl Scratch {
    fn new(env: &Env) -> Self {
        Self(format!(".ackline-{}", env.name).into())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
