//! Sharded delivery, beside JetStream with one message at a time in each partition.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ackline::{
    Delivery, ProducerController,
    async_nats::{
        Subject,
        jetstream::{self, consumer::pull, stream::StorageType},
    },
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding::{self, ShardRegion},
};
use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use tokio::{task::JoinSet, time::sleep};

use super::{
    env::Env,
    harness::{Plan, Target},
    peers,
    sample::{PER_SECOND, Sample, rate},
};

const SHARDED: &str = "sharded, 10,000 keys on 2 nodes";
const MANY_SHARDS: &str = "sharded, those keys on 4,096 shards";
const SMALL_BURSTS: &str = "sharded, bursts of 200";
const LARGE_BURSTS: &str = "sharded, bursts of 100,000";
const PAUSE: &str = "sharded, longest wait in a handoff";
const STRICT: &str = "JetStream in strict order, 16 partitions";

const SHARDS: u32 = 64;
const KEYS: u64 = 10_000;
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
    plan.case(SMALL_BURSTS, PER_SECOND, |env| {
        bursts(env, SHARDS, 100_000, SMALL_BURST)
    });
    plan.case(LARGE_BURSTS, PER_SECOND, |env| {
        bursts(env, SHARDS, 200_000, 100_000)
    });
    plan.case(PAUSE, "ms", handoff);
    plan.row(SHARDED, Some(STRICT), Target::AtLeast(5.0));
    plan.row(MANY_SHARDS, Some(SHARDED), Target::AtLeast(0.6));
    plan.row(SMALL_BURSTS, Some(LARGE_BURSTS), Target::AtLeast(0.5));
    plan.row(LARGE_BURSTS, Some(SMALL_BURSTS), Target::AtLeast(0.5));
    plan.row(PAUSE, None, Target::AtMost(100.0));
}

/// Checks that each key's samples arrive once each and in order. Sample `n` has key `n` modulo the keys.
struct Ledger {
    next: Vec<AtomicU64>,
    in_order: AtomicU64,
    total: AtomicU64,
}

impl Ledger {
    fn new(keys: u64) -> Arc<Self> {
        Arc::new(Self {
            next: (0..keys).map(AtomicU64::new).collect(),
            in_order: AtomicU64::new(0),
            total: AtomicU64::new(0),
        })
    }

    fn note(&self, sample: &Sample) {
        let keys = self.next.len() as u64;
        let expected = self.next[(sample.index() % keys) as usize].fetch_add(keys, Relaxed);
        self.in_order
            .fetch_add((expected == sample.index()).into(), Relaxed);
        self.total.fetch_add(1, Relaxed);
    }

    fn check(&self, count: u64) -> Result<()> {
        let (in_order, total) = (self.in_order.load(Relaxed), self.total.load(Relaxed));
        ensure!(
            (in_order, total) == (count, count),
            "{total} of {count} messages came, {in_order} in their place"
        );
        Ok(())
    }
}

struct Account(Arc<Ledger>);

#[ractor::actor(message = Delivery<Sample>)]
impl Account {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Sample>>,
        sample: Delivery<Sample>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        self.0.note(&sample);
        sample.confirm();
        Ok(())
    }
}

struct Cluster {
    env: Env,
    ledger: Arc<Ledger>,
    producer: ProducerController<Sample>,
    regions: Vec<ShardRegion<Sample>>,
    sent: u64,
}

impl Cluster {
    /// Two nodes, with an entity running for every key.
    async fn start(env: Env, shards: u32, keys: u64) -> Result<Self> {
        // The run's subject is also its prefix, which gives it a bucket of its own.
        env.delete_afterwards(&format!("KV_{}-shards", env.stream()));
        let producer = sharding::producer(&node(&env).await?, "bench", move |sample: &Sample| {
            (sample.index() % keys).to_be_bytes().into()
        })
        .shards(shards)
        .spawn()
        .await?;
        let mut cluster = Self {
            env,
            ledger: Ledger::new(keys),
            producer,
            regions: Vec::new(),
            sent: 0,
        };
        for _ in 0..2 {
            let region = join(&cluster.env, shards, &cluster.ledger).await?;
            cluster.regions.push(region);
        }
        while cluster
            .regions
            .iter()
            .any(|region| region.status().shards.len() != shards as usize / 2)
        {
            sleep(Duration::from_millis(1)).await;
        }
        cluster.burst(keys).await?;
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
        self.ledger.check(self.sent)
    }
}

async fn node(env: &Env) -> Result<ackline::Node> {
    let builder = ackline::Node::builder().prefix(env.subject());
    Ok(builder.from_client(env.client(65_536).await?)?)
}

async fn join(env: &Env, shards: u32, ledger: &Arc<Ledger>) -> Result<ShardRegion<Sample>> {
    let ledger = ledger.clone();
    let factory = move |_| Actor::spawn(None, Account(ledger.clone()), ());
    let builder = sharding::region(&node(env).await?, "bench").shards(shards);
    Ok(builder.spawn(factory, |sample| sample).await?)
}

async fn bursts(env: Env, shards: u32, count: u64, burst: u64) -> Result<f64> {
    let (count, keys) = (env.scaled(count), env.scaled(KEYS));
    let burst = burst.min(count);
    let mut cluster = Cluster::start(env, shards, keys).await?;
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
    let mut cluster = Cluster::start(env, SHARDS, keys).await?;
    let (env, ledger, leaver) = (
        cluster.env.clone(),
        cluster.ledger.clone(),
        cluster.regions[0].clone(),
    );
    let moving = tokio::spawn(async move {
        let joiner = join(&env, SHARDS, &ledger).await?;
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
