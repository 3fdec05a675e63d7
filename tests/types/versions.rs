//! Two versions of an application's message, and its controllers in any pattern.

use std::time::Duration;

use ackline::{
    ConsumerController, Delivery, Event, Node, ProducerController, Status,
    consumer::{ConsumerBuilder, DeadLetter},
    sharding, work_pulling,
};
use futures_util::future::BoxFuture;
use ractor::Actor;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    fixture::{FLOW, Log, Runner, actor, job},
    support::PATIENCE,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Old {
    Pay { to: u32, amount: u32 },
}

/// Under plain bincode, an old `Pay` would be a `Refund`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum New {
    Refund {
        to: u32,
        amount: u32,
    },
    Pay {
        amount: i64,
        to: u32,
        note: Option<String>,
    },
}

/// What a message means: whether it is a refund, the account and the amount.
pub type Meaning = (bool, u32, u32);

pub trait Version: Serialize + DeserializeOwned + Send + Sync + 'static {
    fn of(meaning: Meaning) -> Self;
    fn meaning(&self) -> Meaning;
}

impl Version for Old {
    fn of((_, to, amount): Meaning) -> Self {
        Self::Pay { to, amount }
    }

    fn meaning(&self) -> Meaning {
        let Self::Pay { to, amount } = *self;
        (false, to, amount)
    }
}

impl Version for New {
    fn of((is_refund, to, amount): Meaning) -> Self {
        let note = amount.is_multiple_of(3).then(|| "thanks".into());
        match is_refund {
            true => Self::Refund { to, amount },
            false => Self::Pay {
                amount: amount.into(),
                to,
                note,
            },
        }
    }

    fn meaning(&self) -> Meaning {
        match *self {
            Self::Refund { to, amount } => (true, to, amount),
            Self::Pay { amount, to, .. } => (false, to, amount as u32),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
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

pub async fn producer<V: Version>(node: &Node, pattern: Pattern) -> ProducerController<V> {
    let spawned = match pattern {
        Pattern::PointToPoint => {
            ProducerController::builder(node, FLOW)
                .producer_id("till")
                .spawn()
                .await
        }
        Pattern::WorkPulling => {
            work_pulling::producer(node, FLOW)
                .producer_id("till")
                .spawn()
                .await
        }
        Pattern::Sharding => {
            let builder = sharding::producer(node, FLOW, |message: &V| message.meaning().1.into());
            builder.shards(2).producer_id("till").spawn().await
        }
    };
    spawned.unwrap()
}

#[derive(Clone, Copy, Default)]
pub struct Settings {
    /// With a dead-letter handler, and perhaps a `mismatch_timeout`.
    pub buries: Option<Option<Duration>>,
    pub concurrency: Option<usize>,
}

/// A consumer, worker or region that confirms all that it understands.
pub struct Receiver {
    pub got: Log<Meaning>,
    pub letters: Log<DeadLetter>,
    pub events: Log<Event>,
    pub status: Box<dyn Fn() -> Status>,
    /// Shuts it down when first polled, and fails if it had stopped.
    pub leave: BoxFuture<'static, ()>,
}

fn tune<V: Version, P>(
    builder: ConsumerBuilder<V, P>,
    settings: Settings,
    (letters, events): (&Log<DeadLetter>, &Log<Event>),
) -> ConsumerBuilder<V, P> {
    let (builder, record) = (builder.on_event(events.sink()), letters.sink());
    let builder = builder.concurrency(settings.concurrency.unwrap_or(1));
    let Some(timeout) = settings.buries else {
        return builder;
    };
    let builder = builder.dead_letters(move |letter| {
        record(letter);
        async { Ok(()) }
    });
    timeout
        .into_iter()
        .fold(builder, ConsumerBuilder::mismatch_timeout)
}

impl Receiver {
    pub async fn start<V: Version>(node: &Node, pattern: Pattern, settings: Settings) -> Self {
        let (got, letters, events): (Log<_>, _, _) = Default::default();
        let (record, logs) = (got.sink(), (&letters, &events));
        let wrap = job(move |delivery: Delivery<V>| {
            assert_eq!(delivery.attempt(), 1);
            record(delivery.meaning());
            delivery.confirm();
        });
        let consumer = match pattern {
            Pattern::PointToPoint => {
                tune(ConsumerController::builder(node, FLOW), settings, logs)
                    .spawn()
                    .await
            }
            Pattern::WorkPulling => {
                tune(work_pulling::worker(node, FLOW), settings, logs)
                    .spawn()
                    .await
            }
            Pattern::Sharding => {
                let region = tune(sharding::region(node, FLOW), settings, logs).shards(2);
                let region = region
                    .spawn(|_| Actor::spawn(None, Runner, ()), wrap)
                    .await
                    .unwrap();
                let handle = region.clone();
                let leave = Box::pin(async move { region.shutdown(PATIENCE).await.unwrap() });
                return Self {
                    got,
                    letters,
                    events,
                    status: Box::new(move || handle.status()),
                    leave,
                };
            }
        };
        let consumer = consumer.unwrap();
        consumer.start(actor().await, wrap);
        let handle = consumer.clone();
        let leave = Box::pin(async move { consumer.shutdown(PATIENCE).await.unwrap() });
        Self {
            got,
            letters,
            events,
            status: Box::new(move || handle.status()),
            leave,
        }
    }
}
