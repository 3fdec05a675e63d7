//! An application of actors that handles numbers in any pattern, and keeps count of what it does.

use std::{
    collections::HashSet,
    ops::Range,
    sync::{Arc, Once},
    time::Duration,
};

use ackline::{
    BoxError, ConsumerController, Delivery, Event, Node, ProducerController, Status,
    consumer::ConsumerBuilder,
    producer::ProducerBuilder,
    sharding::{self, Entity, Hosting, ShardRegion, Sharded},
    work_pulling,
};
use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::time::sleep;

use crate::{
    fixture::{FLOW, Log, all_confirmed, consumer, send_all},
    support::{PATIENCE, soon, until},
};

/// A number's key is its remainder by this.
pub const KEYS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    PointToPoint,
    WorkPulling,
    Sharding,
}

pub const ALL: [Pattern; 3] = [
    Pattern::PointToPoint,
    Pattern::WorkPulling,
    Pattern::Sharding,
];

type Hook<I, O> = Arc<dyn Fn(I) -> BoxFuture<'static, O> + Send + Sync>;

/// Clones share their counts.
#[derive(Clone)]
pub struct App {
    start: Hook<u64, Result<(), BoxError>>,
    handle: Hook<Delivery<u64>, ()>,
    counts: Arc<Mutex<Counts>>,
}

#[derive(Default)]
struct Counts {
    runs: Vec<u64>,
    active: HashSet<u64>,
    active_twice: Vec<u64>,
}

impl App {
    /// One that confirms everything.
    pub fn healthy() -> Self {
        Self::handling(async |delivery| delivery.confirm())
    }

    pub fn handling<F: Future<Output = ()> + Send + 'static>(
        handle: impl Fn(Delivery<u64>) -> F + Send + Sync + 'static,
    ) -> Self {
        static TRACING: Once = Once::new();
        TRACING.call_once(|| tracing_subscriber::fmt().with_writer(std::io::sink).init());
        Self {
            start: Arc::new(|_| async { Ok(()) }.boxed()),
            handle: Arc::new(move |delivery| handle(delivery).boxed()),
            counts: Arc::default(),
        }
    }

    /// Another handler, with the same counts.
    pub fn with_handler<F: Future<Output = ()> + Send + 'static>(
        &self,
        handle: impl Fn(Delivery<u64>) -> F + Send + Sync + 'static,
    ) -> Self {
        Self {
            counts: self.counts.clone(),
            ..Self::handling(handle)
        }
    }

    /// What each entity does in `pre_start`, given its key.
    pub fn starting<F: Future<Output = Result<(), BoxError>> + Send + 'static>(
        mut self,
        start: impl Fn(u64) -> F + Send + Sync + 'static,
    ) -> Self {
        self.start = Arc::new(move |key| start(key).boxed());
        self
    }

    /// The numbers with which the handler was called, in that order.
    pub fn runs(&self) -> Vec<u64> {
        self.counts.lock().runs.clone()
    }

    #[track_caller]
    pub fn begins(&self, number: u64) -> impl Future<Output = ()> {
        until(move || self.counts.lock().runs.contains(&number))
    }

    /// Checks that exactly these ran, once each, and that no key had two entities at a time.
    #[track_caller]
    pub fn ran_once(&self, numbers: impl IntoIterator<Item = u64>) {
        let (mut runs, mut numbers) = (self.runs(), Vec::from_iter(numbers));
        runs.sort_unstable();
        numbers.sort_unstable();
        let twice = runs.windows(2).find(|pair| pair[0] == pair[1]);
        assert_eq!(twice.map(|pair| pair[0]), None, "it ran twice");
        assert_eq!(runs.len(), numbers.len(), "how many ran");
        assert!(runs == numbers, "others ran");
        assert_eq!(self.counts.lock().active_twice, [0; 0], "active twice");
    }

    pub async fn serve(&self, pattern: Pattern, node: &Node) -> Host {
        match pattern {
            Pattern::PointToPoint => {
                let events = Log::default();
                let builder = consumer(node).on_event(events.sink());
                self.attach(builder.spawn().await.unwrap(), events).await
            }
            Pattern::WorkPulling => {
                let events = Log::default();
                let builder = work_pulling::worker(node, FLOW).on_event(events.sink());
                self.attach(builder.spawn().await.unwrap(), events).await
            }
            Pattern::Sharding => self.host(region(node)).await,
        }
    }

    pub async fn attach(&self, consumer: ConsumerController<u64>, events: Log<Event>) -> Host {
        let (actor, _) = Actor::spawn(None, self.clone(), None).await.unwrap();
        consumer.start(actor, |delivery| delivery);
        Host {
            end: End::Consumer(consumer),
            events,
        }
    }

    pub async fn host(&self, builder: ConsumerBuilder<u64, Hosting>) -> Host {
        let (app, events) = (self.clone(), Log::default());
        let factory = move |entity| Actor::spawn(None, app.clone(), Some(entity));
        let region = builder.on_event(events.sink()).spawn(factory, |it| it);
        Host {
            end: End::Region(soon(region).await.unwrap()),
            events,
        }
    }
}

/// Counts a key as active until it is dropped, as a kill skips `post_stop`.
pub struct Presence(u64, Arc<Mutex<Counts>>);

impl Drop for Presence {
    fn drop(&mut self) {
        self.1.lock().active.remove(&self.0);
    }
}

#[ractor::actor(message = Delivery<u64>, state = Option<Presence>, arguments = Option<Entity>)]
impl App {
    async fn pre_start(
        &self,
        _: ActorRef<Delivery<u64>>,
        entity: Option<Entity>,
    ) -> Result<Option<Presence>, ActorProcessingErr> {
        let Some(entity) = entity else {
            return Ok(None);
        };
        let key = str::from_utf8(entity.key())?.parse()?;
        if !self.counts.lock().active.insert(key) {
            self.counts.lock().active_twice.push(key);
        }
        let presence = Presence(key, self.counts.clone());
        (self.start)(key).await?;
        Ok(Some(presence))
    }

    async fn handle(
        &self,
        _: ActorRef<Delivery<u64>>,
        delivery: Delivery<u64>,
        _: &mut Option<Presence>,
    ) -> Result<(), ActorProcessingErr> {
        self.counts.lock().runs.push(*delivery);
        (self.handle)(delivery).await;
        Ok(())
    }
}

pub enum End {
    Consumer(ConsumerController<u64>),
    Region(ShardRegion<u64>),
}

/// A consumer, a worker or a region.
pub struct Host {
    pub end: End,
    pub events: Log<Event>,
}

impl Host {
    pub fn status(&self) -> Status {
        match &self.end {
            End::Consumer(consumer) => consumer.status(),
            End::Region(region) => region.status(),
        }
    }

    pub fn shards(&self) -> usize {
        self.status().shards.len()
    }

    /// How often it has taken a shard up.
    pub fn acquired(&self) -> usize {
        self.events
            .count(|event| matches!(event, Event::ShardAcquired { .. }))
    }

    pub fn times_aside(&self) -> usize {
        self.events
            .count(|event| matches!(event, Event::SteppedAside { .. }))
    }

    pub async fn shut_down(&self) {
        let outcome = match &self.end {
            End::Consumer(consumer) => consumer.shutdown(PATIENCE).await,
            End::Region(region) => region.shutdown(PATIENCE).await,
        };
        outcome.unwrap();
    }
}

pub fn region(node: &Node) -> ConsumerBuilder<u64, Hosting> {
    sharding::region(node, FLOW)
}

pub fn keyed(node: &Node) -> ProducerBuilder<u64, Sharded> {
    sharding::producer(node, FLOW, |number: &u64| (number % KEYS).into())
}

pub async fn producer(pattern: Pattern, node: &Node) -> ProducerController<u64> {
    watched_producer(pattern, node).await.0
}

pub async fn watched_producer(
    pattern: Pattern,
    node: &Node,
) -> (ProducerController<u64>, Log<Event>) {
    let events = Log::default();
    let hear = events.sink();
    let spawned = match pattern {
        Pattern::PointToPoint => {
            let builder = ProducerController::builder(node, FLOW);
            builder.on_event(hear).spawn().await
        }
        Pattern::WorkPulling => {
            let builder = work_pulling::producer(node, FLOW);
            builder.on_event(hear).spawn().await
        }
        Pattern::Sharding => keyed(node).on_event(hear).spawn().await,
    };
    (spawned.unwrap(), events)
}

/// Waits until the regions share the 64 shards evenly. Other hosts need no waiting.
pub async fn spread(hosts: &[&Host]) {
    let has_share = |host: &&Host| match host.end {
        End::Consumer(_) => true,
        End::Region(_) => host.shards() == 64 / hosts.len() && host.acquired() >= host.shards(),
    };
    until(|| hosts.iter().all(has_share)).await;
}

/// Sends the numbers, and waits for their receipts.
pub async fn deliver(producer: &ProducerController<u64>, numbers: Range<u64>) {
    all_confirmed(send_all(producer, numbers).await).await;
}

/// Sends each of the first `keys` keys a message, with a `pause` between rounds, until it is dropped.
pub async fn traffic(producer: &ProducerController<u64>, keys: u64, pause: Duration) {
    for round in 1.. {
        send_all(producer, round * KEYS..round * KEYS + keys).await;
        sleep(pause).await;
    }
}

#[track_caller]
pub fn assert_nothing_lost(events: &Log<Event>) {
    let mut events = events.take();
    events.retain(|event| matches!(event, Event::PeerLost { .. } | Event::ShardLost { .. }));
    assert_eq!(events.first(), None);
}
