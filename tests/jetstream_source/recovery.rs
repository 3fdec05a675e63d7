use ackline::{
    Event,
    consumer::ConsumerError,
    source::{SourceError, StartAt},
};

use crate::{
    fixture::{Fixture, STREAM, drop_once},
    support::{Fate, soon},
};

#[tokio::test]
async fn a_deleted_consumer_is_replaced() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.watchful()).await;
    nats.store(1..6).await;
    source.expect(1..6).await;

    nats.delete_a_consumer().await;
    nats.store(6..11).await;
    assert_eq!(source.restart_reason().await, "heartbeats were missed");
    source.expect(6..11).await;
    source.expect_nothing_before_the_next(&nats, 11).await;
}

#[tokio::test]
async fn it_resumes_after_a_server_restart() {
    let mut nats = Fixture::new().await;
    let mut source = nats.open(nats.watchful()).await;
    nats.store(1..101).await;
    source.expect(1..51).await;

    nats.restart().await;
    nats.store(101..111).await;
    source.expect(51..111).await;
    source.expect_nothing_before_the_next(&nats, 111).await;
}

#[tokio::test]
async fn a_heartbeat_shows_that_the_last_message_was_dropped() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.source()).await;
    nats.proxy.set_rule(drop_once("5"));
    nats.store(1..6).await;

    source.expect(1..6).await;
    let reason = source.restart_reason().await;
    assert!(reason.contains("has sent 5, and 4 arrived"), "{reason}");
    assert_eq!(source.controller.status().resends, 1);
    source.expect_nothing_before_the_next(&nats, 6).await;
    let current = source.controller.status().peers;
    soon(async { while nats.consumers().await != current {} }).await;
}

#[tokio::test]
async fn a_gap_is_repaired_without_waiting_for_a_heartbeat() {
    let nats = Fixture::new().await;
    let builder = nats
        .source()
        .idle_heartbeat(std::time::Duration::from_secs(3600));
    let mut source = nats.open(builder).await;
    nats.proxy.set_rule(drop_once("3"));
    nats.store(1..10).await;
    source.expect(1..10).await;
    source.expect_nothing_before_the_next(&nats, 10).await;
}

#[tokio::test]
async fn losing_the_very_first_new_message_loses_nothing() {
    let nats = Fixture::new().await;
    nats.store(1..4).await;
    let mut source = nats.open(nats.source().start_at(StartAt::New)).await;
    nats.proxy.set_rule(drop_once("4"));
    nats.store(4..5).await;
    source.expect(4..5).await;
}

#[tokio::test]
async fn a_silent_link_is_noticed_and_outlasted() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.watchful()).await;
    nats.store(1..6).await;
    source.expect(1..6).await;

    nats.proxy.swallow(true);
    nats.store(6..11).await;
    assert_eq!(source.restart_reason().await, "heartbeats were missed");
    nats.proxy.swallow(false);

    source.expect(6..11).await;
    source.expect_nothing_before_the_next(&nats, 11).await;
}

#[tokio::test]
async fn steady_loss_and_repetition_change_nothing() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.source().window(64)).await;
    let mut random = fastrand::Rng::with_seed(7);
    nats.proxy
        .set_rule(move |subject, _| match random.u8(..100) {
            _ if !subject.starts_with("numbers.") => Fate::Pass,
            0..2 => Fate::Drop,
            2..10 => Fate::Repeat(3),
            _ => Fate::Pass,
        });
    nats.store(1..1001).await;
    source.expect(1..1001).await;
    source.expect_nothing_before_the_next(&nats, 1001).await;
}

#[tokio::test]
async fn messages_that_expired_meanwhile_are_reported() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.watchful()).await;
    nats.store(1..3).await;
    source.expect(1..3).await;

    nats.proxy
        .set_rule(|subject, _| match subject.starts_with("numbers.") {
            true => Fate::Drop,
            false => Fate::Pass,
        });
    nats.store(3..8).await;
    nats.stream.purge().sequence(6).await.unwrap();
    let lost = source.event(|event| match event {
        Event::MessagesLost { count, .. } => Some(count),
        _ => None,
    });
    assert_eq!(lost.await, 3);
    nats.proxy.set_rule(|_, _| Fate::Pass);
    source.expect(6..8).await;
}

#[tokio::test]
async fn a_stream_made_anew_ends_the_source_instead_of_being_skipped_through() {
    for length in [2, 20] {
        let mut nats = Fixture::new().await;
        let mut source = nats.open(nats.watchful()).await;
        nats.store(1..6).await;
        source.expect(1..6).await;

        crate::support::delete_stream(&nats.jetstream, STREAM).await;
        while !source.restart_reason().await.ends_with("does not exist") {}
        nats.proxy.pause(true);
        nats.create_stream().await;
        nats.store(1..length).await;
        nats.proxy.pause(false);

        let Err(ConsumerError::JetStream(error)) = soon(source.controller.stopped()).await else {
            panic!("another ending");
        };
        let error = error.downcast_ref().unwrap();
        assert!(
            matches!(error, SourceError::PositionLost { position: 5, .. }),
            "{error}"
        );
    }
}
