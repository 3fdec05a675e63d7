//! Point-to-point throughput.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use ackline::{
    Batch, ConsumerController, Delivery, Node, ProducerController, RequestBatch, RequestNext,
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
};
use anyhow::Result;
use tokio::sync::oneshot;

use super::{
    env::Env,
    harness::{Plan, Target},
    peers,
    sample::{PER_SECOND, Sample, Tally, rate},
};

const ONE_BY_ONE: &str = "actors, one by one";
const BATCHES: &str = "actors, batches of 256";
const LARGE: &str = "actors, 64 KiB messages";
const LONG_RUN: &str = "one by one, 10 × the messages";
const SMALL_WINDOW: &str = "one by one, window of 6,400";
const LARGE_WINDOW: &str = "one by one, 10 × that window";

/// How a case differs from the defaults.
#[derive(Clone, Copy)]
pub struct Flow {
    pub count: u64,
    pub batch: Option<usize>,
    pub window: Option<usize>,
    pub sample: fn(u64) -> Sample,
}

impl Flow {
    pub const DEFAULT: Self = Self {
        count: 1_000_000,
        batch: None,
        window: None,
        sample: Sample::new,
    };
}

pub fn register(plan: &mut Plan) {
    let mut case = |name, flow: Flow| {
        plan.case(name, PER_SECOND, move |env| async move {
            flow.run(&env, env.node().await?).await
        });
    };
    case(ONE_BY_ONE, Flow::DEFAULT);
    case(
        BATCHES,
        Flow {
            count: 2_000_000,
            batch: Some(256),
            ..Flow::DEFAULT
        },
    );
    case(
        LARGE,
        Flow {
            count: 8000,
            sample: Sample::large,
            ..Flow::DEFAULT
        },
    );
    case(
        LONG_RUN,
        Flow {
            count: 10_000_000,
            ..Flow::DEFAULT
        },
    );
    case(
        SMALL_WINDOW,
        Flow {
            window: Some(6400),
            ..Flow::DEFAULT
        },
    );
    case(
        LARGE_WINDOW,
        Flow {
            window: Some(64_000),
            ..Flow::DEFAULT
        },
    );

    plan.row(
        ONE_BY_ONE,
        Some(peers::JETSTREAM_MEMORY),
        Target::AtLeast(4.0),
    );
    plan.row(BATCHES, Some(peers::CORE), Target::AtLeast(2.5));
    plan.row(BATCHES, Some(peers::CORE_PACKED), Target::AtLeast(0.65));
    plan.row(LARGE, Some(peers::CORE_LARGE), Target::AtLeast(0.7));
    // A cost per message within 20% is a rate of at least 1 / 1.2.
    plan.row(LONG_RUN, Some(ONE_BY_ONE), Target::AtLeast(0.834));
    plan.row(LARGE_WINDOW, Some(SMALL_WINDOW), Target::AtLeast(0.834));
}

impl Flow {
    /// Messages per second, from the first permit until the producer has the last confirmation.
    pub async fn run(self, env: &Env, consumer_node: Node) -> Result<f64> {
        let count = env.scaled(self.count);
        let mut consumer = ConsumerController::builder(&consumer_node, &env.name);
        if let Some(window) = self.window {
            consumer = consumer.window(window).window_bytes(window * 256);
        }
        let consumer = consumer.spawn().await?;
        let producer = ProducerController::builder(&env.node().await?, &env.name)
            .spawn()
            .await?;
        let (done, checked) = oneshot::channel();
        let (sink, _) = Actor::spawn(None, Sink, (Tally::new(count), Some(done))).await?;
        let (source, _) = Actor::spawn(None, Source(self.sample), 0..count).await?;

        let start = Instant::now();
        if let Some(limit) = self.batch {
            consumer.start_batches(sink.clone(), limit, SinkMsg::Batch);
            producer.start_batches(source, limit, SourceMsg::Batch);
        } else {
            consumer.start(sink.clone(), SinkMsg::One);
            producer.start(source, SourceMsg::One);
        }
        checked.await??;
        producer.shutdown(Duration::from_secs(10)).await?;
        let rate = rate(count, start);
        sink.stop(None);
        consumer.shutdown(Duration::from_secs(1)).await?;
        Ok(rate)
    }
}

struct Source(fn(u64) -> Sample);

enum SourceMsg {
    One(RequestNext<Sample>),
    Batch(RequestBatch<Sample>),
}

#[ractor::actor(message = SourceMsg, state = Range<u64>, arguments = Range<u64>)]
impl Source {
    async fn pre_start(
        &self,
        _: ActorRef<SourceMsg>,
        indices: Range<u64>,
    ) -> Result<Range<u64>, ActorProcessingErr> {
        Ok(indices)
    }

    async fn handle(
        &self,
        myself: ActorRef<SourceMsg>,
        permit: SourceMsg,
        indices: &mut Range<u64>,
    ) -> Result<(), ActorProcessingErr> {
        let mut samples = indices.map(self.0);
        match permit {
            SourceMsg::One(next) => {
                drop(samples.next().map(|sample| next.send(sample)).transpose()?)
            }
            SourceMsg::Batch(next) => {
                let batch = samples.take(next.capacity()).collect();
                next.send(batch)?;
            }
        }
        if indices.is_empty() {
            myself.stop(None);
        }
        Ok(())
    }
}

struct Sink;

enum SinkMsg {
    One(Delivery<Sample>),
    Batch(Batch<Sample>),
}

type Checking = (Tally, Option<oneshot::Sender<Result<()>>>);

#[ractor::actor(message = SinkMsg, state = Checking, arguments = Checking)]
impl Sink {
    async fn pre_start(
        &self,
        _: ActorRef<SinkMsg>,
        checking: Checking,
    ) -> Result<Checking, ActorProcessingErr> {
        Ok(checking)
    }

    async fn handle(
        &self,
        _: ActorRef<SinkMsg>,
        message: SinkMsg,
        checking: &mut Checking,
    ) -> Result<(), ActorProcessingErr> {
        let (tally, done) = checking;
        let checked = match message {
            SinkMsg::One(delivery) => tally.check(&delivery).map(|()| delivery.confirm()),
            SinkMsg::Batch(batch) => batch
                .iter()
                .try_for_each(|sample| tally.check(sample))
                .map(|()| batch.confirm()),
        };
        if let Some(done) = done.take_if(|_| checked.is_err() || tally.is_complete()) {
            let _ = done.send(checked);
        }
        Ok(())
    }
}

#[cfg(feature = "cluster")]
impl ractor::Message for SourceMsg {}
#[cfg(feature = "cluster")]
impl ractor::Message for SinkMsg {}
