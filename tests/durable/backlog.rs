//! A producer with a store runs ahead of its consumer.

use std::time::Duration;

use ackline::{
    ConsumerController, Node, ProducerController, SpawnError, async_nats::jetstream,
    producer::NotStored,
};
use futures_util::FutureExt;

use crate::{
    fixture::*,
    support::{soon, until},
};

#[tokio::test]
async fn a_receipt_says_stored_first_and_confirmed_later() {
    for kind in BOTH {
        let flow = Flow::new(kind).await;
        let mut receipt = flow.producer().await.send(1).await.unwrap();
        soon(receipt.stored()).await.unwrap();
        assert!((&mut receipt).now_or_never().is_none());
        expect(&flow.consumer().await, [1]).await;
        soon(receipt).await.unwrap();
    }
}

#[tokio::test]
async fn without_a_store_nothing_is_called_stored() {
    let producer = ProducerController::<u64>::builder(&Node::in_process(), FLOW);
    let receipt = producer.spawn().await.unwrap().send(1).await.unwrap();
    assert_eq!(receipt.stored().await, Err(NotStored::NoStore));
}

#[tokio::test]
async fn permits_end_at_the_backlog_limit_and_return_with_confirmations() {
    for in_bytes in [false, true] {
        let flow = Flow::new(Kind::Disk).await;
        let builder = match in_bytes {
            // A length, an envelope and a one-byte number.
            true => flow.builder().await.backlog_bytes(100 * 6),
            false => flow.builder().await.backlog(100),
        };
        let producer = builder.spawn().await.unwrap();
        store(&producer, 1..=100).await;
        assert_eq!(producer.status().demand, 0);
        assert!(producer.send(101).now_or_never().is_none());

        let consumer = flow.consumer().await;
        tokio::join!(store(&producer, 101..=500), expect(&consumer, 1..=500));
        finish(producer).await;
    }
}

#[tokio::test]
async fn limits_that_cannot_work_are_refused() {
    let builder = || ProducerController::<u64>::builder(&Node::in_process(), FLOW);
    for builder in [
        builder().backlog(0),
        builder().backlog_bytes(0),
        builder().store_timeout(Duration::ZERO),
    ] {
        let error = builder.spawn().await.unwrap_err();
        assert!(matches!(error, SpawnError::InvalidSetting { .. }));
    }
}

#[tokio::test]
async fn the_disk_store_takes_messages_while_the_server_is_away() {
    let mut flow = Flow::new(Kind::Disk).await;
    let producer = flow.producer().await;
    flow.server.kill();
    store(&producer, 1..=5000).await;
    flow.server.restart();
    expect(&flow.consumer().await, 1..=5000).await;
    finish(producer).await;
}

#[tokio::test]
async fn a_backlog_larger_than_the_buffers_arrives_in_order_and_gives_its_space_back() {
    for kind in BOTH {
        let flow = Flow::new(kind).await;
        let builder = ProducerController::<String>::builder(&flow.node, FLOW);
        let producer = flow.with_store(builder).await.spawn().await.unwrap();
        let message = |number| format!("{number:010000}");
        for number in 0..1500 {
            soon(producer.send(message(number))).await.unwrap();
        }
        let consumer = ConsumerController::<String>::builder(&flow.node, FLOW);
        let mut deliveries = consumer.spawn().await.unwrap().deliveries();
        for number in 0..1500 {
            let delivery = soon(deliveries.next()).await.unwrap();
            assert!(*delivery == message(number));
            delivery.confirm();
        }
        until(|| producer.status().unconfirmed == 0).await;
        finish(producer).await;

        if kind == Kind::Disk {
            let file = std::fs::metadata(flow.directory.path().join("outbox.redb"));
            assert!(file.unwrap().len() <= 8 << 20);
        } else {
            let context = jetstream::new(flow.server.client().await);
            let stream = context.get_stream("ackline~outbox~a").await.unwrap();
            assert_eq!(stream.cached_info().state.messages, 1);
        }
    }
}
