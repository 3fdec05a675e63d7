//! One flow of any pattern, as a hurried user would write it.

use std::sync::Arc;

use ackline::{
    ConsumerController, Delivery, Event, Node, ProducerController, SpawnError, Status,
    sharding::{self, ShardRegion},
    work_pulling,
};
use bytes::Bytes;
use parking_lot::Mutex;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde::{Deserialize, Serialize};

use crate::support::{PATIENCE, soon};

pub const FLOW: &str = "orders";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    Plain,
    Work,
    Sharded,
}

pub const PATTERNS: [Pattern; 3] = [Pattern::Plain, Pattern::Work, Pattern::Sharded];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Parcel {
    pub number: u32,
    pub content: Bytes,
}

/// No link can compress it.
pub fn parcel(number: u32, len: usize) -> Parcel {
    let mut content = vec![0; len];
    fastrand::Rng::with_seed(number.into()).fill(&mut content);
    Parcel {
        number,
        content: content.into(),
    }
}

/// What one controller has handled and reported.
#[derive(Clone, Default)]
pub struct Log {
    pub handled: Arc<Mutex<Vec<u32>>>,
    pub events: Arc<Mutex<Vec<Event>>>,
}

impl Log {
    pub fn sink(&self) -> impl Fn(Event) + use<> {
        let events = self.events.clone();
        move |event| events.lock().push(event)
    }

    pub fn sorted(&self) -> Vec<u32> {
        let mut handled = self.handled.lock().clone();
        handled.sort_unstable();
        handled
    }

    /// The events that show a peer, a shard or a frame to have been lost.
    pub fn losses(&self) -> Vec<Event> {
        let mut events = self.events.lock().clone();
        events.retain(|event| {
            matches!(
                event,
                Event::PeerLost { .. } | Event::ShardLost { .. } | Event::Resend { .. }
            )
        });
        events
    }

    fn note(&self, delivery: Delivery<Parcel>) {
        assert!(delivery.content == parcel(delivery.number, delivery.content.len()).content);
        self.handled.lock().push(delivery.number);
        delivery.confirm();
    }
}

#[ractor::actor(message = Delivery<Parcel>)]
impl Log {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Parcel>>,
        delivery: Delivery<Parcel>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        self.note(delivery);
        Ok(())
    }
}

pub enum Receiver {
    Consumer(ConsumerController<Parcel>),
    Region(ShardRegion<Parcel>),
}

impl Receiver {
    pub fn status(&self) -> Status {
        match self {
            Self::Consumer(consumer) => consumer.status(),
            Self::Region(region) => region.status(),
        }
    }
}

pub async fn region(node: &Node, log: &Log) -> Result<ShardRegion<Parcel>, SpawnError> {
    let (builder, log) = (
        sharding::region(node, FLOW).on_event(log.sink()),
        log.clone(),
    );
    soon(builder.spawn(move |_| Actor::spawn(None, log.clone(), ()), |it| it)).await
}

impl Pattern {
    pub fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Plain => &[],
            Self::Work => &["--work"],
            Self::Sharded => &["--sharded"],
        }
    }

    pub async fn receiver(self, node: &Node, log: &Log) -> Receiver {
        let consumer = match self {
            Self::Plain => {
                ConsumerController::builder(node, FLOW)
                    .on_event(log.sink())
                    .spawn()
                    .await
            }
            Self::Work => {
                work_pulling::worker(node, FLOW)
                    .on_event(log.sink())
                    .spawn()
                    .await
            }
            Self::Sharded => return Receiver::Region(region(node, log).await.unwrap()),
        };
        let (consumer, log) = (consumer.unwrap(), log.clone());
        let mut deliveries = consumer.deliveries();
        tokio::spawn(async move {
            while let Some(delivery) = deliveries.next().await {
                log.note(delivery);
            }
        });
        Receiver::Consumer(consumer)
    }

    pub async fn producer(self, node: &Node, log: &Log) -> ProducerController<Parcel> {
        let spawned = match self {
            Self::Plain => {
                ProducerController::builder(node, FLOW)
                    .on_event(log.sink())
                    .spawn()
                    .await
            }
            Self::Work => {
                work_pulling::producer(node, FLOW)
                    .on_event(log.sink())
                    .spawn()
                    .await
            }
            Self::Sharded => {
                let builder =
                    sharding::producer(node, FLOW, |parcel: &Parcel| parcel.number.into());
                soon(builder.on_event(log.sink()).spawn()).await
            }
        };
        spawned.unwrap()
    }

    /// Sends a parcel of each length, and checks that each is handled once. Returns all that both ends have reported.
    pub async fn carry(self, from: &Node, to: &Node, lens: &[usize]) -> Log {
        let log = Log::default();
        let (receiver, producer) = (
            self.receiver(to, &log).await,
            self.producer(from, &log).await,
        );
        send(&producer, 0, lens).await;
        assert_eq!(
            log.sorted(),
            Vec::from_iter(0..lens.len() as u32),
            "{self:?}"
        );
        producer.shutdown(PATIENCE).await.unwrap();
        match receiver {
            Receiver::Consumer(consumer) => consumer.shutdown(PATIENCE).await.unwrap(),
            Receiver::Region(region) => region.shutdown(PATIENCE).await.unwrap(),
        }
        log
    }
}

/// Returns when all are confirmed.
pub async fn send(producer: &ProducerController<Parcel>, first: u32, lens: &[usize]) {
    let mut receipts = Vec::new();
    for (number, &len) in (first..).zip(lens) {
        receipts.push(soon(producer.send(parcel(number, len))).await.unwrap());
    }
    for receipt in receipts {
        soon(receipt).await.unwrap();
    }
}
