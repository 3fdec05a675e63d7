use std::time::Duration;

use ackline::{
    BoxError, Delivery, Event, Node,
    consumer::{ConsumerError, DeadLetter},
    source::{self, SUBJECT_HEADER},
};
use async_nats::{ConnectOptions, HeaderMap};
use futures_util::StreamExt;
use ractor::{Actor, ActorProcessingErr};

use crate::{
    fixture::{Fixture, STREAM},
    probe::{Gate, Heard},
    support::{PATIENCE, soon},
};

struct Ledger(Gate);

enum LedgerMsg {
    Delivery(Delivery<u64>),
}

#[cfg(feature = "cluster")]
impl ractor::Message for LedgerMsg {}

#[ractor::actor(message = LedgerMsg)]
impl Ledger {
    #[ractor::message(LedgerMsg::Delivery(delivery))]
    async fn delivery(&self, delivery: Delivery<u64>) -> Result<(), ActorProcessingErr> {
        self.0.clone().pass(*delivery.message() as u32).await?;
        delivery.confirm();
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_actor_holds_the_server_back_and_gets_everything_in_order() {
    let (nats, gate) = (Fixture::new().await, Gate::shut());
    nats.store(1..2001).await;
    let source = nats.source().window(100).spawn().await.unwrap();
    let (ledger, _) = Actor::spawn(None, Ledger(gate.clone()), ()).await.unwrap();
    let mut pushed = nats.peer.subscribe("_INBOX.*").await.unwrap();
    source.start(ledger, LedgerMsg::Delivery);

    // A heartbeat shows that the server has sent all that it may.
    gate.has_started(1).await;
    let is_heartbeat = |m: async_nats::Message| m.description.as_deref() == Some("Idle Heartbeat");
    soon(async { while !is_heartbeat(pushed.next().await.unwrap()) {} }).await;
    drop(pushed);
    let sent = nats.consumer_of(&source).await.delivered.stream_sequence;
    assert!((75..=101).contains(&sent), "{sent}");
    assert_eq!(gate.started(), [1]);

    gate.open();
    gate.has_finished(2000).await;
    assert_eq!(gate.finished(), Vec::from_iter(1..2001));
}

#[tokio::test]
async fn the_window_fits_in_a_small_client_buffer() {
    let nats = Fixture::new().await;
    nats.store(1..501).await;
    let options = ConnectOptions::new().subscription_capacity(16);
    let node = Node::from_client(options.connect(nats.server.url()).await.unwrap());
    let builder = source::consumer(&node, STREAM).missed_heartbeats(1000);
    let mut source = nats.open(builder).await;
    source.expect(1..501).await;
    source.assert_never_restarted();
}

#[tokio::test]
async fn a_window_of_one_works() {
    let nats = Fixture::new().await;
    nats.store(1..21).await;
    let builder = nats.source().window(1).idle_heartbeat(PATIENCE * 2);
    nats.open(builder).await.expect(1..21).await;
}

#[tokio::test]
async fn a_delivery_shows_its_subject_and_headers() {
    let nats = Fixture::new().await;
    let mut source = nats.open(nats.source()).await;
    let mut headers = HeaderMap::new();
    headers.insert("Trace", "abc");
    headers.insert(SUBJECT_HEADER, "forged");
    let stored = nats
        .peer
        .publish_with_headers("numbers.odd", headers, "1".into());
    stored.await.unwrap();

    let delivery = source.next().await;
    assert_eq!(delivery.headers().get(SUBJECT_HEADER), Some("numbers.odd"));
    assert_eq!(delivery.headers().get("Trace"), Some("abc"));
    assert_eq!(delivery.producer_id(), STREAM);
}

#[tokio::test]
async fn a_failed_delivery_comes_again_before_the_next() {
    let nats = Fixture::new().await;
    nats.store(1..4).await;
    let mut source = nats.open(nats.source()).await;
    source.next().await.retry();
    source.expect(1..4).await;
    let status = source.controller.status();
    assert_eq!(
        (status.retries, status.confirmed, status.unconfirmed),
        (1, 3, 0)
    );
}

#[tokio::test]
async fn batches_keep_the_order_and_a_plain_thread_may_confirm() {
    let nats = Fixture::new().await;
    nats.store(1..301).await;
    let source = nats.source().window(64).spawn().await.unwrap();
    let (mut batches, mut sequences) = (source.batches(10), Vec::new());
    while sequences.len() < 300 {
        let batch = soon(batches.next()).await.unwrap();
        sequences.extend(batch.ids().map(|id| id.seq_nr()));
        std::thread::spawn(|| batch.confirm()).join().unwrap();
    }
    assert_eq!(sequences, Vec::from_iter(1..301));
}

#[tokio::test]
async fn a_bad_payload_is_a_dead_letter_or_stops_the_source() {
    let (nats, letters) = (Fixture::new().await, Heard::new());
    let stored = nats.jetstream.publish("numbers.odd", "junk".into()).await;
    stored.unwrap().await.unwrap();
    nats.store(2..4).await;

    let hear = letters.callback();
    let builder = nats.source().dead_letters(move |letter: DeadLetter| {
        hear(letter);
        async { Ok::<_, BoxError>(()) }
    });
    nats.open(builder).await.expect(2..4).await;
    assert_eq!(letters.take().len(), 1);

    let mut strict = nats.open(nats.source()).await;
    assert!(soon(strict.deliveries.next()).await.is_none());
    let ending = soon(strict.controller.stopped()).await;
    assert!(matches!(ending, Err(ConsumerError::Undecodable { id, .. }) if id.seq_nr() == 1));
}

#[tokio::test]
async fn messages_removed_ahead_of_a_slow_handler_are_reported() {
    let nats = Fixture::new().await;
    nats.store(1..101).await;
    nats.stream.delete_message(2).await.unwrap();
    let mut source = nats.open(nats.source()).await;
    source.expect([1].into_iter().chain(3..101)).await;
    assert_eq!(
        source.controller.status().lost,
        0,
        "that gap was there before"
    );

    nats.stream.purge().await.unwrap();
    nats.store(101..201).await;
    let mut source = nats.open(nats.source().window(8)).await;
    nats.stream.delete_message(150).await.unwrap();
    source.expect((101..150).chain(151..201)).await;
    let lost = source.event(|event| match event {
        Event::MessagesLost { count, .. } => Some(count),
        _ => None,
    });
    assert_eq!((lost.await, source.controller.status().lost), (1, 1));
}

#[tokio::test]
async fn shutting_down_or_closing_the_node_removes_the_consumer() {
    let nats = Fixture::new().await;
    let (first, second) = (
        nats.open(nats.source()).await,
        nats.open(nats.source()).await,
    );
    nats.has_consumers(2).await;

    soon(first.controller.shutdown(Duration::from_secs(5)))
        .await
        .unwrap();
    nats.has_consumers(1).await;
    nats.node.close().await;
    let ending = soon(second.controller.stopped()).await;
    assert!(matches!(ending, Err(ConsumerError::NodeClosed)));
    nats.has_consumers(0).await;
}
