//! Counters keep their exact totals while the nodes that hold them join and leave.
//!
//! A counter lives in memory and saves itself only when it stops, so one lost or repeated message, or a new owner that
//! started too early, would show in the totals.

mod support;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use ackline::{
    BoxError, Delivery, Node,
    sharding::{self, Entity, Key, ShardRegion},
};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde::{Deserialize, Serialize};

const COUNTERS: u64 = 100;
const ROUNDS: u64 = 100;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Add {
    counter: String,
    amount: u64,
}

/// Stands in for a database that all nodes reach.
type Database = Arc<Mutex<BTreeMap<Vec<u8>, u64>>>;

struct Counter(Database);

struct Total {
    entity: Entity,
    value: u64,
}

type Myself = ActorRef<Delivery<Add>>;

#[ractor::actor(message = Delivery<Add>, state = Total, arguments = Entity)]
impl Counter {
    async fn pre_start(&self, _: Myself, entity: Entity) -> Result<Total, ActorProcessingErr> {
        let value = self
            .0
            .lock()
            .unwrap()
            .get(entity.key())
            .copied()
            .unwrap_or(0);
        Ok(Total { entity, value })
    }

    async fn handle(
        &self,
        _: Myself,
        add: Delivery<Add>,
        total: &mut Total,
    ) -> Result<(), ActorProcessingErr> {
        total.value += add.amount;
        add.confirm();
        Ok(())
    }

    async fn post_stop(&self, _: Myself, total: &mut Total) -> Result<(), ActorProcessingErr> {
        self.0
            .lock()
            .unwrap()
            .insert(total.entity.key().to_vec(), total.value);
        Ok(())
    }
}

/// Each region would be a process of its own.
async fn join(node: &Node, database: &Database) -> Result<ShardRegion<Add>, BoxError> {
    let database = database.clone();
    let factory = move |entity| Actor::spawn(None, Counter(database.clone()), entity);
    Ok(sharding::region(node, "counters")
        .spawn(factory, |delivery| delivery)
        .await?)
}

/// Waits until the shards have finished moving, and returns how many each region serves.
async fn spread(regions: &[ShardRegion<Add>]) -> Vec<usize> {
    loop {
        let counts: Vec<_> = regions
            .iter()
            .map(|region| region.status().shards.len())
            .collect();
        if counts.iter().sum::<usize>() == 64 && counts.iter().all(|&n| n >= 64 / counts.len()) {
            return counts;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (node, _nats) = support::node().await?;
    let database = Database::default();
    let producer = sharding::producer(&node, "counters", |add: &Add| Key::from(&add.counter))
        .spawn()
        .await?;
    let mut regions = vec![join(&node, &database).await?];

    let changes = ["join", "join", "leave", "join", "join", "leave", "leave"];
    for change in changes {
        let sending = async {
            let mut last = None;
            for n in 0..COUNTERS * ROUNDS {
                let counter = format!("counter-{}", n % COUNTERS);
                last = Some(producer.send(Add { counter, amount: 1 }).await?);
            }
            last.expect("something was sent").await?;
            Ok::<_, BoxError>(())
        };
        let changing = async {
            match change {
                "join" => regions.push(join(&node, &database).await?),
                _ => regions.remove(0).shutdown(TIMEOUT).await?,
            }
            Ok(())
        };
        tokio::try_join!(sending, changing)?;
        let shards = spread(&regions).await;
        println!("after a {change}, the nodes serve {shards:?} shards");
    }

    producer.shutdown(TIMEOUT).await?;
    for region in regions {
        region.shutdown(TIMEOUT).await?;
    }
    let (totals, expected) = (database.lock().unwrap(), ROUNDS * changes.len() as u64);
    let exact = totals.values().filter(|&&total| total == expected).count() as u64;
    println!("{exact} of {COUNTERS} counters stand at exactly {expected}");
    assert_eq!(exact, COUNTERS);
    Ok(())
}
