//! What a region's settings do about entities that hang or crowd.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use ackline::{Event, Node, Stuck, consumer::DeadLetter, producer::ReceiptError};
use tokio::time::sleep;

use crate::{
    app::{App, KEYS, Pattern, deliver, producer, region},
    fixture::{Log, NEVER, all_confirmed, send, send_all},
    scaled, secs,
    stampede::loading_from_a_database,
    support::{Server, soon},
    within,
};

const TIMEOUT: Duration = secs(1);

#[tokio::test]
async fn a_handler_timeout_restarts_the_entity_and_counts_an_attempt() {
    let (server, starts, letters) = (Server::start(), Log::default(), Log::default());
    let (started, buried) = (starts.sink(), letters.sink());
    let app = App::handling(async |delivery| match (*delivery, delivery.attempt()) {
        (1, _) | (2, 1) => pending().await,
        (3, 1) => drop(tokio::spawn(async move {
            sleep(NEVER).await;
            delivery.confirm();
        })),
        _ => delivery.confirm(),
    });
    let app = app.starting(move |key| {
        started(key);
        async { Ok(()) }
    });
    let node = server.node().await;
    let builder = region(&node).handler_timeout(TIMEOUT).max_attempts(2);
    let builder = builder.dead_letters(move |letter: DeadLetter| {
        buried((letter.decode::<u64>().unwrap(), letter.attempts));
        async { Ok(()) }
    });
    let _host = app.host(builder).await;
    let producer = producer(Pattern::Sharding, &node).await;
    let hopeless = send(&producer, 1).await;
    let receipts = send_all(&producer, 2..5).await;
    deliver(&producer, KEYS + 1..KEYS + 5).await;

    all_confirmed(receipts).await;
    let outcome = soon(hopeless).await;
    assert!(matches!(outcome, Err(ReceiptError::DeadLettered)));
    assert_eq!(letters.take(), [(1, 2)]);
    let starts = [1, 2, 3, 4].map(|key| starts.count(|&it| it == key));
    assert_eq!(starts, [3, 2, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_handler_timeout_ends_a_start_that_hangs_and_counts_no_attempt() {
    let (node, has_hung) = (Node::in_process(), Arc::new(AtomicBool::new(false)));
    let app = App::healthy().starting(move |_| {
        let hangs = !has_hung.swap(true, SeqCst);
        async move { if hangs { pending().await } else { Ok(()) } }
    });
    let builder = region(&node).handler_timeout(TIMEOUT).max_attempts(1);
    let _host = app.host(builder.dead_letters(|_| async { Ok(()) })).await;
    let producer = producer(Pattern::Sharding, &node).await;
    within(secs(5), deliver(&producer, 0..1)).await;
    app.ran_once(0..1);
}

#[tokio::test(start_paused = true)]
async fn a_handler_timeout_is_for_each_call_and_not_for_the_wait_before_it() {
    let node = Node::in_process();
    let slow = async || sleep(TIMEOUT * 3 / 4).await;
    let app = App::handling(move |delivery| async move {
        slow().await;
        delivery.confirm();
    });
    let app = app.starting(move |_| async move {
        slow().await;
        Ok(())
    });
    let builder = region(&node).handler_timeout(TIMEOUT);
    let host = app.host(builder.max_concurrent_starts(1)).await;
    let producer = producer(Pattern::Sharding, &node).await;
    let numbers = (0..5).flat_map(|round| round * KEYS..round * KEYS + 5);
    let mut receipts = Vec::new();
    for number in numbers.clone() {
        receipts.push(send(&producer, number).await);
    }
    all_confirmed(receipts).await;
    sleep(TIMEOUT * 5).await;
    app.ran_once(numbers);
    let has_failed = |event: &Event| matches!(event, Event::EntityFailed { .. });
    assert_eq!(
        (host.events.count(has_failed), host.status().entities),
        (0, 5)
    );
}

#[tokio::test(start_paused = true)]
async fn a_region_can_keep_the_names_of_stuck_keys_to_itself() {
    let node = Node::in_process();
    let app = App::handling(async |_delivery| pending().await);
    let host = app.host(region(&node).name_stuck_keys(false)).await;
    let producer = producer(Pattern::Sharding, &node).await;
    let _receipt = send(&producer, 987_654).await;
    sleep(secs(30)).await;

    let status = host.status();
    assert_eq!(status.stuck_keys[0].key, None);
    assert!(matches!(status.stuck, Some(Stuck::KeyStuck { oldest, .. }) if oldest.key.is_none()));
    let is_nameless =
        |event: &Event| matches!(event, Event::KeyStuck { stuck, .. } if stuck.key.is_none());
    assert_eq!(host.events.count(is_nameless), 1);
}

#[tokio::test(start_paused = true)]
async fn a_fixed_limit_on_starts_is_kept_and_used() {
    let (node, app, count) = (
        Node::in_process(),
        loading_from_a_database(50),
        scaled(2500),
    );
    let host = app.host(region(&node).max_concurrent_starts(50)).await;
    let producer = producer(Pattern::Sharding, &node).await;
    // Twice what the database needs.
    within(secs(scaled(2)), deliver(&producer, 0..count)).await;
    let has_failed = |event: &Event| matches!(event, Event::EntityFailed { .. });
    assert_eq!(host.events.count(has_failed), 0);
}
