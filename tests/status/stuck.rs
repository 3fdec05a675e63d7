//! Each reason comes when it holds, and goes when it does not.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use ackline::{Delivery, Node, Stuck, consumer::DeadLetter, sharding, work_pulling};
use tokio::time::sleep;

use crate::{
    fixture::*,
    sharded::{self, Act, Journal, order},
    support::{Fate, Proxy, Server, soon, until},
};

const A_WHILE: Duration = Duration::from_secs(2);

#[tokio::test(start_paused = true)]
async fn a_flow_goes_from_no_consumer_to_no_handler_to_a_busy_one() {
    let node = Node::in_process();
    let producer = producer(&node).spawn().await.unwrap();
    assert_eq!(producer.status().stuck, None);
    let receipt = send(&producer, 0).await;
    assert_eq!(producer.status().stuck, Some(Stuck::NoConsumer));

    let consumer = consumer(&node).spawn().await.unwrap();
    let reasons = || (producer.status().stuck, consumer.status().stuck);
    sleep(A_WHILE).await;
    assert_eq!(
        reasons(),
        (Some(Stuck::ConsumerBusy), Some(Stuck::NoHandler))
    );

    let mut deliveries = consumer.deliveries();
    let held = next(&mut deliveries).await;
    assert_eq!(reasons().1, None);
    sleep(A_WHILE).await;
    assert_eq!(reasons().1, Some(Stuck::HandlerBusy));
    held.retry_after(A_WHILE);
    assert_eq!(reasons().1, Some(Stuck::HandlerFailing));

    expect(&mut deliveries, 0..1).await;
    soon(receipt).await.unwrap();
    assert_eq!(reasons(), (None, None));
    sleep(A_WHILE * 100).await;
    assert_eq!(reasons(), (None, None));
}

#[tokio::test(start_paused = true)]
async fn a_slow_flow_that_moves_is_not_stuck() {
    let node = Node::in_process();
    let consumer = consumer(&node).spawn().await.unwrap();
    let (producer, mut deliveries) = (
        producer(&node).spawn().await.unwrap(),
        consumer.deliveries(),
    );
    send_all(&producer, 0..50).await;
    for _ in 0..50 {
        let delivery = next(&mut deliveries).await;
        sleep(Duration::from_millis(300)).await;
        assert_eq!(
            (producer.status().stuck, consumer.status().stuck),
            (None, None)
        );
        delivery.confirm();
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_handler_that_fails_is_named() {
    let (node, works) = (Node::in_process(), Arc::new(AtomicBool::new(false)));
    let consumer = consumer(&node).dead_letters({
        let works = works.clone();
        move |_: DeadLetter| {
            let taken = works.load(Ordering::Relaxed).then_some(());
            async move { taken.ok_or("full".into()) }
        }
    });
    let consumer = consumer.spawn().await.unwrap();
    let mut deliveries = consumer.deliveries();
    let receipt = send(&producer(&node).spawn().await.unwrap(), 0).await;
    next(&mut deliveries).await.reject("no");
    until(|| consumer.status().stuck == Some(Stuck::DeadLettersFailing)).await;

    works.store(true, Ordering::Relaxed);
    soon(receipt).await.unwrap_err();
    assert_eq!(consumer.status().stuck, None);
}

#[tokio::test(start_paused = true)]
async fn a_pool_without_workers_and_a_shard_without_an_owner_have_no_consumer() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let pool = work_pulling::producer::<u64>(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let router = sharded::producer(&node).await;
    drop(send(&router, order("a", 0, Act::Confirm)).await);
    let reasons = || [pool.status().stuck, router.status().stuck];
    assert_eq!(reasons(), [const { Some(Stuck::NoConsumer) }; 2]);

    let worker = work_pulling::worker::<u64>(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let (_jobs, _region) = (worker.deliveries(), journal.region(&node).await);
    until(|| reasons() == [None, None]).await;
}

#[tokio::test]
async fn a_lost_server_is_named_on_both_ends() {
    let mut rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    let _deliveries = consumer.deliveries();
    let reasons = || [producer.status().stuck, consumer.status().stuck];
    rig.server.kill();
    until(|| reasons() == [const { Some(Stuck::NoServer) }; 2]).await;
    rig.server.restart();
    until(|| reasons() == [None, None]).await;
}

#[tokio::test]
async fn a_region_says_that_it_cannot_renew_its_lease() {
    let (server, journal) = (Server::start(), Journal::default());
    let proxy = Proxy::start(&server).await;
    let region = sharded::region(&proxy.node().await).lease_timeout(Duration::from_secs(4));
    let region = journal.spawn(region).await;
    sharded::spread(&[&region], sharded::SHARDS).await;
    proxy.set_rule(|_, _| Fate::Drop);
    until(|| matches!(region.status().stuck, Some(Stuck::StoreFailing { .. }))).await;
    proxy.set_rule(|_, _| Fate::Pass);
    until(|| region.status().stuck.is_none()).await;
}

#[tokio::test(start_paused = true)]
async fn a_key_with_a_long_queue_is_not_stuck_while_it_moves() {
    let node = Node::in_process();
    let (relay, mut deliveries) = tokio::sync::mpsc::unbounded_channel();
    let factory = async |_| ractor::Actor::spawn(None, Runner, ()).await;
    let wrap = job(move |delivery: Delivery<u64>| relay.send(delivery).unwrap());
    let region = sharding::region(&node, FLOW)
        .spawn(factory, wrap)
        .await
        .unwrap();
    let producer = sharding::producer(&node, FLOW, |_| "hot".into())
        .spawn()
        .await
        .unwrap();
    send_all(&producer, 0..21).await;
    for _ in 0..20 {
        let delivery = soon(deliveries.recv()).await.unwrap();
        sleep(Duration::from_millis(300)).await;
        assert_eq!(region.status().stuck, None);
        delivery.confirm();
    }
    sleep(A_WHILE).await;
    assert_eq!(region.status().stuck, Some(Stuck::HandlerBusy));
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_hangs_is_named_after_its_producer_has_left() {
    let node = Node::in_process();
    let consumer = consumer(&node).spawn().await.unwrap();
    let mut deliveries = consumer.deliveries();
    let mut held = None;
    for _ in 0..2 {
        let producer = producer(&node).spawn().await.unwrap();
        drop(send(&producer, 0).await);
        if held.is_none() {
            held = Some(next(&mut deliveries).await);
        }
        soon(producer.shutdown(A_WHILE)).await.unwrap_err();
    }
    let status = consumer.status();
    assert_eq!(
        (status.unconfirmed, status.stuck),
        (1, Some(Stuck::HandlerBusy))
    );
}
