//! Entities start, passivate, fail and make way.

use std::time::Duration;

use ackline::{
    Event, Node,
    bytes::Bytes,
    codec::{Bincode, Codec, CodecError},
    consumer::DeadLetter,
    producer::ReceiptError,
    sharding,
};

use crate::{
    fixture::{Act::*, *},
    support::{PATIENCE, Server, soon, until},
};

#[tokio::test]
async fn idle_keys_and_departed_producers_leave_nothing_behind() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let region = journal
        .spawn(region(&node).passivate_after(Duration::from_millis(5)))
        .await;
    for nr in 0..2 {
        let producer = producer(&node).await;
        deliver(&producer, (0..50).map(|key| order([key], nr, Confirm))).await;
        producer.shutdown(PATIENCE).await.unwrap();
        until(|| region.status().entities == 0 && region.status().peers.is_empty()).await;
        assert_eq!(region.status().unconfirmed, 0);
    }
    for story in journal.pages().keys.values() {
        assert_eq!(
            (&story.handled[..], story.starts, story.saves),
            (&[0, 1][..], 2, 2)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_entity_may_end_after_every_message_at_no_cost_in_attempts() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let _region = journal.region(&node).await;
    let producer = producer(&node).await;
    for (key, act) in [("asks", Passivate), ("stops", StopItself)] {
        deliver(&producer, (0..200).map(|nr| order(key, nr, act))).await;
        until(|| journal.of(key, |story| story.saves == 200)).await;
        assert!(journal.handled(key).into_iter().eq(0..200));
        assert_eq!(journal.of(key, |story| story.attempts.clone()), [1; 200]);
    }
    assert_eq!(journal.pages().overlaps, 0);
}

#[tokio::test]
async fn a_message_for_a_stopping_entity_goes_to_the_next_one() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let region = journal.region(&node).await;
    let producer = producer(&node).await;
    journal.of("a", |story| story.slow_to_stop = true);
    deliver(&producer, [order("a", 0, Passivate)]).await;
    until(|| journal.of("a", |story| story.stopping)).await;

    let receipt = producer.send(order("a", 1, Confirm)).await.unwrap();
    until(|| region.status().unconfirmed == 1).await;
    assert_eq!(journal.of("a", |story| story.starts), 1);
    journal.open_gate();
    soon(receipt).await.unwrap();
    assert_eq!(journal.of("a", |story| (story.starts, story.saves)), (2, 1));
}

#[tokio::test]
async fn an_entity_that_never_finishes_stopping_is_killed() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let _region = journal
        .spawn(region(&node).handoff_timeout(Duration::from_millis(20)))
        .await;
    journal.of("a", |story| story.slow_to_stop = true);
    deliver(
        &producer(&node).await,
        [order("a", 0, Passivate), order("a", 1, Confirm)],
    )
    .await;
    assert_eq!(journal.of("a", |story| (story.starts, story.saves)), (2, 0));
}

#[tokio::test]
async fn an_entity_that_panics_or_fails_to_start_keeps_its_order() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let _region = journal.region(&node).await;
    let [panics, slow, neighbour] = [0, 1, 2].map(|n| key_in(0, n));
    journal.of(&slow, |story| story.failing_starts = 2);
    let round = |nr| {
        let act = if nr == 1 { Panic(2) } else { Confirm };
        [
            order(&panics, nr, act),
            order(&slow, nr, Confirm),
            order(&neighbour, nr, Confirm),
        ]
    };
    deliver(&producer(&node).await, (0..3).flat_map(round)).await;

    for (key, starts) in [(&panics, 3), (&slow, 3), (&neighbour, 1)] {
        assert_eq!(journal.handled(key), [0, 1, 2]);
        assert_eq!(journal.of(key, |story| story.starts), starts);
    }
    assert_eq!(
        journal.of(&panics, |story| story.attempts.clone()),
        [1, 3, 1]
    );
    let names_cause = |event: &Event| event.to_string().contains("the database is away");
    assert_eq!(journal.count(names_cause), 2);
    let names_end = |event: &Event| event.to_string().contains("ended without settling");
    assert_eq!(journal.count(names_end), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cap_on_entities_holds_and_starves_no_key() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let _region = journal.spawn(region(&node).max_entities(3)).await;
    let load = journal.load(&producer(&node).await, 20);
    load.flows().await;
    load.flows().await;
    assert_eq!(load.finish().await, 0);
    assert_eq!(journal.pages().most_alive, 3);
}

#[tokio::test]
async fn dead_letters_are_settled_in_their_keys_order() {
    let (server, journal) = (Server::start(), Journal::default());
    let (letters, mut buried) = tokio::sync::mpsc::unbounded_channel();
    let bury = move |letter: DeadLetter| {
        let sent = letters.send((letter.key, letter.id.seq_nr()));
        std::future::ready(sent.map_err(Into::into))
    };
    let builder = region(&server.node().await)
        .dead_letters(bury)
        .max_attempts(2);
    let region = journal.spawn(builder).await;
    let producer = producer(&server.node().await).await;

    let rejected = producer.send(order("a", 0, Reject)).await.unwrap();
    let poisonous = producer.send(order("a", 1, Panic(u32::MAX))).await.unwrap();
    let held = producer.send(order("a", 2, FailHolding)).await.unwrap();
    deliver(&producer, [order("a", 3, Confirm)]).await;
    let expected = (1..=3).map(|seq_nr| (Some(b"a".to_vec()), seq_nr));
    assert!(std::iter::from_fn(|| buried.try_recv().ok()).eq(expected));
    for receipt in [rejected, poisonous, held] {
        assert!(matches!(
            soon(receipt).await,
            Err(ReceiptError::DeadLettered)
        ));
    }
    assert_eq!(region.status().dead_letters, 3);
}

#[tokio::test]
async fn without_a_dead_letter_handler_a_rejection_stops_only_its_key() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let region = journal.region(&node).await;
    let producer = producer(&node).await;
    for order in [
        order(key_in(0, 0), 0, Reject),
        order(key_in(0, 0), 1, Confirm),
    ] {
        producer.send(order).await.unwrap();
    }
    until(|| journal.count(|event| matches!(event, Event::EntityFailed { .. })) == 1).await;
    deliver(&producer, [order(key_in(0, 1), 0, Confirm)]).await;

    soon(region.shutdown(PATIENCE)).await.unwrap();
    assert_eq!(
        producer
            .shutdown(Duration::ZERO)
            .await
            .unwrap_err()
            .unconfirmed(),
        2
    );
}

/// Panics on the order with number 0.
struct Brittle;

impl Codec<Order> for Brittle {
    fn encode(&self, order: &Order, out: &mut Vec<u8>) -> Result<(), CodecError> {
        Bincode.encode(order, out)
    }

    fn decode(&self, payload: &Bytes) -> Result<Order, CodecError> {
        match Bincode.decode(payload)? {
            Order { nr: 0, .. } => std::panic::resume_unwind(Box::new("as told")),
            order => Ok(order),
        }
    }
}

#[tokio::test]
async fn a_panic_in_the_codec_holds_back_only_its_key() {
    let (node, journal) = (Node::in_process(), Journal::default());
    let region = journal
        .spawn(sharding::region_with_codec(&node, FLOW, Brittle).shards(SHARDS))
        .await;
    let producer = producer(&node).await;
    producer
        .send(order(key_in(0, 0), 0, Confirm))
        .await
        .unwrap();
    until(|| region.status().retries >= 3).await;
    deliver(&producer, [order(key_in(0, 1), 1, Confirm)]).await;
    soon(region.shutdown(PATIENCE)).await.unwrap();
    assert_eq!(journal.of(key_in(0, 0), |story| story.saves), 1);
}
