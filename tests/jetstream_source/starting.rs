use std::time::Duration;

use ackline::{
    Node,
    source::{self, SourceError, StartAt},
};
use async_nats::jetstream::stream::{Config, RetentionPolicy};

use crate::{
    fixture::{Builder, Fixture, STREAM, drop_once},
    support::{Server, soon},
};

fn source(node: &Node, stream: &str) -> Builder {
    source::consumer(node, stream)
}

#[tokio::test]
async fn it_starts_after_a_saved_sequence_with_the_same_ids() {
    let mut nats = Fixture::new().await;
    nats.store(1..11).await;
    let mut first = nats.open(nats.source()).await;
    first.expect(1..5).await;
    let unconfirmed = first.next().await.id();
    nats.node.close().await;

    nats.restart().await;
    nats.node = nats.server.node().await;
    let mut second = nats.open(nats.source().start_at(StartAt::After(4))).await;
    let delivery = second.next().await;
    assert_eq!(delivery.id(), unconfirmed);
    delivery.confirm();
    second.expect(6..11).await;

    let mut at_the_end = nats.open(nats.source().start_at(StartAt::After(10))).await;
    at_the_end.expect_nothing_before_the_next(&nats, 11).await;
}

#[tokio::test]
async fn a_saved_sequence_that_has_expired_is_reported() {
    let nats = Fixture::new().await;
    nats.store(1..11).await;
    nats.stream.purge().sequence(6).await.unwrap();
    for (start, lost) in [(StartAt::After(2), 3), (StartAt::First, 0)] {
        let mut source = nats.open(nats.source().start_at(start)).await;
        source.expect(6..11).await;
        assert_eq!(source.controller.status().lost, lost);
    }
}

#[tokio::test]
async fn a_saved_sequence_beyond_the_stream_is_refused() {
    let nats = Fixture::new().await;
    nats.store(1..4).await;
    for saved in [4, u64::MAX] {
        let refused = nats.source().start_at(StartAt::After(saved)).spawn().await;
        assert!(matches!(
            refused,
            Err(SourceError::PositionLost {
                last_sequence: 3,
                ..
            })
        ));
    }
}

#[tokio::test]
async fn a_filters_gaps_are_no_loss_and_a_real_one_is_still_found() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.source().filter("numbers.even")).await;
    nats.proxy.set_rule(drop_once("8"));
    nats.store(1..10).await;
    source.expect([2, 4, 6, 8]).await;
    let status = source.controller.status();
    assert_eq!((status.resends, status.lost), (1, 0));
}

#[tokio::test]
async fn what_keeps_it_from_starting_is_named() {
    let (nats, plain) = (Fixture::new().await, Server::without_jetstream());
    let queue = Config {
        name: "QUEUE".to_owned(),
        retention: RetentionPolicy::Interest,
        ..Default::default()
    };
    nats.jetstream.create_stream(queue).await.unwrap();
    let error = async |node: &Node, stream| source(node, stream).spawn().await.unwrap_err();

    use SourceError::{InProcess, NoJetStream, NodeClosed, Retention, StreamNotFound};
    assert!(matches!(
        error(&nats.node, "OTHER").await,
        StreamNotFound { .. }
    ));
    assert!(matches!(error(&nats.node, "QUEUE").await, Retention { .. }));
    assert!(matches!(
        error(&plain.node().await, STREAM).await,
        NoJetStream
    ));
    assert!(matches!(
        error(&Node::in_process(), STREAM).await,
        InProcess
    ));
    nats.node.close().await;
    assert!(matches!(error(&nats.node, STREAM).await, NodeClosed));
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    let (nats, brief) = (Fixture::new().await, Duration::from_millis(99));
    for (builder, setting) in [
        (source(&nats.node, ""), "the stream's name"),
        (source(&nats.node, "A.>"), "the stream's name"),
        (nats.source().domain("a b"), "domain"),
        (nats.source().filter("a..b"), "filter"),
        (nats.source().idle_heartbeat(brief), "idle_heartbeat"),
        (
            nats.source().idle_heartbeat(Duration::MAX),
            "idle_heartbeat",
        ),
        (nats.source().missed_heartbeats(0), "missed_heartbeats"),
        (nats.source().window(0), "window"),
        (nats.source().max_message_size(1), "max_message_size"),
        (nats.source().liveness_timeout(brief), "liveness_timeout"),
    ] {
        let error = builder.spawn().await.unwrap_err().to_string();
        assert!(error.starts_with(&format!("{setting} must")), "{error}");
    }
    assert!(nats.consumers().await.is_empty());
}

#[tokio::test]
async fn it_reads_a_stream_with_an_unusual_name_in_a_domain() {
    let store = tempfile::tempdir().unwrap();
    let config = format!("jetstream {{ store_dir: {:?}, domain: hub }}", store.path());
    let server = Server::launch(false, &config).unwrap();
    let jetstream = async_nats::jetstream::new(server.client().await);
    jetstream.create_stream("größe:1").await.unwrap();
    let stored = jetstream.publish("größe:1", "1".into()).await;
    stored.unwrap().await.unwrap();

    let node = server.node().await;
    let elsewhere = source(&node, "größe:1").domain("leaf").spawn().await;
    assert!(matches!(elsewhere, Err(SourceError::NoJetStream)));
    let found = source(&node, "größe:1")
        .domain("hub")
        .spawn()
        .await
        .unwrap();
    let mut deliveries = found.deliveries();
    let delivery = soon(deliveries.next()).await;
    assert_eq!(*delivery.unwrap().message(), 1);
}
