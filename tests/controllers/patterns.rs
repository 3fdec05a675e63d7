//! A flow of numbers in any pattern, whose consuming actors are restarted when they end.

use std::{future::pending, sync::Arc, time::Duration};

use ackline::{
    Batch, BoxError, ConsumerController, Delivery, Event, Node, ProducerController,
    ask::{Answerer, Call},
    consumer::{ConsumerBuilder, DeadLetter},
    sharding::{self, Entity, Hosting, ShardRegion},
    work_pulling,
};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use ractor::{Actor, ActorRef};
use tokio::task::JoinHandle;

use crate::fixture::{FLOW, Job, Log, Runner};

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
/// The patterns that have a `ConsumerController`.
pub const UNSHARDED: [Pattern; 2] = [Pattern::PointToPoint, Pattern::WorkPulling];

/// What becomes of an entity's start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Start {
    Succeed,
    Fail,
    Panic,
    Hang,
}

/// A request's number, and the run of its handler that has replied.
pub type Answer = (u64, u32);

type Starting = BoxFuture<'static, Result<(ActorRef<Job>, JoinHandle<()>), BoxError>>;
type Switch = Box<dyn Fn(bool) + Send>;

pub struct Flow {
    pub pattern: Pattern,
    pub node: Node,
    pub concurrency: usize,
    pub max_attempts: u32,
    /// A number's key is its remainder by this.
    pub keys: u64,
    pub key_window: usize,
    pub handler_timeout: Option<Duration>,
    /// A region's first starts, in their order. All later ones succeed.
    pub starts: Vec<Start>,
    /// Each consumer's `set_ready`, in the order of spawning.
    pub switches: Mutex<Vec<Switch>>,
    pub letters: Log<DeadLetter>,
    pub events: Log<Event>,
}

impl Flow {
    pub fn new(pattern: Pattern) -> Self {
        Self {
            pattern,
            node: Node::in_process(),
            concurrency: 1,
            max_attempts: 3,
            keys: 1,
            key_window: 16_384,
            handler_timeout: None,
            starts: Vec::new(),
            switches: Mutex::default(),
            letters: Log::default(),
            events: Log::default(),
        }
    }

    pub async fn producer(&self) -> ProducerController<u64> {
        let (node, keys, hear) = (&self.node, self.keys, self.events.sink());
        let spawned = match self.pattern {
            Pattern::PointToPoint => {
                let builder = ProducerController::builder(node, FLOW);
                builder.on_event(hear).spawn().await
            }
            Pattern::WorkPulling => {
                work_pulling::producer(node, FLOW)
                    .on_event(hear)
                    .spawn()
                    .await
            }
            Pattern::Sharding => {
                let builder = sharding::producer(node, FLOW, move |nr: &u64| (nr % keys).into());
                let builder = builder.shards(4).key_window(self.key_window);
                builder.on_event(hear).spawn().await
            }
        };
        spawned.unwrap()
    }

    fn tune<P>(&self, builder: ConsumerBuilder<u64, P>) -> ConsumerBuilder<u64, P> {
        let record = self.letters.sink();
        builder
            .concurrency(self.concurrency)
            .max_attempts(self.max_attempts)
            .on_event(self.events.sink())
            .dead_letters(move |letter| {
                record(letter);
                async { Ok(()) }
            })
    }

    pub async fn consumer(&self) -> ConsumerController<u64> {
        let spawned = match self.pattern {
            Pattern::PointToPoint => {
                let builder = ConsumerController::builder(&self.node, FLOW);
                self.tune(builder).spawn().await
            }
            Pattern::WorkPulling => {
                self.tune(work_pulling::worker(&self.node, FLOW))
                    .spawn()
                    .await
            }
            Pattern::Sharding => panic!("a region is no ConsumerController"),
        };
        let consumer = spawned.unwrap();
        let handle = consumer.clone();
        self.switches
            .lock()
            .push(Box::new(move |ready| handle.set_ready(ready)));
        consumer
    }

    fn region_builder(&self) -> ConsumerBuilder<u64, Hosting> {
        let builder = self.tune(sharding::region(&self.node, FLOW)).shards(4);
        match self.handler_timeout {
            Some(timeout) => builder.handler_timeout(timeout),
            None => builder,
        }
    }

    fn factory(&self) -> impl Fn(Entity) -> Starting + use<> {
        let starts = Mutex::new(self.starts.clone().into_iter());
        move |_| {
            let start = starts.lock().next().unwrap_or(Start::Succeed);
            Box::pin(async move {
                match start {
                    Start::Succeed => Ok(Actor::spawn(None, Runner, ()).await?),
                    Start::Fail => Err(BoxError::from("as planned")),
                    Start::Panic => crash(),
                    Start::Hang => pending().await,
                }
            })
        }
    }

    fn add_switch(&self, region: ShardRegion<u64>) {
        self.switches
            .lock()
            .push(Box::new(move |ready| region.set_ready(ready)));
    }

    pub async fn region(
        &self,
        wrap: impl Fn(Delivery<u64>) -> Job + Send + Sync + 'static,
    ) -> ShardRegion<u64> {
        let region = self
            .region_builder()
            .spawn(self.factory(), wrap)
            .await
            .unwrap();
        self.add_switch(region.clone());
        region
    }

    /// Delivers to an actor, or in sharding to entities.
    pub async fn serve(&self, wrap: impl Fn(Delivery<u64>) -> Job + Send + Sync + 'static) {
        if self.pattern == Pattern::Sharding {
            return drop(self.region(wrap).await);
        }
        let (consumer, wrap) = (self.consumer().await, Arc::new(wrap));
        supervise(move |actor| {
            let wrap = wrap.clone();
            consumer.start(actor, move |delivery| wrap(delivery));
        });
    }

    pub async fn serve_batches(
        &self,
        limit: usize,
        wrap: impl Fn(Batch<u64>) -> Job + Send + Sync + 'static,
    ) {
        let (consumer, wrap) = (self.consumer().await, Arc::new(wrap));
        supervise(move |actor| {
            let wrap = wrap.clone();
            consumer.start_batches(actor, limit, move |batch| wrap(batch));
        });
    }

    /// Like `serve`, for handlers that reply.
    pub async fn answer(&self, wrap: impl Fn(Call<u64, Answer>) -> Job + Send + Sync + 'static) {
        if self.pattern == Pattern::Sharding {
            let region = self.region_builder().spawn_replying(self.factory(), wrap);
            return self.add_switch(region.await.unwrap());
        }
        let (answerer, wrap) = (Answerer::new(&self.consumer().await), Arc::new(wrap));
        supervise(move |actor| {
            let wrap = wrap.clone();
            answerer.start(actor, move |call| wrap(call));
        });
    }

    pub async fn answer_batches(
        &self,
        limit: usize,
        wrap: impl Fn(Vec<Call<u64, Answer>>) -> Job + Send + Sync + 'static,
    ) {
        let (answerer, wrap) = (Answerer::new(&self.consumer().await), Arc::new(wrap));
        supervise(move |actor| {
            let wrap = wrap.clone();
            answerer.start_batches(actor, limit, move |calls| wrap(calls));
        });
    }

    /// The numbers that have become dead letters, given that they were sent in order from 0.
    pub fn dead(&self) -> Vec<u64> {
        let letters = self.letters.take();
        let mut numbers: Vec<_> = letters
            .iter()
            .map(|letter| letter.id.seq_nr() - 1)
            .collect();
        numbers.sort_unstable();
        numbers
    }
}

/// Every other restart takes longer than the first retry backoff.
fn supervise(start: impl Fn(ActorRef<Job>) + Send + 'static) {
    tokio::spawn(async move {
        for pause in [0, 30].into_iter().cycle() {
            let (actor, ended) = Actor::spawn(None, Runner, ()).await.unwrap();
            start(actor);
            let _ = ended.await;
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    });
}

/// Panics without a line on standard error.
pub fn crash() -> ! {
    std::panic::resume_unwind(Box::new("on purpose"))
}
