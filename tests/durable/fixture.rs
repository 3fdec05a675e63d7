//! A flow on a real server, with either store.

use std::{ops::RangeInclusive, time::Duration};

use ackline::{
    ConsumerController, MessageId, Node, ProducerController, durable::DiskStore,
    producer::ProducerBuilder,
};
use tempfile::TempDir;

use crate::support::{PATIENCE, Server, soon};

pub const FLOW: &str = "orders";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Disk,
    JetStream,
}

pub const BOTH: [Kind; 2] = [Kind::Disk, Kind::JetStream];

pub struct Flow {
    pub server: Server,
    pub node: Node,
    pub directory: TempDir,
    pub kind: Kind,
}

impl Flow {
    pub async fn new(kind: Kind) -> Self {
        let server = Server::start();
        Self {
            node: server.node().await,
            directory: tempfile::tempdir().unwrap(),
            server,
            kind,
        }
    }

    pub async fn with_store<T: Send + 'static, P>(
        &self,
        builder: ProducerBuilder<T, P>,
    ) -> ProducerBuilder<T, P> {
        match self.kind {
            Kind::Disk => builder.store(DiskStore::open(&self.directory).await.unwrap()),
            Kind::JetStream => {
                builder.store(crate::jetstream::open(&self.node, "a").await.unwrap())
            }
        }
    }

    pub async fn builder(&self) -> ProducerBuilder<u64> {
        self.with_store(ProducerController::builder(&self.node, FLOW))
            .await
    }

    pub async fn producer(&self) -> ProducerController<u64> {
        self.builder().await.spawn().await.unwrap()
    }

    pub async fn consumer(&self) -> ConsumerController<u64> {
        let builder = ConsumerController::builder(&self.node, FLOW);
        builder.spawn().await.unwrap()
    }
}

pub async fn store(producer: &ProducerController<u64>, numbers: RangeInclusive<u64>) {
    let mut last = None;
    for number in numbers {
        last = Some(soon(producer.send(number)).await.unwrap());
    }
    if let Some(last) = last {
        soon(last.stored()).await.unwrap();
    }
}

/// Confirms the next deliveries, each of which must be its own sequence number. Returns the last one's id.
pub async fn expect(
    consumer: &ConsumerController<u64>,
    numbers: impl IntoIterator<Item = u64>,
) -> Option<MessageId> {
    let (mut deliveries, mut last) = (consumer.deliveries(), None);
    for number in numbers {
        let delivery = soon(deliveries.next()).await.unwrap();
        assert_eq!((*delivery, delivery.seq_nr()), (number, number));
        last = Some(delivery.id());
        delivery.confirm();
    }
    last
}

/// Ends the producer without letting it write anything more.
pub async fn crash<T: Send + 'static>(producer: ProducerController<T>) {
    producer.actor().kill();
    soon(producer.stopped()).await.unwrap_err();
}

/// Shuts the producer down once all is confirmed.
pub async fn finish<T: Send + 'static>(producer: ProducerController<T>) {
    producer.shutdown(PATIENCE).await.unwrap();
    producer.stopped().await.unwrap();
}

/// Shuts the producer down at once, and returns how many messages stay in its store.
pub async fn leave<T: Send + 'static>(producer: ProducerController<T>) -> u64 {
    let left = producer.shutdown(Duration::ZERO).await.err();
    producer.stopped().await.unwrap();
    left.map_or(0, |left| left.stored())
}
