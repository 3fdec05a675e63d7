//! Shards move gracefully when regions join and leave.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use ackline::{Event, Node};

use crate::{
    fixture::{Act::*, *},
    support::{Fate, PATIENCE, Proxy, Server, soon, until},
};

/// Replaces regions one by one under load, as a rolling restart does.
async fn roll(mut connect: impl AsyncFnMut() -> Node) {
    let journal = Journal::default();
    let mut regions = vec![journal.region(&connect().await).await];
    let load = journal.load(&producer(&connect().await).await, 40);
    for step in 0..5 {
        load.flows().await;
        regions.push(journal.region(&connect().await).await);
        spread(&regions.iter().collect::<Vec<_>>(), SHARDS).await;
        if step > 0 {
            soon(regions.remove(0).shutdown(PATIENCE)).await.unwrap();
        }
    }
    assert_eq!(load.finish().await, 0);
    let (first, second) =
        soon(async { tokio::join!(regions[0].shutdown(PATIENCE), regions[1].shutdown(PATIENCE)) })
            .await;
    first.and(second).unwrap();

    let pages = journal.pages();
    assert_eq!(pages.overlaps, 0);
    for story in pages.keys.values() {
        assert!(story.starts > 1 && story.saves == story.starts && story.tokens.is_sorted());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_loses_and_repeats_nothing_in_process() {
    let node = Node::in_process();
    roll(async || node.clone()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_loses_and_repeats_nothing_on_a_lossy_link() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let mut rng = fastrand::Rng::with_seed(1);
    proxy.set_rule(move |subject, _| {
        let is_frame = subject.starts_with("ackline") && !subject.contains("owners");
        if is_frame && rng.u8(..10) == 0 {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    roll(async || proxy.node().await).await;
}

#[tokio::test]
async fn a_fifth_node_takes_twelve_of_sixty_four_shards() {
    let (server, journal) = (Server::start(), Journal::default());
    let mut regions = Vec::new();
    let acquired = || journal.count(|event| matches!(event, Event::ShardAcquired { .. }));
    let mut moves = Vec::new();
    for _ in 0..5 {
        let before = acquired();
        regions.push(journal.spawn(region(&server.node().await).shards(64)).await);
        spread(&regions.iter().collect::<Vec<_>>(), 64).await;
        moves.push(acquired() - before);
    }
    assert_eq!(moves, [64, 32, 21, 16, 12]);
}

#[tokio::test]
async fn the_new_owner_starts_only_when_the_old_one_has_finished_and_saved() {
    let (server, journal) = (Server::start(), Journal::default());
    let old = journal.region(&server.node().await).await;
    let producer = producer(&server.node().await).await;
    let (busy, saving) = (key_in(7, 0), key_in(6, 0));
    journal.of(&saving, |story| story.slow_to_stop = true);
    deliver(&producer, [order(&saving, 0, Confirm)]).await;
    producer.send(order(&busy, 0, Wait)).await.unwrap();
    producer.send(order(&busy, 1, Confirm)).await.unwrap();
    until(|| journal.of(&busy, |story| story.waiting == 1)).await;

    let new = journal.region(&server.node().await).await;
    until(|| new.status().shards == [4, 5]).await;
    deliver(&producer, [order(key_in(5, 0), 0, Confirm)]).await;
    assert_eq!(
        (old.status().shards, new.status().shards),
        (vec![0, 1, 2, 3, 6, 7], vec![4, 5])
    );

    journal.open_gate();
    deliver(
        &producer,
        [order(&busy, 2, Confirm), order(&saving, 1, Confirm)],
    )
    .await;
    assert_eq!(journal.handled(&busy), [0, 1, 2]);
    let tokens = journal.of(&busy, |story| story.tokens.clone());
    assert!(
        tokens[0] < tokens[1] && tokens[1] == tokens[2],
        "{tokens:?}"
    );
    assert_eq!(journal.pages().overlaps, 0);
}

#[tokio::test]
async fn a_confirmed_message_does_not_return_though_its_acks_are_lost_during_a_move() {
    let (server, journal) = (Server::start(), Journal::default());
    let proxy = Proxy::start(&server).await;
    let _old = journal.region(&server.node().await).await;
    let producer = producer(&proxy.node().await).await;
    let key = key_in(7, 0);
    let receipt = producer.send(order(&key, 0, Wait)).await.unwrap();
    until(|| journal.of(&key, |story| story.waiting == 1)).await;
    let new = journal.region(&server.node().await).await;
    until(|| new.status().shards == [4, 5, 6]).await;

    // More than enough for the producer to suspect the old owner, and to offer the message to whoever answers.
    let dropped = Arc::new(AtomicUsize::new(0));
    let count = dropped.clone();
    proxy.set_rule(move |_, _| {
        if count.fetch_add(1, Ordering::Relaxed) < 12 {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    journal.open_gate();
    soon(receipt).await.unwrap();
    deliver(&producer, [order(&key, 1, Confirm)]).await;
    assert!(new.status().shards.contains(&7) && dropped.load(Ordering::Relaxed) > 12);
    assert_eq!(journal.handled(&key), [0, 1]);
}

#[tokio::test]
async fn a_handler_that_never_returns_is_cut_off() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let old = journal
        .spawn(region(&node).handoff_timeout(Duration::from_millis(50)))
        .await;
    let producer = producer(&node).await;
    let (moving, staying) = (key_in(7, 0), key_in(0, 0));
    let waiting = |key: &str| journal.of(key, |story| story.waiting);
    for key in [&moving, &staying] {
        producer.send(order(key, 0, Wait)).await.unwrap();
        until(|| waiting(key) == 1).await;
    }

    let _new = journal.region(&node).await;
    until(|| waiting(&moving) == 2).await;
    assert_eq!(
        soon(old.shutdown(Duration::ZERO)).await.unwrap_err().held(),
        1
    );
    until(|| waiting(&staying) == 2).await;
    journal.open_gate();
    producer.shutdown(PATIENCE).await.unwrap();
    assert_eq!(
        (journal.handled(&moving), journal.handled(&staying)),
        (vec![0], vec![0])
    );
    assert_eq!(journal.pages().overlaps, 0);
}

#[tokio::test]
async fn messages_wait_while_the_flow_has_no_region() {
    let (server, journal) = (Server::start(), Journal::default());
    let producer = producer(&server.node().await).await;
    for nr in 0..2 {
        let receipt = producer.send(order("a", nr, Confirm)).await.unwrap();
        let region = journal.region(&server.node().await).await;
        soon(receipt).await.unwrap();
        soon(region.shutdown(PATIENCE)).await.unwrap();
    }
    assert_eq!(journal.handled("a"), [0, 1]);
}
