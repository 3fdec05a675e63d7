//! A sharded producer with a store.

use std::time::Duration;

use ackline::{Node, durable::DiskStore, producer::SendErrorKind};

use crate::{
    fixture::{Act::*, *},
    support::{PATIENCE, Server, soon},
};

async fn durable(node: &Node, directory: &tempfile::TempDir) -> ackline::ProducerController<Order> {
    let store = DiskStore::open(directory).await.unwrap();
    soon(producer_builder(node).store(store).spawn())
        .await
        .unwrap()
}

#[tokio::test]
async fn a_backlog_stored_without_a_region_is_delivered_after_a_restart() {
    let (server, directory) = (Server::start(), tempfile::tempdir().unwrap());
    let (node, journal) = (server.node().await, Journal::default());
    let mut sent = 0;
    // Nothing, one message, and more than both the key's window and the shard's.
    for backlog in [0, 1, 600] {
        let producer = durable(&node, &directory).await;
        for nr in sent..sent + backlog {
            let receipt = soon(producer.send(order("a", nr, Confirm))).await.unwrap();
            if nr % 300 == 0 {
                soon(receipt.stored()).await.unwrap();
            }
        }
        let left = producer.shutdown(Duration::ZERO).await.err();
        assert_eq!(
            left.map_or(0, |left| left.unconfirmed()),
            u64::from(backlog)
        );
        sent += backlog;

        let region = journal.spawn(region(&node).window(300)).await;
        soon(durable(&node, &directory).await.shutdown(PATIENCE))
            .await
            .unwrap();
        soon(region.shutdown(PATIENCE)).await.unwrap();
        assert!(journal.handled("a").into_iter().eq(0..sent));
    }
}

#[tokio::test]
async fn a_region_that_outlives_its_producer_sees_no_duplicate() {
    let (node, journal, directory) = (
        Node::in_process(),
        Journal::default(),
        tempfile::tempdir().unwrap(),
    );
    let region = journal.region(&node).await;
    let producer = durable(&node, &directory).await;
    let (stuck, free) = (key_in(0, 0), key_in(0, 1));
    for nr in 0..3 {
        producer.send(order(&stuck, nr, Wait)).await.unwrap();
        deliver(&producer, [order(&free, nr, Confirm)]).await;
    }
    producer.shutdown(Duration::ZERO).await.unwrap_err();

    let producer = durable(&node, &directory).await;
    deliver(&producer, [order(&free, 3, Confirm)]).await;
    assert_eq!(region.status().unconfirmed, 3);
    journal.open_gate();
    soon(producer.shutdown(PATIENCE)).await.unwrap();
    assert_eq!(
        (journal.handled(&stuck), journal.handled(&free)),
        (vec![0, 1, 2], vec![0, 1, 2, 3])
    );
}

#[tokio::test]
async fn a_stuck_key_is_full_with_a_store_too() {
    let (node, journal, directory) = (
        Node::in_process(),
        Journal::default(),
        tempfile::tempdir().unwrap(),
    );
    let _region = journal.region(&node).await;
    let producer = durable(&node, &directory).await;
    deliver(&producer, [order("a", 0, Confirm)]).await;
    for nr in 0..256 {
        producer.send(order("a", nr, Wait)).await.unwrap();
    }
    let refused = producer
        .request_next()
        .await
        .unwrap()
        .send(order("a", 256, Wait));
    assert!(matches!(
        refused.unwrap_err().kind(),
        SendErrorKind::KeyFull
    ));
}
