//! Entities that do as their messages say, and a journal of all that they did.

// Each target uses a part of this.
#![allow(dead_code)]

use std::{collections::HashMap, sync::Arc, time::Duration};

use ackline::{
    Delivery, Event, Node, ProducerController, SpawnError,
    consumer::ConsumerBuilder,
    producer::ProducerBuilder,
    sharding::{self, Entity, Hosting, ShardRegion, Sharded, shard_of},
};
use parking_lot::{Mutex, MutexGuard};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde::{Deserialize, Serialize};
use tokio::{sync::watch, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use crate::support::{PATIENCE, soon, until};

pub const FLOW: &str = "orders";
pub const SHARDS: u32 = 8;
pub const SHORT_LEASE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Act {
    #[default]
    Confirm,
    /// Confirms once the journal's gate is open.
    Wait,
    Passivate,
    StopItself,
    /// Panics on this many attempts.
    Panic(u32),
    Reject,
    /// Keeps the delivery in its state, and fails.
    FailHolding,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub key: Vec<u8>,
    pub nr: u32,
    pub act: Act,
    pub padding: bytes::Bytes,
}

pub fn order(key: impl AsRef<[u8]>, nr: u32, act: Act) -> Order {
    Order {
        key: key.as_ref().to_vec(),
        nr,
        act,
        ..Order::default()
    }
}

/// The first of an endless run of keys that falls in `shard`, after skipping `skip` of them.
pub fn key_in(shard: u32, skip: usize) -> String {
    let keys = (0..).map(|n| format!("key-{n}"));
    keys.filter(|key| shard_of(key.as_bytes(), SHARDS) == shard)
        .nth(skip)
        .unwrap()
}

#[derive(Debug, Default)]
pub struct Story {
    pub handled: Vec<u32>,
    pub attempts: Vec<u32>,
    pub tokens: Vec<u64>,
    pub starts: usize,
    pub saves: usize,
    pub waiting: usize,
    pub stopping: bool,
    /// Set by a test: how many starts fail, and whether `post_stop` waits for the gate.
    pub failing_starts: usize,
    pub slow_to_stop: bool,
    active: usize,
}

#[derive(Debug, Default)]
pub struct Pages {
    pub keys: HashMap<Vec<u8>, Story>,
    pub events: Vec<Event>,
    /// How often an entity started while another of its key lived.
    pub overlaps: usize,
    pub most_alive: usize,
    alive: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Journal {
    pages: Arc<Mutex<Pages>>,
    gate: watch::Sender<bool>,
}

impl Journal {
    pub fn pages(&self) -> MutexGuard<'_, Pages> {
        self.pages.lock()
    }

    pub fn of<R>(&self, key: impl AsRef<[u8]>, read: impl FnOnce(&mut Story) -> R) -> R {
        read(self.pages().keys.entry(key.as_ref().to_vec()).or_default())
    }

    pub fn handled(&self, key: impl AsRef<[u8]>) -> Vec<u32> {
        self.of(key, |story| story.handled.clone())
    }

    pub fn count(&self, is_it: impl Fn(&Event) -> bool) -> usize {
        self.pages()
            .events
            .iter()
            .filter(|event| is_it(event))
            .count()
    }

    pub fn open_gate(&self) {
        self.gate.send_replace(true);
    }

    async fn pass_gate(&self) {
        let _ = self.gate.subscribe().wait_for(|open| *open).await;
    }

    pub async fn region(&self, node: &Node) -> ShardRegion<Order> {
        self.spawn(region(node)).await
    }

    pub async fn spawn(&self, builder: ConsumerBuilder<Order, Hosting>) -> ShardRegion<Order> {
        soon(self.try_spawn(builder)).await.unwrap()
    }

    pub async fn try_spawn(
        &self,
        builder: ConsumerBuilder<Order, Hosting>,
    ) -> Result<ShardRegion<Order>, SpawnError> {
        let (journal, events) = (self.clone(), self.clone());
        let factory = move |entity| Actor::spawn(None, Clerk(journal.clone()), entity);
        let builder = builder.on_event(move |event| events.pages().events.push(event));
        builder.spawn(factory, |delivery| delivery).await
    }

    /// Keeps `keys` keys busy until the returned load is finished.
    pub fn load(&self, producer: &ProducerController<Order>, keys: usize) -> Load {
        let (producer, stop) = (producer.clone(), CancellationToken::new());
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            let mut rounds = 0;
            while !stopped.is_cancelled() {
                for key in 0..keys {
                    producer
                        .send(order(key.to_string(), rounds, Act::Confirm))
                        .await
                        .unwrap();
                }
                rounds += 1;
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            producer.shutdown(PATIENCE).await.unwrap();
            rounds
        });
        Load {
            journal: self.clone(),
            keys,
            stop,
            task,
        }
    }
}

pub struct Load {
    journal: Journal,
    keys: usize,
    stop: CancellationToken,
    task: JoinHandle<u32>,
}

impl Load {
    /// Waits until every key has handled something new.
    pub async fn flows(&self) {
        let last = |key: usize| {
            self.journal
                .of(key.to_string(), |story| story.handled.last().copied())
        };
        let before: Vec<_> = (0..self.keys).map(last).collect();
        until(|| (0..self.keys).all(|key| last(key) > before[key])).await;
    }

    /// Checks that each key had all its messages in order, and returns how many came again.
    pub async fn finish(self) -> usize {
        self.stop.cancel();
        let rounds = soon(self.task).await.unwrap();
        let repeats = |key: usize| {
            let handled = self.journal.handled(key.to_string());
            assert_in_order(&handled, rounds);
            handled.len() - rounds as usize
        };
        (0..self.keys).map(repeats).sum()
    }
}

/// A new owner may go back to what was unconfirmed, but nothing is skipped.
#[track_caller]
pub fn assert_in_order(handled: &[u32], count: u32) {
    let mut next = 0;
    for &nr in handled {
        assert!(nr <= next, "{nr} came before {next}");
        next = next.max(nr + 1);
    }
    assert_eq!(next, count);
}

/// With a lease that no test outlasts, so that only a handoff can move a shard.
pub fn region(node: &Node) -> ConsumerBuilder<Order, Hosting> {
    let builder = sharding::region(node, FLOW).shards(SHARDS);
    builder
        .lease_timeout(PATIENCE * 2)
        .handoff_timeout(PATIENCE)
}

pub fn producer_builder(node: &Node) -> ProducerBuilder<Order, Sharded> {
    sharding::producer(node, FLOW, |order: &Order| (&order.key).into()).shards(SHARDS)
}

pub async fn producer(node: &Node) -> ProducerController<Order> {
    soon(producer_builder(node).spawn()).await.unwrap()
}

/// Sends all, then waits until each is confirmed.
pub async fn deliver(
    producer: &ProducerController<Order>,
    orders: impl IntoIterator<Item = Order>,
) {
    let mut receipts = Vec::new();
    for order in orders {
        receipts.push(soon(producer.send(order)).await.unwrap());
    }
    for receipt in receipts {
        soon(receipt).await.unwrap();
    }
}

pub async fn spread(regions: &[&ShardRegion<Order>], shards: u32) {
    until(|| {
        let counts: Vec<_> = regions
            .iter()
            .map(|region| region.status().shards.len())
            .collect();
        let even = counts
            .iter()
            .all(|a| counts.iter().all(|b| a.abs_diff(*b) <= 1));
        even && counts.iter().sum::<usize>() == shards as usize
    })
    .await;
}

struct Clerk(Journal);

/// Counts an entity as alive for as long as its state exists.
struct Presence(Journal, Entity, Option<Delivery<Order>>);

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.of(self.1.key(), |story| story.active -= 1);
        self.0.pages().alive -= 1;
    }
}

type Myself = ActorRef<Delivery<Order>>;

#[ractor::actor(message = Delivery<Order>, state = Presence, arguments = Entity)]
impl Clerk {
    async fn pre_start(&self, _: Myself, entity: Entity) -> Result<Presence, ActorProcessingErr> {
        let mut pages = self.0.pages();
        let story = pages.keys.entry(entity.key().to_vec()).or_default();
        story.starts += 1;
        if story.starts <= story.failing_starts {
            return Err("the database is away".into());
        }
        story.active += 1;
        pages.overlaps += story.active - 1;
        pages.alive += 1;
        pages.most_alive = pages.most_alive.max(pages.alive);
        Ok(Presence(self.0.clone(), entity, None))
    }

    async fn handle(
        &self,
        myself: Myself,
        order: Delivery<Order>,
        state: &mut Presence,
    ) -> Result<(), ActorProcessingErr> {
        let entity = &state.1;
        match order.act {
            Act::Wait => {
                self.0.of(entity.key(), |story| story.waiting += 1);
                self.0.pass_gate().await;
            }
            Act::Passivate => entity.passivate(),
            Act::StopItself => myself.stop(None),
            Act::Panic(times) if order.attempt() <= times => {
                std::panic::resume_unwind(Box::new("as told"))
            }
            Act::Reject => {
                order.reject("as told");
                return Ok(());
            }
            Act::FailHolding => {
                state.2 = Some(order);
                return Err("as told".into());
            }
            Act::Confirm | Act::Panic(_) => {}
        }
        assert_eq!(order.fencing_token(), Some(entity.fencing_token()));
        self.0.of(entity.key(), |story| {
            story.handled.push(order.nr);
            story.attempts.push(order.attempt());
            story.tokens.push(entity.fencing_token());
        });
        order.confirm();
        Ok(())
    }

    async fn post_stop(&self, _: Myself, state: &mut Presence) -> Result<(), ActorProcessingErr> {
        self.0.of(state.1.key(), |story| story.stopping = true);
        if self.0.of(state.1.key(), |story| story.slow_to_stop) {
            self.0.pass_gate().await;
        }
        self.0.of(state.1.key(), |story| story.saves += 1);
        Ok(())
    }
}
