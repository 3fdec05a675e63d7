//! Sharded delivery, beside JetStream with one message at a time in each partition.

use std::time::{Duration, Instant};

use ackline::{
    ProducerController,
    async_nats::{
        Subject,
        jetstream::{self, consumer::pull, stream::StorageType},
    },
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding::ShardRegion,
};
use anyhow::{Context, Result};
use futures_util::StreamExt;
use tokio::{sync::oneshot, task::JoinSet, time::sleep};

use super::{
    accounts::{Accounts, KEYS, Ledger},
    env::Env,
    harness::{Plan, Target},
    peers,
    sample::{PER_SECOND, Sample, rate},
};

const SHARDED: &str = "sharded, 10,000 keys on 2 nodes";
const MANY_SHARDS: &str = "sharded, those keys on 4,096 shards";
const NEW_KEYS: &str = "sharded, keys that are each seen once";
const SPAWNS: &str = "ractor alone, a new actor for each message";
const SMALL_BURSTS: &str = "sharded, bursts of 200";
const LARGE_BURSTS: &str = "sharded, bursts of 100,000";
const PAUSE: &str = "sharded, longest wait in a handoff";
const STRICT: &str = "JetStream in strict order, 16 partitions";

const SHARDS: u32 = 64;
const SMALL_BURST: u64 = 200;
const PARTITIONS: u64 = 16;
const TIMEOUT: Duration = Duration::from_secs(30);

pub fn register(plan: &mut Plan) {
    plan.case(STRICT, PER_SECOND, strict);
    plan.case(SHARDED, PER_SECOND, |env| {
        bursts(env, SHARDS, 500_000, 500_000)
    });
    plan.case(MANY_SHARDS, PER_SECOND, |env| {
        bursts(env, 4096, 500_000, 500_000)
    });
    plan.case(NEW_KEYS, PER_SECOND, new_keys);
    plan.case(SPAWNS, PER_SECOND, spawns);
    plan.case(SMALL_BURSTS, PER_SECOND, |env| {
        bursts(env, SHARDS, 100_000, SMALL_BURST)
    });
    plan.case(LARGE_BURSTS, PER_SECOND, |env| {
        bursts(env, SHARDS, 200_000, 100_000)
    });
    plan.case(PAUSE, "ms", handoff);
    plan.row(SHARDED, Some(STRICT), Target::AtLeast(12.0));
    plan.row(NEW_KEYS, Some(SHARDED), Target::AtLeast(0.5));
    plan.row(NEW_KEYS, Some(SPAWNS), Target::None);
    plan.row(MANY_SHARDS, Some(SHARDED), Target::AtLeast(0.6));
    plan.row(SMALL_BURSTS, Some(LARGE_BURSTS), Target::AtLeast(0.5));
    plan.row(LARGE_BURSTS, Some(SMALL_BURSTS), Target::AtLeast(0.5));
    plan.row(PAUSE, None, Target::AtMost(50.0));
}

struct Cluster {
    accounts: Accounts,
    producer: ProducerController<Sample>,
    regions: Vec<ShardRegion<Sample>>,
    sent: u64,
}

impl Cluster {
    /// Two nodes, with an entity running for each of the first `live` keys.
    async fn start(accounts: Accounts, live: u64) -> Result<Self> {
        let producer = accounts.producer(&accounts.node().await?).await?;
        let mut regions = Vec::new();
        for _ in 0..2 {
            regions.push(accounts.region(&accounts.node().await?).await?);
        }
        accounts.balanced(&regions).await;
        let mut cluster = Self {
            accounts,
            producer,
            regions,
            sent: 0,
        };
        cluster.burst(live).await?;
        Ok(cluster)
    }

    /// Sends one by one, then waits until all is confirmed.
    async fn burst(&mut self, count: u64) -> Result<()> {
        let (end, mut receipts) = (self.sent + count, Vec::new());
        for index in self.sent..end {
            let receipt = self.producer.send(Sample::new(index)).await?;
            if end - index <= SMALL_BURST {
                receipts.push(receipt);
            }
        }
        self.sent = end;
        for receipt in receipts {
            receipt.await?;
        }
        // Keys do not wait for each other, so earlier messages may still be on their way.
        while count > SMALL_BURST && self.producer.status().unconfirmed > 0 {
            sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    }

    async fn finish(self) -> Result<()> {
        self.producer.shutdown(TIMEOUT).await?;
        for region in self.regions {
            region.shutdown(TIMEOUT).await?;
        }
        self.accounts.ledger.check(self.sent)
    }
}

async fn bursts(env: Env, shards: u32, count: u64, burst: u64) -> Result<f64> {
    let (count, keys) = (env.scaled(count), env.scaled(KEYS));
    let burst = burst.min(count);
    let cluster = Cluster::start(Accounts::new(env, shards, keys, 1), keys).await?;
    time(cluster, count, burst).await
}

/// Each message starts an entity.
async fn new_keys(env: Env) -> Result<f64> {
    let (count, live) = (env.scaled(100_000), env.scaled(1000));
    let cluster = Cluster::start(Accounts::new(env, SHARDS, live + count, 1), live).await?;
    time(cluster, count, count).await
}

/// What starting the entities costs with no delivery at all, on every core.
async fn spawns(env: Env) -> Result<f64> {
    let lanes = std::thread::available_parallelism()?.get() as u64 * 16;
    let (each, mut tasks) = (env.scaled(100_000).div_ceil(lanes), JoinSet::new());
    let start = Instant::now();
    for _ in 0..lanes {
        tasks.spawn(async move {
            let mut actors = Vec::new();
            for _ in 0..each {
                let ((actor, _), (done, handled)) =
                    (Actor::spawn(None, Echo, ()).await?, oneshot::channel());
                actor
                    .cast(Ping(done))
                    .ok()
                    .context("the actor had stopped")?;
                handled.await?;
                actors.push(actor);
            }
            anyhow::Ok(actors)
        });
    }
    let actors = tasks.join_all().await;
    let rate = rate(each * lanes, start);
    for actors in actors {
        for actor in actors? {
            actor.stop_and_wait(None, None).await?;
        }
    }
    Ok(rate)
}

struct Echo;

struct Ping(oneshot::Sender<()>);

#[cfg(feature = "cluster")]
impl ractor::Message for Ping {}

#[ractor::actor(message = Ping)]
impl Echo {
    async fn handle(
        &self,
        _: ActorRef<Ping>,
        ping: Ping,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let _ = ping.0.send(());
        Ok(())
    }
}

async fn time(mut cluster: Cluster, count: u64, burst: u64) -> Result<f64> {
    let start = Instant::now();
    for _ in 0..count / burst {
        cluster.burst(burst).await?;
    }
    let rate = rate(count / burst * burst, start);
    cluster.finish().await?;
    Ok(rate)
}

/// The longest that a burst across all shards takes while a third node joins and one of the first two leaves.
async fn handoff(env: Env) -> Result<f64> {
    let keys = env.scaled(KEYS);
    let accounts = Accounts::new(env, SHARDS, keys, 1);
    let mut cluster = Cluster::start(accounts.clone(), keys).await?;
    let leaver = cluster.regions[0].clone();
    let moving = tokio::spawn(async move {
        let joiner = accounts.region(&accounts.node().await?).await?;
        for (region, shards) in [(None, 21), (Some(leaver), 32)] {
            if let Some(region) = region {
                region.shutdown(TIMEOUT).await?;
            }
            while joiner.status().shards.len() < shards {
                sleep(Duration::from_millis(1)).await;
            }
            // The producer has yet to find the new owner.
            sleep(Duration::from_millis(200)).await;
        }
        anyhow::Ok(joiner)
    });
    let mut longest = Duration::ZERO;
    while !moving.is_finished() {
        let start = Instant::now();
        cluster.burst(SMALL_BURST).await?;
        longest = longest.max(start.elapsed());
    }
    cluster.regions.push(moving.await??);
    cluster.finish().await?;
    Ok(longest.as_secs_f64() * 1000.0)
}

/// Order survives a redelivery only if each partition has one message unacknowledged at a time.
async fn strict(env: Env) -> Result<f64> {
    let count = env.scaled(32_000);
    let stream = peers::create_stream(&env, StorageType::Memory).await?;
    let subjects =
        (0..PARTITIONS).map(|partition| Subject::from(format!("{}.{partition}", env.subject())));
    let subjects: Vec<_> = subjects.collect();
    let (ledger, mut consumers) = (Ledger::new(KEYS), JoinSet::new());
    for subject in &subjects {
        let config = pull::Config {
            filter_subject: subject.to_string(),
            max_ack_pending: 1,
            ..Default::default()
        };
        let consumer = stream.create_consumer(config).await?;
        let mut messages = consumer
            .stream()
            .max_messages_per_batch(1000)
            .messages()
            .await?;
        let ledger = ledger.clone();
        consumers.spawn(async move {
            for _ in 0..count / PARTITIONS {
                let message = messages.next().await.context("the consumer ended")??;
                ledger.note(&Sample::decode(&message.payload)?);
                message.ack().await.map_err(anyhow::Error::from_boxed)?;
            }
            anyhow::Ok(())
        });
    }
    let publisher = jetstream::new(env.client(16).await?);

    let start = Instant::now();
    let addressed = move |index| {
        (
            subjects[(index % KEYS % PARTITIONS) as usize].clone(),
            Sample::new(index),
        )
    };
    peers::publish_to_stream(publisher, (0..count).map(addressed)).await?;
    consumers
        .join_all()
        .await
        .into_iter()
        .try_for_each(|consumed| consumed)?;
    let rate = rate(count, start);
    ledger.check(count)?;
    Ok(rate)
}
