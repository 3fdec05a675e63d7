//! The stores in JetStream name a subject that the server refuses them.

use ackline::{
    Operation::Publish,
    ProducerController, SpawnError,
    consumer::{DeadLetterStoreError, JetStreamDeadLetters},
    durable::{DurableError, StoreError},
};
use futures_util::TryStreamExt;

use crate::{
    fixture::FLOW,
    jetstream::open,
    limited::{Limited, assert_names, needs_of_a_request},
    support::{PATIENCE, soon},
};

#[tokio::test]
async fn a_denied_request_fails_the_opening() {
    for (operation, subject) in needs_of_a_request("$JS.API.STREAM.CREATE.>") {
        let nats = Limited::denying(operation, subject).await;
        let outbox = soon(open(&nats.node, "a")).await;
        let letters = JetStreamDeadLetters::open(&nats.node, "a").await;
        let (Err(StoreError::Denied(first)), Err(DeadLetterStoreError::Denied(second))) =
            (outbox, letters)
        else {
            panic!("{subject}");
        };
        assert_names(&first, operation, subject);
        assert_names(&second, operation, subject);
    }
}

#[tokio::test]
async fn a_denied_write_does_not_wait_for_the_store_timeout() {
    let nats = Limited::denying(Publish, "ackline.outbox.a").await;
    let producer = ProducerController::<u64>::builder(&nats.node, FLOW);
    let producer = producer.store(open(&nats.node, "a").await.unwrap());
    let error = soon(producer.store_timeout(PATIENCE * 2).spawn())
        .await
        .unwrap_err();
    let SpawnError::Store(DurableError::Store(StoreError::Denied(denied))) = error else {
        panic!("{error}");
    };
    assert_names(&denied, Publish, "ackline.outbox.a");
}

#[tokio::test]
async fn a_denied_read_ends_the_letters() {
    let nats = Limited::denying(Publish, "$JS.API.STREAM.MSG.GET.>").await;
    let store = JetStreamDeadLetters::open(&nats.node, "a").await.unwrap();
    let mut letters = store.letters();
    assert!(matches!(
        letters.try_next().await,
        Err(DeadLetterStoreError::Denied(_))
    ));
    assert!(letters.try_next().await.unwrap().is_none());
}
