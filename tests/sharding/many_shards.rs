//! Thousands of shards and keys cost a node little more than a few do.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use ackline::{Event, Node};
use parking_lot::Mutex;

use crate::{
    fixture::{Act::*, *},
    support::{Fate, PATIENCE, Proxy, Server, soon},
};

const KEYS: u32 = 6000;
const BUNDLE: &[u8] = b"AK\x01\x08";

fn rounds(numbers: std::ops::Range<u32>) -> impl Iterator<Item = Order> {
    numbers.flat_map(|nr| (0..KEYS).map(move |key| order(key.to_string(), nr, Confirm)))
}

#[track_caller]
fn assert_each_key_has(journal: &Journal, rounds: u32) {
    for key in 0..KEYS {
        assert_eq!(
            journal.handled(key.to_string()),
            Vec::from_iter(0..rounds),
            "key {key}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn frames_travel_in_bundles_and_a_lost_one_is_repaired_in_each_of_its_shards() {
    let (server, journal) = (Server::start(), Journal::default());
    let proxy = Proxy::start(&server).await;
    let mut regions = Vec::new();
    for _ in 0..2 {
        regions.push(
            journal
                .spawn(region(&proxy.node().await).shards(4096))
                .await,
        );
    }
    spread(&[&regions[0], &regions[1]], 4096).await;
    let (subjects, lost) = (
        Arc::new(Mutex::new(BTreeSet::new())),
        Arc::new(AtomicUsize::new(0)),
    );
    let (seen, losses, mut rng) = (subjects.clone(), lost.clone(), fastrand::Rng::with_seed(1));
    proxy.set_rule(move |subject, payload| {
        if subject.starts_with("ackline.data.") {
            seen.lock().insert(subject.to_owned());
        }
        let is_lost =
            payload.starts_with(BUNDLE) && (losses.load(Relaxed) == 0 || rng.u8(..10) == 0);
        losses.fetch_add(is_lost.into(), Relaxed);
        if is_lost { Fate::Drop } else { Fate::Pass }
    });
    let producer = producer_builder(&proxy.node().await).shards(4096);
    let producer = soon(producer.spawn()).await.unwrap();

    deliver(&producer, rounds(0..3)).await;
    soon(regions[0].shutdown(PATIENCE)).await.unwrap();
    deliver(&producer, rounds(3..5)).await;

    assert_each_key_has(&journal, 5);
    assert!(lost.load(Relaxed) > 0);
    assert_eq!(subjects.lock().len(), 2, "one subject for each region");
}

#[tokio::test]
async fn a_region_whose_subscription_overflows_slows_its_producer_and_loses_nothing() {
    let (server, journal) = (Server::start(), Journal::default());
    let (proxy, key) = (Proxy::start(&server).await, key_in(0, 0));
    let options = Node::default_options().subscription_capacity(1);
    let node = Node::builder()
        .options(options)
        .connect(&proxy.url())
        .await
        .unwrap();
    let region = journal.region(&node).await;
    proxy.set_rule(|subject, _| match subject.starts_with("ackline.data.") {
        true => Fate::Repeat(8),
        false => Fate::Pass,
    });
    let producer = producer(&server.node().await).await;
    let mut sent = 0;
    while journal.count(|event| matches!(event, Event::SlowConsumer { .. })) == 0 {
        deliver(
            &producer,
            (sent..sent + 100).map(|nr| order(&key, nr, Confirm)),
        )
        .await;
        sent += 100;
        assert!(sent < 10_000, "no overflow was reported");
    }
    assert_eq!(journal.handled(&key), Vec::from_iter(0..sent));
    assert!(region.status().slow_consumer_signals > 0);
}

/// What does not fit a thread's own queue waits in one that tokio seldom serves, the lease's renewal included.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_region_wakes_no_more_entities_at_once_than_its_thread_has_room_for() {
    let (node, deepest) = (Node::in_process(), Arc::new(AtomicUsize::new(0)));
    let (journal, measured) = (Journal::default(), deepest.clone());
    let _region = journal.region(&node).await;
    let producer = producer(&node).await;
    deliver(&producer, rounds(0..1)).await;
    let sending = tokio::spawn(async move { deliver(&producer, rounds(1..3)).await });
    let watching = tokio::spawn(async move {
        while !sending.is_finished() {
            let metrics = tokio::runtime::Handle::current().metrics();
            measured.fetch_max(metrics.global_queue_depth(), Relaxed);
            tokio::task::yield_now().await;
        }
    });
    soon(watching).await.unwrap();
    assert_each_key_has(&journal, 3);
    assert!(
        deepest.load(Relaxed) < 500,
        "{deepest:?} tasks had overflowed"
    );
}
