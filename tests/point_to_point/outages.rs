//! The server or the link goes away while both ends live on.

use std::time::Duration;

use ackline::{Node, async_nats};

use crate::{
    fixture::*,
    support::{soon, until},
};

#[tokio::test]
async fn a_server_restart_right_after_the_last_send_loses_nothing() {
    let mut rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    let receipts = send_all(&producer, 10..100).await;
    rig.server.restart();
    expect(&mut consumer.deliveries(), 10..100).await;
    all_confirmed(receipts).await;
    transfer(&producer, &consumer, 100..110).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn restarts_and_cuts_in_mid_stream_lose_double_and_reorder_nothing() {
    let mut rig = Rig::start().await;
    let consumer = consumer(&rig.receiving).window(200).spawn().await.unwrap();
    let producer = rig.producer().await;
    let sending =
        tokio::spawn(async move { all_confirmed(send_all(&producer, 0..6000).await).await });
    let mut deliveries = consumer.deliveries();
    for stage in 0..6 {
        expect(&mut deliveries, stage * 1000..(stage + 1) * 1000).await;
        match stage % 2 {
            0 => rig.server.restart(),
            _ => rig.proxy.cut(),
        }
    }
    soon(sending).await.unwrap();
    assert_eq!(consumer.status().confirmed, 6000);
}

#[tokio::test]
async fn both_ends_report_a_link_that_swallows_traffic_and_recover_by_themselves() {
    let rig = Rig::start().await;
    let (at_producer, at_consumer) = (Log::default(), Log::default());
    let liveness = Duration::from_millis(300);
    let producer = producer(&rig.sending).liveness_timeout(liveness);
    let producer = producer.on_event(at_producer.sink()).spawn().await.unwrap();
    let consumer = consumer(&rig.receiving).liveness_timeout(liveness);
    let consumer = consumer.on_event(at_consumer.sink()).spawn().await.unwrap();
    transfer(&producer, &consumer, 0..10).await;

    rig.proxy.swallow(true);
    let receipts = send_all(&producer, 10..20).await;
    for events in [&at_producer, &at_consumer] {
        events.gets(is_peer_lost).await;
    }
    until(|| producer.status().peers.is_empty() && consumer.status().peers.is_empty()).await;

    rig.proxy.swallow(false);
    expect(&mut consumer.deliveries(), 10..20).await;
    all_confirmed(receipts).await;
    for events in [&at_producer, &at_consumer] {
        until(|| events.count(is_connected) >= 2).await;
    }
}

#[tokio::test]
async fn controllers_that_start_while_the_server_is_away_meet_when_it_is_back() {
    let mut rig = Rig::start().await;
    rig.server.kill();
    let (producer, consumer) = rig.flow().await;
    let receipt = send(&producer, 0).await;
    rig.server.restart();
    expect(&mut consumer.deliveries(), 0..1).await;
    soon(receipt).await.unwrap();
}

#[tokio::test]
async fn the_applications_callback_hears_of_a_lost_connection() {
    let rig = Rig::start().await;
    let events = Log::default();
    let node = Node::builder().on_connection_event(events.sink());
    let _node = node.connect(&rig.proxy.url()).await.unwrap();
    rig.proxy.cut();
    events
        .gets(|event| *event == async_nats::Event::Disconnected)
        .await;
}
