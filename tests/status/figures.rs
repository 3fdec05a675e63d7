//! Sequence numbers, windows, backlogs and ages.

use std::time::Duration;

use ackline::{Node, Role, Status, work_pulling};
use tokio::time::sleep;

use crate::{
    fixture::*,
    sharded::{self, Act, Journal, order},
    support::{soon, until},
};

fn numbers(status: &Status) -> (u64, u64, u64) {
    (
        status.confirmed_seq_nr,
        status.last_seq_nr,
        status.unconfirmed,
    )
}

fn seconds(status: &Status) -> Option<u64> {
    Some(status.oldest_unconfirmed?.as_secs())
}

#[tokio::test]
async fn both_ends_name_each_other_and_agree_on_the_window() {
    let rig = Rig::start().await;
    let consumer = consumer(&rig.receiving).window(10).spawn().await.unwrap();
    let producer = producer(&rig.sending)
        .producer_id("till")
        .spawn()
        .await
        .unwrap();
    let mut deliveries = consumer.deliveries();
    send_all(&producer, 0..10).await;
    expect(&mut deliveries, 0..3).await;
    let _held = next(&mut deliveries).await;
    send_all(&producer, 10..13).await;
    until(|| consumer.status().in_flight == 10).await;

    let (sending, receiving) = (producer.status(), consumer.status());
    assert_eq!(
        (&*sending.flow, sending.role, &*sending.id),
        (FLOW, Role::Producer, "till")
    );
    assert_eq!((&*receiving.flow, receiving.role), (FLOW, Role::Consumer));
    assert_eq!(sending.peers, std::slice::from_ref(&receiving.id));
    assert_eq!(receiving.peers, ["till"]);
    assert_eq!(
        (numbers(&sending), numbers(&receiving)),
        ((3, 13, 10), (3, 4, 1))
    );
    assert_eq!(
        (sending.in_flight, sending.window, sending.demand),
        (10, 10, 0)
    );
    assert_eq!(
        (sending.backlog, receiving.backlog, receiving.window),
        (0, 9, 10)
    );
}

#[tokio::test(start_paused = true)]
async fn the_age_is_that_of_the_oldest_message_still_unconfirmed() {
    let node = Node::in_process();
    let consumer = consumer(&node).concurrency(3).spawn().await.unwrap();
    let (producer, mut deliveries) = (
        producer(&node).spawn().await.unwrap(),
        consumer.deliveries(),
    );
    sleep(Duration::from_secs(1000)).await;
    let mut held = Vec::new();
    for number in 0..3 {
        drop(send(&producer, number).await);
        held.push(next(&mut deliveries).await);
        sleep(Duration::from_millis(10_100)).await;
    }
    for (index, age, confirmed_seq_nr) in [(1, Some(30), 0), (0, Some(10), 2), (0, None, 3)] {
        held.remove(index).confirm();
        until(|| producer.status().unconfirmed == held.len() as u64).await;
        for status in [producer.status(), consumer.status()] {
            assert_eq!(
                (seconds(&status), status.confirmed_seq_nr),
                (age, confirmed_seq_nr)
            );
        }
    }
}

#[cfg(feature = "disk")]
#[tokio::test]
async fn a_stored_backlog_shows_after_a_restart() {
    use ackline::durable::DiskStore;

    let (node, directory) = (Node::in_process(), tempfile::tempdir().unwrap());
    let spawn = async || {
        let store = DiskStore::open(directory.path()).await.unwrap();
        producer(&node).store(store).spawn().await.unwrap()
    };
    let first = spawn().await;
    send_all(&first, 0..50).await;
    let error = soon(first.shutdown(Duration::ZERO)).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "50 messages are unconfirmed (50 stored for the next start)"
    );

    let status = spawn().await.status();
    assert_eq!(
        (numbers(&status), status.backlog, status.in_flight),
        ((0, 50, 50), 50, 0)
    );
    assert!(status.oldest_unconfirmed.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_job_that_is_overtaken_holds_the_confirmed_number_back() {
    let node = Node::in_process();
    let worker = work_pulling::worker::<u64>(&node, FLOW).concurrency(2);
    let worker = worker.spawn().await.unwrap();
    let mut jobs = worker.deliveries();
    let producer = work_pulling::producer(&node, FLOW).spawn().await.unwrap();
    let (_, slow) = tokio::join!(send(&producer, 0), next(&mut jobs));
    sleep(Duration::from_millis(5100)).await;
    let (receipts, ()) = tokio::join!(send_all(&producer, 1..5), expect(&mut jobs, 1..5));
    all_confirmed(receipts).await;

    for (status, role) in [
        (producer.status(), Role::WorkProducer),
        (worker.status(), Role::Worker),
    ] {
        assert_eq!(
            (status.role, numbers(&status), seconds(&status)),
            (role, (0, 5, 1), Some(5))
        );
    }
    slow.confirm();
    until(|| numbers(&producer.status()) == (5, 5, 0)).await;
}

#[tokio::test(start_paused = true)]
async fn a_region_counts_over_its_shards() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let (region, producer) = (journal.region(&node).await, sharded::producer(&node).await);
    sharded::deliver(&producer, [order(sharded::key_in(0, 0), 0, Act::Confirm)]).await;
    drop(send(&producer, order(sharded::key_in(1, 0), 0, Act::Wait)).await);
    sharded::deliver(&producer, [order(sharded::key_in(2, 0), 0, Act::Confirm)]).await;
    sleep(Duration::from_millis(3100)).await;

    let (sending, hosting) = (producer.status(), region.status());
    assert_eq!(
        (sending.role, hosting.role),
        (Role::ShardedProducer, Role::Region)
    );
    assert_eq!((hosting.shards.len(), hosting.entities), (8, 3));
    assert_eq!(sending.peers, std::slice::from_ref(&hosting.id));
    for status in [sending, hosting] {
        assert_eq!((numbers(&status), seconds(&status)), ((1, 3, 1), Some(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_lists_the_controllers_that_run() {
    let node = Node::in_process();
    let roles = || Vec::from_iter(node.statuses().iter().map(|status| status.role));
    let consumer = consumer(&node).spawn().await.unwrap();
    let producer = producer(&node).spawn().await.unwrap();
    transfer(&producer, &consumer, 0..3).await;
    assert_eq!(roles(), [Role::Consumer, Role::Producer]);

    soon(producer.shutdown(NEVER)).await.unwrap();
    assert_eq!(roles(), [Role::Consumer]);
    consumer.actor().kill();
    until(|| roles().is_empty()).await;
    for status in [producer.status(), consumer.status()] {
        assert_eq!(
            (numbers(&status), status.stuck, status.peers),
            ((3, 3, 0), None, vec![])
        );
    }
}
