//! A sharded producer with a store.

use std::time::Duration;

use ackline::{
    Node, ProducerController, durable::DiskStore, producer::SendErrorKind, sharding::ShardRegion,
};

use crate::{
    fixture::{Act::*, *},
    support::{PATIENCE, Server, soon, until},
};

async fn durable(node: &Node, directory: &tempfile::TempDir) -> ProducerController<Order> {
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

/// Stores the orders while no region runs, so that no key is full.
async fn store(producer: &ProducerController<Order>, orders: impl Iterator<Item = Order>) {
    let mut last = None;
    for order in orders {
        last = Some(soon(producer.send(order)).await.unwrap());
    }
    soon(last.unwrap().stored()).await.unwrap();
}

/// A stuck key's backlog, with a message for a key of the same shard after each of its own.
struct Interleaved {
    server: Server,
    directory: tempfile::TempDir,
    node: Node,
    journal: Journal,
    stuck: String,
    free: String,
}

impl Interleaved {
    const COUNT: u32 = 3000;

    async fn start() -> (Self, ProducerController<Order>, ShardRegion<Order>) {
        let server = Server::start();
        let flow = Self {
            node: server.node().await,
            server,
            directory: tempfile::tempdir().unwrap(),
            journal: Journal::default(),
            stuck: key_in(0, 0),
            free: key_in(0, 1),
        };
        let producer = durable(&flow.node, &flow.directory).await;
        let pair = |nr| [order(&flow.stuck, nr, Wait), order(&flow.free, nr, Confirm)];
        store(&producer, (0..Self::COUNT).flat_map(pair)).await;
        // The stuck key's backlog would fill this window.
        let region = flow.journal.spawn(region(&flow.node).window(1000)).await;
        until(|| producer.status().unconfirmed == u64::from(Self::COUNT)).await;
        assert!(
            flow.journal
                .handled(&flow.free)
                .into_iter()
                .eq(0..Self::COUNT)
        );
        assert_eq!(region.status().unconfirmed, 256);
        (flow, producer, region)
    }

    async fn finish(&self, producer: ProducerController<Order>, free: u32) {
        self.journal.open_gate();
        soon(producer.shutdown(PATIENCE)).await.unwrap();
        assert!(
            self.journal
                .handled(&self.stuck)
                .into_iter()
                .eq(0..Self::COUNT)
        );
        assert!(self.journal.handled(&self.free).into_iter().eq(0..free));
    }
}

#[tokio::test]
async fn a_stuck_keys_stored_backlog_holds_up_no_other_key() {
    const BACKLOG: u32 = 70_000;
    let (server, directory) = (Server::start(), tempfile::tempdir().unwrap());
    let (node, journal) = (server.node().await, Journal::default());
    let producer = durable(&node, &directory).await;
    let stuck = key_in(0, 0);
    let others = Vec::from_iter((0..100).map(|n| key_in(n % SHARDS, 1 + n as usize)));
    store(&producer, (0..BACKLOG).map(|nr| order(&stuck, nr, Wait))).await;
    store(&producer, others.iter().map(|key| order(key, 0, Confirm))).await;

    let _region = journal.region(&node).await;
    until(|| producer.status().unconfirmed == u64::from(BACKLOG)).await;
    assert_eq!(producer.status().in_flight, 256);

    journal.open_gate();
    soon(producer.shutdown(PATIENCE)).await.unwrap();
    assert!(journal.handled(&stuck).into_iter().eq(0..BACKLOG));
    assert!(others.iter().all(|key| journal.handled(key) == [0]));
}

#[tokio::test]
async fn a_key_that_lags_takes_messages_again_once_it_has_caught_up() {
    let (flow, producer, _region) = Interleaved::start().await;
    let next = order(&flow.stuck, Interleaved::COUNT, Confirm);
    let permit = producer.request_next().await.unwrap();
    let refused = permit.send(next.clone()).unwrap_err();
    assert!(matches!(refused.kind(), SendErrorKind::KeyFull));

    let load = flow.journal.load(&producer, 10);
    load.flows().await;
    flow.journal.open_gate();
    deliver(&producer, [next]).await;
    assert!(
        flow.journal
            .handled(&flow.stuck)
            .into_iter()
            .eq(0..=Interleaved::COUNT)
    );
    assert_eq!(load.finish().await, 0);
}

#[tokio::test]
async fn a_producer_that_restarts_while_a_key_lags_loses_and_repeats_nothing() {
    let (flow, producer, _region) = Interleaved::start().await;
    producer.shutdown(Duration::ZERO).await.unwrap_err();
    let producer = durable(&flow.node, &flow.directory).await;
    deliver(&producer, [order(&flow.free, Interleaved::COUNT, Confirm)]).await;
    flow.finish(producer, Interleaved::COUNT + 1).await;
}

#[tokio::test]
async fn a_shard_that_moves_while_a_key_lags_loses_and_repeats_nothing() {
    let (flow, producer, first) = Interleaved::start().await;
    // The next region's entity is stuck too, behind a gate of its own.
    let next = Journal::default();
    let node = flow.server.node().await;
    let _second = next.spawn(region(&node).window(1000)).await;
    let leaving = tokio::spawn(async move { first.shutdown(PATIENCE).await });
    until(|| flow.journal.of(&flow.free, |story| story.stopping)).await;
    flow.journal.open_gate();
    soon(leaving).await.unwrap().unwrap();
    deliver(&producer, [order(&flow.free, Interleaved::COUNT, Confirm)]).await;

    next.open_gate();
    soon(producer.shutdown(PATIENCE)).await.unwrap();
    let handled = [&flow.journal, &next].map(|journal| journal.handled(&flow.stuck));
    assert!(handled.concat().into_iter().eq(0..Interleaved::COUNT));
    assert_eq!(handled[0], [0]);
    assert_eq!(next.handled(&flow.free), [Interleaved::COUNT]);
}
