//! Many flows on one connection, under the server's pending limit.

use std::time::Duration;

use ackline::{ConsumerController, Node, NodeBuilder, ProducerController, async_nats, codec::Raw};

use crate::{
    fixture::*,
    large_messages::{blob, expect_blob},
    support::{Proxy, Server, round_trip, soon, until},
};

const FLOWS: usize = 16;
const MESSAGE: usize = 32 << 10;

/// Has every producer send all that it may while the consumers' connection is not read.
async fn assert_stays_under(max_pending: usize, receiving: NodeBuilder) {
    let server = Server::with_config(&format!(
        "max_pending: {max_pending}\nwrite_deadline: \"60s\""
    ));
    let (proxy, sending, events) = (
        Proxy::start(&server).await,
        server.node().await,
        Log::default(),
    );
    let receiving = receiving
        .ping_interval(NEVER)
        .on_connection_event(events.sink());
    let receiving = receiving.connect(&proxy.url()).await.unwrap();
    let barrier = |node: &Node| {
        let client = node.client().unwrap().clone();
        async move { round_trip(&client).await }
    };

    let mut flows = Vec::new();
    for number in 0..FLOWS {
        let name = format!("flow-{number}");
        let consumer = ConsumerController::builder_with_codec(&receiving, &name, Raw);
        let consumer = consumer.window_bytes(8 << 20).spawn().await.unwrap();
        let producer = ProducerController::builder_with_codec(&sending, &name, Raw);
        let producer = producer.spawn().await.unwrap();
        // Left unconfirmed, so that the flow is not idle and claims its bytes.
        drop(send(&producer, blob(1)).await);
        until(|| !consumer.status().peers.is_empty()).await;
        flows.push((producer, consumer));
    }
    barrier(&receiving).await;
    barrier(&sending).await;

    proxy.pause(true);
    let message = blob(MESSAGE);
    for (producer, _) in &flows {
        while producer.status().demand > 0 {
            drop(send(producer, message.clone()).await);
        }
    }
    let sent = flows.iter().map(|flow| flow.0.status().unconfirmed);
    assert!(sent.sum::<u64>() as usize * MESSAGE < max_pending);
    // Lets the server take it all in. An old one may instead stop reading until its own write goes through.
    let _ = tokio::time::timeout(Duration::from_secs(2), barrier(&sending)).await;
    proxy.pause(false);

    for (producer, consumer) in &flows {
        let (mut deliveries, sent) = (consumer.deliveries(), producer.status().unconfirmed);
        expect_blob(&mut deliveries, 1).await;
        for _ in 1..sent {
            let delivery = next(&mut deliveries).await;
            assert!(*delivery == message);
            delivery.confirm();
        }
        soon(producer.shutdown(NEVER)).await.unwrap();
    }
    assert_eq!(
        events.count(|event| *event == async_nats::Event::Disconnected),
        0
    );
}

#[tokio::test]
async fn flows_that_want_twice_the_default_pending_limit_stay_under_it() {
    assert_stays_under(64 << 20, Node::builder()).await;
}

#[tokio::test]
async fn the_receive_budget_keeps_flows_under_a_small_pending_limit() {
    assert_stays_under(4 << 20, Node::builder().receive_budget(3 << 19)).await;
}

#[tokio::test]
async fn no_flow_starves_on_an_empty_budget() {
    assert_stays_under(4 << 20, Node::builder().receive_budget(0)).await;
}
