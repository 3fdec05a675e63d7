//! Subjects that the server refuses, and subjects that the source refuses to answer on.

use ackline::{
    Event,
    Operation::Publish,
    Stuck,
    source::{self, SourceError},
};
use async_nats::jetstream;
use futures_util::{FutureExt, StreamExt};
use tokio::io::AsyncWriteExt;

use crate::{
    fixture::{Fixture, HEARTBEAT, STREAM},
    limited::{Limited, assert_names, needs_of_a_request},
    probe::Heard,
    support::{round_trip, soon, until},
};

async fn store_numbers(nats: &Limited, count: u64) {
    let jetstream = jetstream::new(nats.server.client().await);
    jetstream.create_stream(STREAM).await.unwrap();
    for number in 1..=count {
        let stored = jetstream.publish(STREAM, number.to_string().into());
        stored.await.unwrap().await.unwrap();
    }
}

#[tokio::test]
async fn a_denied_request_fails_the_start() {
    let needs = needs_of_a_request("$JS.API.STREAM.INFO.NUMBERS").into_iter();
    for (operation, subject) in needs.chain([(Publish, "$JS.API.CONSUMER.CREATE.NUMBERS")]) {
        let nats = Limited::denying(operation, subject).await;
        store_numbers(&nats, 0).await;
        let Err(SourceError::Denied(denied)) =
            source::consumer::<u64>(&nats.node, STREAM).spawn().await
        else {
            panic!("{subject}");
        };
        assert_names(&denied, operation, subject);
    }
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn denied_acknowledgements_are_named_and_outlasted() {
    let (nats, events) = (Limited::denying(Publish, "$JS.ACK.>").await, Heard::new());
    store_numbers(&nats, 30).await;
    let source = source::consumer::<u64>(&nats.node, STREAM).window(8);
    let source = source.idle_heartbeat(HEARTBEAT).missed_heartbeats(1000);
    let source = source.on_event(events.callback()).spawn().await.unwrap();
    let mut deliveries = source.deliveries();
    let reading = async {
        for number in 1..=30 {
            let delivery = deliveries.next().await.unwrap();
            assert_eq!(*delivery.message(), number);
            delivery.confirm();
        }
    };
    let operating = async {
        let denied = loop {
            if let Event::Denied { denied, .. } = events.next().await {
                break denied;
            }
        };
        assert_names(&denied, Publish, "$JS.ACK.>");
        until(|| matches!(source.status().stuck, Some(Stuck::Denied(_)))).await;
        nats.deny_instead(Publish, "other");
    };
    soon(async { tokio::join!(reading, operating) }).await;
    until(|| source.status().stuck.is_none()).await;
}

#[tokio::test]
async fn a_status_from_a_peer_cannot_make_it_publish_elsewhere() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.source()).await;
    let consumer = nats.consumer_of(&source.controller).await;
    let inbox = consumer.config.deliver_subject.unwrap();
    let mut elsewhere = nats.peer.subscribe("orders.>").await.unwrap();
    let mut flow_control = nats.peer.subscribe("$JS.FC.>").await.unwrap();
    round_trip(&nats.peer).await;

    // The client cannot send a status, so this peer writes the protocol itself.
    let own = format!("$JS.FC.{STREAM}.{}.x", consumer.name);
    let mut script = "CONNECT {\"headers\":true,\"verbose\":false}\r\n".to_owned();
    let mut send = |reply: &str, status: &str| {
        let block = format!("NATS/1.0 100 {status}\r\n\r\n");
        script += &format!("HPUB {inbox} {reply} {0} {0}\r\n{block}\r\n", block.len());
    };
    for subject in [
        &format!("orders.{}", consumer.name),
        "$JS.FC.NUMBERS.another.x",
    ] {
        send(subject, "FlowControl Request");
        let figures = "Nats-Last-Consumer: 0\r\nNats-Last-Stream: 0";
        send(
            "",
            &format!("Idle Heartbeat\r\n{figures}\r\nNats-Consumer-Stalled: {subject}"),
        );
    }
    send(
        "",
        "Idle Heartbeat\r\nNats-Last-Consumer: 0\r\nNats-Last-Stream: 0",
    );
    send(&own, "FlowControl Request");
    let peer = tokio::net::TcpStream::connect(("127.0.0.1", nats.server.port()));
    let mut peer = peer.await.unwrap();
    peer.write_all(script.as_bytes()).await.unwrap();

    assert_eq!(
        soon(flow_control.next()).await.unwrap().subject.as_str(),
        own
    );
    assert!(elsewhere.next().now_or_never().is_none());
    source.expect_nothing_before_the_next(&nats, 1).await;
}
