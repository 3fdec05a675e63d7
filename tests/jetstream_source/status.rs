use ackline::{Role, Stuck};

use crate::{
    fixture::{Fixture, STREAM},
    support::until,
};

#[tokio::test]
async fn it_shows_the_backlog_and_the_oldest_message_that_is_held() {
    let nats = Fixture::new().await;
    nats.store(1..101).await;
    let mut source = nats.open(nats.source().window(16).concurrency(2)).await;
    source.expect(1..3).await;
    let third = source.next().await;
    source.expect(4..6).await;

    until(|| source.controller.status().stuck == Some(Stuck::HandlerBusy)).await;
    let status = source.controller.status();
    assert_eq!((status.role, &*status.flow), (Role::Source, STREAM));
    assert_eq!((status.last_seq_nr, status.confirmed_seq_nr), (5, 2));
    assert_eq!((status.unconfirmed, status.backlog), (1, 95));
    assert_eq!((status.in_flight, status.window), (16, 16));
    assert!(status.oldest_unconfirmed.unwrap().as_secs() >= 1 && !status.id.is_empty());

    third.confirm();
    source.expect(6..101).await;
    let status = source.controller.status();
    assert_eq!(
        (status.confirmed_seq_nr, status.backlog, status.in_flight),
        (100, 0, 0)
    );
    assert_eq!((status.stuck, status.oldest_unconfirmed), (None, None));
}

#[tokio::test]
async fn it_says_that_the_stream_or_the_server_is_gone() {
    let mut nats = Fixture::new().await;
    let source = nats.open(nats.watchful()).await;
    let stuck = || source.controller.status().stuck;
    crate::support::delete_stream(&nats.jetstream, STREAM).await;
    until(|| stuck().is_some_and(|why| why.to_string().ends_with("does not exist"))).await;

    nats.create_stream().await;
    until(|| stuck().is_none()).await;
    nats.server.kill();
    until(|| stuck() == Some(Stuck::NoServer)).await;
}
