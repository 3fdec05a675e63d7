//! Messages that no producer has accepted yet.

use ackline::{Node, ProducerController, monitor};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    app::{ALL, App, KEYS, Pattern, producer},
    scaled, secs,
    support::{Server, soon, until},
    top, within,
};

/// A task for each message, all of one key.
fn senders(producer: &ProducerController<u64>, count: u64) -> JoinSet<()> {
    let sends = (0..count).map(|round| {
        let producer = producer.clone();
        async move { producer.send(round * KEYS).await.unwrap().await.unwrap() }
    });
    sends.collect()
}

#[tokio::test]
async fn top_shows_the_senders_that_wait_for_a_first_worker() {
    let (server, count) = (Server::start(), scaled(500));
    let (node, url) = (server.node().await, server.url());
    monitor::serve(&node, "shop");
    let producer = producer(Pattern::WorkPulling, &node).await;
    let senders = senders(&producer, count);
    let are_counted = until(|| producer.status().waiting_senders == count);
    within(secs(30), are_counted).await;

    let has_aged = |flow: &serde_json::Value| {
        flow["controllers"][0]["oldest_waiting_ms"].as_u64() >= Some(1000)
    };
    let flow = top::flow_until(&url, has_aged).await;
    assert_eq!(flow["controllers"][0]["waiting_senders"], count);
    let table = top::table_with(&url, "WAITING").await;
    assert!(table.contains("s  no consumer"), "{table}");

    let _worker = App::healthy().serve(Pattern::WorkPulling, &node).await;
    soon(senders.join_all()).await;
    let status = producer.status();
    assert_eq!((status.waiting_senders, status.oldest_waiting), (0, None));
}

#[tokio::test(start_paused = true)]
async fn each_message_is_counted_once_in_each_pattern_until_its_sender_gives_up() {
    for pattern in ALL {
        let (node, count) = (Node::in_process(), scaled(500));
        let producer = producer(pattern, &node).await;
        let mut first = senders(&producer, count);
        sleep(secs(20)).await;
        let mut second = senders(&producer, 7);
        sleep(secs(5)).await;
        let status = producer.status();
        assert_eq!(status.waiting_senders + status.unconfirmed, count + 7);
        assert_eq!(status.oldest_waiting.map(|age| age.as_secs()), Some(25));

        first.shutdown().await;
        let status = producer.status();
        assert_eq!(status.waiting_senders, 7, "{pattern:?}");
        assert_eq!(status.oldest_waiting.map(|age| age.as_secs()), Some(5));
        second.shutdown().await;
        let status = producer.status();
        assert_eq!((status.waiting_senders, status.oldest_waiting), (0, None));
    }
}
