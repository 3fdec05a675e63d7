//! Nodes that each send to every shard, and host their part of them.

use std::time::{Duration, Instant};

use ackline::{ProducerController, sharding::ShardRegion};
use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::{task::JoinSet, time::sleep};

use super::{
    accounts::{Accounts, KEYS},
    env::Env,
    harness::{Plan, Target},
    sample::{PER_SECOND, Sample, rate},
};

const FEW: &str = "2 nodes that each send and host";
const MANY: &str = "30 nodes that each send and host";

const SHARDS: u32 = 512;
const MESSAGES: u64 = 1_200_000;
const TIMEOUT: Duration = Duration::from_secs(60);

pub fn register(plan: &mut Plan) {
    plan.case(FEW, PER_SECOND, |env| throughput(env, 2));
    plan.case(MANY, PER_SECOND, |env| {
        let nodes = env.scaled(30).max(3);
        throughput(env, nodes)
    });
    plan.row(MANY, Some(FEW), Target::AtLeast(0.5));
}

pub struct Mesh {
    accounts: Accounts,
    keys: u64,
    producers: Vec<ProducerController<Sample>>,
    regions: Vec<ShardRegion<Sample>>,
    rounds: u64,
}

impl Mesh {
    /// Every producer has sent to every key by the time this returns.
    pub async fn start(env: &Env, nodes: u64) -> Result<Self> {
        let keys = env.scaled(KEYS).min(KEYS);
        let accounts = Accounts::new(env.clone(), SHARDS, keys, nodes);
        let (mut producers, mut regions) = (Vec::new(), Vec::new());
        for _ in 0..nodes {
            let node = accounts.node().await?;
            producers.push(accounts.producer(&node).await?);
            regions.push(accounts.region(&node).await?);
        }
        accounts.balanced(&regions).await;
        let mut mesh = Self {
            accounts,
            keys,
            producers,
            regions,
            rounds: 0,
        };
        mesh.send(1).await?;
        Ok(mesh)
    }

    /// In a round, each producer sends each key one message. Returns when all is confirmed.
    async fn send(&mut self, rounds: u64) -> Result<u64> {
        let (keys, nodes) = (self.keys, self.producers.len() as u64);
        let mut senders = JoinSet::new();
        for (place, producer) in (0..).zip(self.producers.clone()) {
            let firsts = (self.rounds..self.rounds + rounds)
                .map(move |round| (round * nodes + place) * keys);
            senders.spawn(async move {
                for index in firsts.flat_map(|first| first..first + keys) {
                    producer.send(Sample::new(index)).await?;
                }
                anyhow::Ok(())
            });
        }
        senders
            .join_all()
            .await
            .into_iter()
            .try_for_each(|sent| sent)?;
        for producer in &self.producers {
            while producer.status().unconfirmed > 0 {
                sleep(Duration::from_millis(2)).await;
            }
        }
        self.rounds += rounds;
        Ok(rounds * nodes * keys)
    }

    pub async fn finish(self) -> Result<()> {
        try_join_all(self.producers.iter().map(|it| it.shutdown(TIMEOUT))).await?;
        try_join_all(self.regions.iter().map(|it| it.shutdown(TIMEOUT))).await?;
        let sent = self.rounds * self.producers.len() as u64 * self.keys;
        self.accounts.ledger.check(sent)
    }
}

async fn throughput(env: Env, nodes: u64) -> Result<f64> {
    let mut mesh = Mesh::start(&env, nodes).await?;
    let rounds = env.scaled(MESSAGES).div_ceil(nodes * mesh.keys);
    let start = Instant::now();
    let rate = rate(mesh.send(rounds).await?, start);
    mesh.finish().await?;
    Ok(rate)
}
