//! The roles that keep or read messages in JetStream.

use ackline::{
    BoxError, ConsumerController, Node, ProducerController,
    codec::Raw,
    consumer::{DeadLetter, DeadLetterHandler, JetStreamDeadLetters},
    durable::{JetStreamStore, Store},
    source,
};
use bytes::Bytes;
use futures_util::TryStreamExt;

use super::flows::tried;
use crate::{least::Role, support::PATIENCE};

#[test]
fn store() {
    Role::new("JetStream store").check(async |trial| {
        let mut store = JetStreamStore::builder(&trial.node, "till").open().await?;
        let first = store.end().await?;
        let records = ["a", "b", "c", "d"].map(Bytes::from);
        store.append(first, &records).await?;
        let confirmed = first..first + 3;
        store.remove(&[confirmed]).await?;
        assert_eq!(store.read(first).await?, Some((first + 3, "d".into())));
        Ok(())
    });
}

/// A letter of the flow `orders` that takes more than one message to store.
pub async fn large_letter() -> Result<DeadLetter, BoxError> {
    let (node, (letters, mut given_up)) = (Node::in_process(), tokio::sync::mpsc::channel(1));
    let consumer = ConsumerController::<Bytes>::builder_with_codec(&node, "orders", Raw);
    let consumer = consumer.dead_letters(move |letter| {
        std::future::ready(letters.try_send(letter).map_err(BoxError::from))
    });
    let consumer = consumer.spawn().await?;
    let producer = ProducerController::builder_with_codec(&node, "orders", Raw);
    let producer = producer.spawn().await?;
    drop(producer.send(Bytes::from(vec![7; 300 << 10])).await?);
    let mut deliveries = consumer.deliveries();
    deliveries.next().await.unwrap().reject("too much");
    Ok(given_up.recv().await.unwrap())
}

#[test]
fn dead_letter_writer() {
    Role::new("Dead-letter writer").check(async |trial| {
        let store = JetStreamDeadLetters::open(&trial.node, "failed").await?;
        store.handle(large_letter().await?).await?;
        let reader = JetStreamDeadLetters::open(&trial.peer, "failed").await?;
        assert!(reader.letters().try_next().await?.is_some());
        Ok(())
    });
}

#[test]
fn dead_letter_reader() {
    Role::new("Dead-letter reader").check(async |trial| {
        let writer = JetStreamDeadLetters::open(&trial.peer, "failed").await?;
        writer.handle(large_letter().await?).await?;
        let store = JetStreamDeadLetters::open(&trial.node, "failed").await?;
        let letter = store.letters().try_next().await?.unwrap();
        store.remove(&letter).await?;
        assert!(store.letters().try_next().await?.is_none());
        Ok(())
    });
}

#[test]
fn source() {
    /// Enough for the server to ask for flow control.
    const MESSAGES: usize = 24;
    let role = Role::new("Source").only_logs(&["$JS.API.CONSUMER.DELETE.EVENTS.*"]);
    role.check(async |trial| {
        let jetstream = async_nats::jetstream::new(trial.peer.client().unwrap().clone());
        let stream = jetstream.create_stream("EVENTS").await?;
        for _ in 0..MESSAGES {
            let stored = jetstream.publish("EVENTS", vec![7; 128 << 10].into());
            stored.await?.await?;
        }
        let source = source::consumer_with_codec::<Bytes>(&trial.node, "EVENTS", Raw);
        let source = tried!(trial, source.window(8));
        let mut deliveries = source.deliveries();
        for _ in 0..MESSAGES {
            let delivery = deliveries.next().await;
            delivery.ok_or("the source stopped")?.confirm();
        }
        source.shutdown(PATIENCE).await?;
        while stream.get_info().await?.state.consumer_count > 0 {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
        Ok(())
    });
}
