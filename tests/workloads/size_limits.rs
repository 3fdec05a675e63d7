//! Messages that are too large or too deep.

use std::time::Duration;

use ackline::{
    ConsumerController, Node, ProducerController,
    bytes::Bytes,
    codec::Raw,
    consumer::ConsumerError,
    producer::{ProducerError, ReceiptError, SendErrorKind},
};
use serde::{Deserialize, Serialize};

use crate::{
    fixture::*,
    large_messages::{blob, expect_blob, receiver, sender},
    support::soon,
};

async fn assert_refused_at_once(producer: &ProducerController<Bytes>, expected: usize) {
    let refused = soon(producer.send(blob(expected + 1))).await.unwrap_err();
    let failure = refused.kind();
    assert!(
        matches!(*failure, SendErrorKind::TooLarge { size, limit, .. } if (size, limit) == (expected + 1, expected)),
        "{failure}"
    );
    assert!(refused.into_message() == blob(expected + 1));
}

#[tokio::test]
async fn a_producer_refuses_more_than_64_mib_without_waiting_for_demand() {
    let producer = sender(&Node::in_process()).spawn().await.unwrap();
    drop(send(&producer, blob(1)).await);
    assert_refused_at_once(&producer, 64 << 20).await;
}

#[tokio::test]
async fn the_lower_limit_of_the_two_ends_holds_to_the_byte() {
    let rig = Rig::start().await;
    for (at_producer, at_consumer) in [(5000, 9000), (9000, 5000)] {
        let consumer = receiver(&rig.receiving).max_message_size(at_consumer);
        let producer = sender(&rig.sending).max_message_size(at_producer);
        let (producer, consumer) = (
            producer.spawn().await.unwrap(),
            consumer.spawn().await.unwrap(),
        );
        drop(send(&producer, blob(5000)).await);
        expect_blob(&mut consumer.deliveries(), 5000).await;
        assert_refused_at_once(&producer, 5000).await;
        soon(consumer.shutdown(NEVER)).await.unwrap();
    }
}

async fn assert_comes_back_in_its_receipt(resend_lost: bool, len: usize) {
    let rig = Rig::start().await;
    let producer = sender(&rig.sending).spawn().await.unwrap();
    let receipt = send(&producer, blob(len)).await;
    let consumer = receiver(&rig.receiving).max_message_size(100);
    let consumer = consumer.resend_lost(resend_lost).spawn().await.unwrap();
    let mut deliveries = consumer.deliveries();
    let sending = async {
        assert_eq!(
            soon(receipt).await,
            Err(ReceiptError::TooLarge(vec![blob(len)]))
        );
        soon(send(&producer, blob(100)).await).await.unwrap();
    };
    tokio::join!(sending, expect_blob(&mut deliveries, 100));
}

#[tokio::test]
async fn a_message_sent_before_the_consumers_limit_is_known_comes_back_in_its_receipt() {
    assert_comes_back_in_its_receipt(true, 101).await;
    assert_comes_back_in_its_receipt(true, 1 << 20).await;
}

#[tokio::test]
async fn a_refused_message_comes_back_also_in_a_flow_that_does_not_resend() {
    assert_comes_back_in_its_receipt(false, 1 << 20).await;
    assert_comes_back_in_its_receipt(false, 101).await;
}

#[tokio::test]
async fn a_refused_message_that_has_no_receipt_stops_the_producer_and_is_handed_back() {
    let rig = Rig::start().await;
    let producer = sender(&rig.sending).spawn().await.unwrap();
    drop(send(&producer, blob(10_000)).await);
    let _consumer = receiver(&rig.receiving).max_message_size(100).spawn().await;
    let end = soon(producer.stopped()).await;
    assert!(
        matches!(end, Err(ProducerError::TooLarge { .. })),
        "{end:?}"
    );
    let unconfirmed = producer.shutdown(NEVER).await.unwrap_err();
    assert!(
        unconfirmed
            .messages()
            .map(Result::unwrap)
            .eq([blob(10_000)])
    );
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_not_lost_with_a_receipt_that_is_dropped_after_it() {
    for is_read in [false, true] {
        let node = Node::in_process();
        let producer = sender(&node).spawn().await.unwrap();
        let mut receipt = send(&producer, blob(10_000)).await;
        let consumer = receiver(&node).max_message_size(100).spawn().await.unwrap();
        let mut deliveries = consumer.deliveries();
        let later = async { soon(send(&producer, blob(100)).await).await.unwrap() };
        tokio::join!(later, expect_blob(&mut deliveries, 100));
        if is_read {
            soon(&mut receipt).await.unwrap_err();
        }
        // With no session left, nothing else wakes the producer.
        soon(consumer.shutdown(NEVER)).await.unwrap();
        tokio::time::sleep(Duration::from_secs(60)).await;
        drop(receipt);
        if !is_read {
            let end = soon(producer.stopped()).await;
            assert!(matches!(end, Err(ProducerError::TooLarge { .. })));
        }
        let left = soon(producer.shutdown(NEVER)).await.err();
        let left = left.map(|left| Vec::from_iter(left.messages().map(Result::unwrap)));
        assert!(left == (!is_read).then(|| vec![blob(10_000)]));
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Chain(Option<Box<Chain>>);

#[tokio::test]
async fn a_payload_nested_too_deep_is_refused_on_either_side() {
    let node = Node::in_process();
    let producer = ProducerController::builder(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let deep = (0..1000).fold(Chain(None), |chain, _| Chain(Some(chain.into())));
    let refused = producer.send(deep).await.unwrap_err();
    assert!(refused.to_string().contains("256 levels"), "{refused}");

    let raw = ProducerController::builder_with_codec(&node, FLOW, Raw)
        .spawn()
        .await;
    drop(send(&raw.unwrap(), vec![1; 1_000_000]).await);
    let consumer = ConsumerController::<Chain>::builder(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    assert!(soon(consumer.deliveries().next()).await.is_none());
    let end = soon(consumer.stopped()).await;
    assert!(
        matches!(end, Err(ConsumerError::Undecodable { .. })),
        "{end:?}"
    );
}
