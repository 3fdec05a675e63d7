//! The sharded flow that the cases share: an account for each key, which checks what it gets.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use ackline::{
    Delivery, Node, ProducerController,
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding::{self, ShardRegion},
};
use anyhow::{Result, ensure};
use tokio::time::sleep;

use super::{env::Env, sample::Sample};

pub const KEYS: u64 = 10_000;

/// Checks that each key's samples arrive once each and in order. Sample `n` has key `n` modulo the keys.
pub struct Ledger {
    next: Vec<AtomicU64>,
    misplaced: AtomicU64,
}

impl Ledger {
    pub fn new(keys: u64) -> Arc<Self> {
        Arc::new(Self {
            next: (0..keys).map(AtomicU64::new).collect(),
            misplaced: AtomicU64::new(0),
        })
    }

    pub fn note(&self, sample: &Sample) {
        let keys = self.next.len() as u64;
        let expected = self.next[(sample.index() % keys) as usize].fetch_add(keys, Relaxed);
        if expected != sample.index() {
            self.misplaced.fetch_add(1, Relaxed);
        }
    }

    pub fn check(&self, count: u64) -> Result<()> {
        let keys = self.next.len() as u64;
        let total: u64 = self.next.iter().map(|next| next.load(Relaxed) / keys).sum();
        let in_order = total - self.misplaced.load(Relaxed);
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

#[derive(Clone)]
pub struct Accounts {
    env: Env,
    shards: u32,
    keys: u64,
    pub ledger: Arc<Ledger>,
}

impl Accounts {
    /// The ledger tells `producers` apart if they take turns with runs of `keys` samples.
    pub fn new(env: Env, shards: u32, keys: u64, producers: u64) -> Self {
        // The run's subject is also its prefix, which gives it a bucket of its own.
        env.delete_afterwards(&format!("KV_{}-shards", env.stream()));
        let ledger = Ledger::new(keys * producers);
        Self {
            env,
            shards,
            keys,
            ledger,
        }
    }

    pub async fn node(&self) -> Result<Node> {
        let builder = Node::builder().prefix(self.env.subject());
        Ok(builder.from_client(self.env.client(65_536).await?)?)
    }

    pub async fn producer(&self, node: &Node) -> Result<ProducerController<Sample>> {
        let keys = self.keys;
        let builder = sharding::producer(node, "bench", move |sample: &Sample| {
            (sample.index() % keys).to_be_bytes().into()
        });
        Ok(builder.shards(self.shards).spawn().await?)
    }

    pub async fn region(&self, node: &Node) -> Result<ShardRegion<Sample>> {
        let ledger = self.ledger.clone();
        let factory = move |_| Actor::spawn(None, Account(ledger.clone()), ());
        let builder = sharding::region(node, "bench").shards(self.shards);
        Ok(builder.spawn(factory, |sample| sample).await?)
    }

    /// Waits until the shards are spread evenly.
    pub async fn balanced(&self, regions: &[ShardRegion<Sample>]) {
        let (shards, pause) = (
            self.shards as usize,
            Duration::from_millis(regions.len() as u64),
        );
        let even = shards / regions.len()..=shards.div_ceil(regions.len());
        loop {
            let counts = Vec::from_iter(regions.iter().map(|it| it.status().shards.len()));
            if counts.iter().all(|count| even.contains(count))
                && counts.iter().sum::<usize>() == shards
            {
                return;
            }
            sleep(pause).await;
        }
    }
}
