//! Many flows on one connection, under the server's pending limit.

use ackline::{ConsumerController, Node, ProducerController, async_nats, codec::Raw};

use crate::{
    fixture::*,
    large_messages::{blob, expect_blob},
    support::{Proxy, Server, round_trip, soon, until},
};

const FLOWS: usize = 16;
const MESSAGE: usize = 32 << 10;

/// Has every producer send all that it may while the consumers' connection is not read. Returns whether the server cut
/// that connection off; if not, checks that everything arrives.
async fn is_cut_off(max_pending: &str, receiving: ackline::NodeBuilder) -> bool {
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
        while producer.status().window > 0 {
            drop(send(producer, message.clone()).await);
        }
    }
    tokio::task::yield_now().await;
    barrier(&sending).await;
    proxy.pause(false);

    let is_disconnect = |event: &async_nats::Event| *event == async_nats::Event::Disconnected;
    let drain = async {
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
    };
    tokio::select! {
        biased;
        () = events.gets(is_disconnect) => true,
        () = drain => false,
    }
}

#[tokio::test]
async fn flows_that_want_twice_the_default_pending_limit_stay_under_it() {
    assert!(!is_cut_off("64MB", Node::builder()).await);
}

#[tokio::test]
async fn the_receive_budget_keeps_flows_under_a_small_pending_limit() {
    assert!(!is_cut_off("4MB", Node::builder().receive_budget(3 << 19)).await);
    assert!(is_cut_off("4MB", Node::builder().receive_budget(48 << 20)).await);
}

#[tokio::test]
async fn no_flow_starves_on_an_empty_budget() {
    assert!(!is_cut_off("4MB", Node::builder().receive_budget(0)).await);
}
