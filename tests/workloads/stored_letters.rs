//! The dead-letter handler that stores to JetStream.

use ackline::{
    Event, Headers, MessageId, Node,
    async_nats::{HeaderMap, jetstream},
    codec::CodecError,
    consumer::{
        DeadLetter, DeadLetterHandler, DeadLetterReason, DeadLetterStoreError, JetStreamDeadLetters,
    },
    producer::ReceiptError,
};
use futures_util::{StreamExt, TryStreamExt};

use crate::{
    fixture::*,
    large_messages::{blob, receiver, sender},
    support::{Fate, Server, soon},
};

async fn open(node: &Node) -> JetStreamDeadLetters {
    soon(JetStreamDeadLetters::open(node, "shop.eu"))
        .await
        .unwrap()
}

async fn read(store: &JetStreamDeadLetters) -> Vec<DeadLetter> {
    soon(store.letters().try_collect()).await.unwrap()
}

async fn stream(server: &Server) -> jetstream::stream::Stream {
    let context = jetstream::new(server.client().await);
    context.get_stream("ackline~dead~shop~eu").await.unwrap()
}

async fn stored_messages(server: &Server) -> u64 {
    stream(server).await.cached_info().state.messages
}

/// A letter with this number and a payload of `len` bytes. Only a consumer can make one.
async fn letter(seq_nr: u64, len: usize) -> DeadLetter {
    let (node, (caught, mut letters)) =
        (Node::in_process(), tokio::sync::mpsc::unbounded_channel());
    let catch = move |letter| std::future::ready(caught.send(letter).map_err(Into::into));
    let consumer = consumer(&node).dead_letters(catch).spawn().await.unwrap();
    send_all(
        &producer(&node).producer_id("till-1").spawn().await.unwrap(),
        0..1,
    )
    .await;
    next(&mut consumer.deliveries()).await.reject("no stock");
    let mut letter: DeadLetter = soon(letters.recv()).await.unwrap();
    node.close().await;
    (letter.id, letter.payload) = (MessageId::new(0xab, seq_nr), blob(len));
    letter
}

#[track_caller]
fn assert_same(found: &[DeadLetter], expected: &[DeadLetter]) {
    let facts = |letter: &DeadLetter| {
        let DeadLetter {
            flow,
            producer_id,
            id,
            attempts,
            reason,
            key,
            headers,
            ..
        } = letter;
        format!("{flow} {producer_id} {id} {attempts} {reason} {key:?} {headers:?}")
    };
    assert_eq!(
        Vec::from_iter(found.iter().map(facts)),
        Vec::from_iter(expected.iter().map(facts))
    );
    assert!(
        found
            .iter()
            .zip(expected)
            .all(|(a, b)| a.payload == b.payload)
    );
}

#[tokio::test]
async fn a_rejected_message_above_max_payload_is_read_back_after_a_restart() {
    let mut server = Server::start();
    let node = server.node().await;
    let consumer = receiver(&node)
        .dead_letters(open(&node).await)
        .spawn()
        .await;
    let receipt = send(&sender(&node).spawn().await.unwrap(), blob(3 << 20)).await;
    let id = receipt.id();
    next(&mut consumer.unwrap().deliveries())
        .await
        .reject("too blurred");
    assert_eq!(soon(receipt).await, Err(ReceiptError::DeadLettered));

    server.restart();
    let [letter] = read(&open(&server.node().await).await)
        .await
        .try_into()
        .unwrap();
    assert_eq!(
        (letter.id, letter.reason.to_string()),
        (id, "rejected: too blurred".into())
    );
    assert!(letter.payload == blob(3 << 20));
}

async fn exhausted_letter() -> DeadLetter {
    let (node, letters) = (Node::in_process(), Log::default());
    let consumer = consumer(&node)
        .max_attempts(1)
        .dead_letters(crate::failures::into_log(&letters));
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    drop(send(&producer(&node).spawn().await.unwrap(), 0).await);
    next(&mut deliveries).await.fail("the till is shut");
    letters.reaches(1).await;
    letters.take().remove(0)
}

#[tokio::test]
async fn every_reason_size_and_text_survives_a_small_max_payload() {
    let server = Server::with_config("max_payload: 1024");
    let store = open(&server.node().await).await;
    let text = "\r\nNats-Rollup: all\r\n\r\n\"ü\0 > *".repeat(100);
    let mut letters = Vec::new();
    // Among these lengths are those that fill one piece exactly.
    for len in (700..760).chain([0, 1, 20_000]) {
        letters.push(letter(len as u64, len).await);
    }
    letters[0].reason = DeadLetterReason::Rejected(text.clone());
    letters[1].reason = DeadLetterReason::Undecodable(CodecError::new(text.clone()));
    letters[2] = exhausted_letter().await;
    letters[2].key = Some(vec![0, 255, b'\n']);
    letters[3].headers =
        Headers::from_iter([(&*text, &*text), ("Nats-Msg-Id", "1"), ("Nats-Msg-Id", "2")]);
    for letter in &letters {
        soon(store.handle(letter.clone())).await.unwrap();
    }
    assert_same(&read(&store).await, &letters);
}

#[tokio::test]
async fn a_repeat_is_stored_once_and_a_removal_takes_every_piece() {
    let server = Server::start();
    let store = open(&server.node().await).await;
    let mut letters = vec![
        letter(1, 10).await,
        letter(2, 600_000).await,
        letter(1, 10).await,
    ];
    letters[2].flow = "orders.eu".to_owned();
    for letter in &letters {
        soon(store.handle(letter.clone())).await.unwrap();
        let mut repeat = letter.clone();
        repeat.attempts += 1;
        soon(store.handle(repeat)).await.unwrap();
    }
    assert_same(&read(&store).await, &letters);
    assert_eq!(stored_messages(&server).await, 1 + 3 + 1);

    let removed = letters.remove(1);
    for _ in 0..2 {
        soon(store.remove(&removed)).await.unwrap();
    }
    assert_same(&read(&store).await, &letters);
    assert_eq!(stored_messages(&server).await, 2);

    soon(store.handle(removed.clone())).await.unwrap();
    letters.push(removed);
    assert_same(&read(&store).await, &letters);
}

#[tokio::test]
async fn another_message_under_a_stored_id_is_refused() {
    let server = Server::start();
    let store = open(&server.node().await).await;
    let changes: [fn(&mut DeadLetter); _] = [
        |letter| letter.payload = "other".into(),
        |letter| letter.payload = blob(600_001),
        |letter| letter.key = Some(vec![1]),
        |letter| letter.headers.append("trace", "1"),
    ];
    for len in [10, 600_000] {
        let first = letter(1, len).await;
        soon(store.handle(first.clone())).await.unwrap();
        for change in changes {
            let mut second = first.clone();
            change(&mut second);
            let error = soon(store.handle(second)).await.unwrap_err().to_string();
            assert!(error.contains("another message with the id"), "{error}");
        }
        assert_same(&read(&store).await, std::slice::from_ref(&first));
        soon(store.remove(&first)).await.unwrap();
    }
}

#[tokio::test]
async fn a_message_whose_id_is_taken_stays_unconfirmed_until_that_letter_is_removed() {
    let (server, events) = (Server::start(), Log::default());
    let node = server.node().await;
    let (store, mut older) = (open(&node).await, letter(1, 10).await);
    let producer = producer(&node).spawn().await.unwrap();
    let consumer = consumer(&node).dead_letters(store.clone());
    let consumer = consumer.on_event(events.sink()).spawn().await.unwrap();
    let receipt = send(&producer, 7).await;
    older.id = receipt.id();
    soon(store.handle(older.clone())).await.unwrap();

    next(&mut consumer.deliveries()).await.reject("no stock");
    events
        .gets(|event| matches!(event, Event::DeadLetterFailed { error, .. } if error.contains("remove")))
        .await;
    assert_eq!(producer.status().unconfirmed, 1);
    soon(store.remove(&older)).await.unwrap();
    assert_eq!(soon(receipt).await, Err(ReceiptError::DeadLettered));
    assert_eq!(*read(&store).await[0].payload, [7]);
}

#[tokio::test]
async fn a_damaged_letter_does_not_stand_for_its_repeat() {
    let server = Server::start();
    let (store, letter) = (open(&server.node().await).await, letter(1, 600_000).await);
    soon(store.handle(letter.clone())).await.unwrap();
    stream(&server).await.delete_message(1).await.unwrap();
    let error = soon(store.handle(letter)).await.unwrap_err().to_string();
    assert!(error.contains("cannot be read"), "{error}");
}

#[tokio::test]
async fn an_interrupted_write_shows_nothing_and_does_not_mix_with_the_next() {
    let rig = Rig::on(Server::start()).await;
    let store = open(&rig.receiving).await;
    let mut letter = letter(1, 1 << 20).await;
    let lost_acks = Log::default();
    let record = lost_acks.sink();
    rig.proxy.set_rule(move |_, answer| {
        let answer = serde_json::from_slice::<serde_json::Value>(answer).unwrap_or_default();
        if answer["seq"] == 2 {
            record(());
            return Fate::Drop;
        }
        Fate::Pass
    });
    tokio::select! {
        result = store.handle(letter.clone()) => panic!("{result:?}"),
        () = lost_acks.reaches(1) => rig.heal(),
    }
    assert_same(&read(&store).await, &[]);

    letter.reason = DeadLetterReason::Rejected("a reason of another length".to_owned());
    soon(store.handle(letter.clone())).await.unwrap();
    assert_same(&read(&store).await, &[letter.clone()]);
    soon(store.remove(&letter)).await.unwrap();
    assert_eq!(stored_messages(&rig.server).await, 0);
}

#[tokio::test]
async fn a_full_stream_leaves_the_message_unconfirmed_until_there_is_room() {
    let (server, events) = (Server::start(), Log::default());
    let node = server.node().await;
    let (store, older) = (open(&node).await, letter(1, 10).await);
    soon(store.handle(older.clone())).await.unwrap();
    let request = serde_json::json!({
        "name": store.stream_name(), "subjects": ["ackline.dead.shop~eu.>"], "discard": "new", "max_msgs": 1,
    });
    let subject = format!("$JS.API.STREAM.UPDATE.{}", store.stream_name());
    node.client()
        .unwrap()
        .request(subject, request.to_string().into())
        .await
        .unwrap();

    let consumer = consumer(&node)
        .dead_letters(store.clone())
        .on_event(events.sink());
    let (producer, consumer) = (
        producer(&node).spawn().await.unwrap(),
        consumer.spawn().await.unwrap(),
    );
    let receipt = send(&producer, 7).await;
    next(&mut consumer.deliveries()).await.reject("no stock");
    events
        .gets(|event| matches!(event, Event::DeadLetterFailed { error, .. } if error.contains("maximum")))
        .await;
    assert_eq!(producer.status().unconfirmed, 1);
    soon(store.remove(&older)).await.unwrap();
    assert_eq!(soon(receipt).await, Err(ReceiptError::DeadLettered));
    assert_eq!(*read(&store).await[0].payload, [7]);
}

#[tokio::test]
async fn the_stored_format_is_the_documented_one() {
    let server = Server::start();
    let mut letter = letter(7, 0).await;
    (letter.headers, letter.payload) = (Headers::from_iter([("trace", "1")]), "tea\n".into());
    soon(open(&server.node().await).await.handle(letter))
        .await
        .unwrap();

    let stored = stream(&server).await.get_raw_message(1).await.unwrap();
    let page = include_str!("../../design/dead-letters.md");
    let line = page
        .lines()
        .find(|line| line.starts_with("{\"flow\""))
        .unwrap();
    assert_eq!(stored.payload, format!("{line}\ntea\n"));
    assert_eq!(
        &*stored.subject,
        "ackline.dead.shop~eu.orders.00000000000000ab-7.letter"
    );
    let checksum = format!("{:08x}", crc32fast::hash(&stored.payload));
    for (name, value) in [("Format", "1"), ("Pieces", "1"), ("Checksum", &checksum)] {
        assert_eq!(
            stored
                .headers
                .get(format!("Ackline-{name}"))
                .unwrap()
                .as_str(),
            value
        );
    }
}

#[tokio::test]
async fn reading_names_what_is_damaged_or_newer_and_goes_on() {
    let server = Server::start();
    let (store, context) = (
        open(&server.node().await).await,
        jetstream::new(server.client().await),
    );
    let cases = [
        ("2", "1", "0", "its format is \"2\""),
        ("1", "many", "0", "headers are damaged"),
        ("1", "99999999999", "0", "piece 1 is gone"),
        ("1", "1", "1", "checksum is wrong"),
        ("1", "1", "0", "no description"),
    ];
    for (format, pieces, checksum, _) in cases {
        let mut headers = HeaderMap::new();
        headers.insert("Ackline-Format", format);
        headers.insert("Ackline-Pieces", pieces);
        headers.insert("Ackline-Checksum", checksum);
        let published =
            context.publish_with_headers("ackline.dead.shop~eu.a.b.letter", headers, "".into());
        published.await.unwrap().await.unwrap();
    }
    soon(store.handle(letter(1, 10).await)).await.unwrap();

    let mut letters = store.letters();
    for (.., flaw) in cases {
        let error = soon(letters.next()).await.unwrap().unwrap_err();
        let cause = std::error::Error::source(&error).unwrap();
        assert!(cause.to_string().contains(flaw), "{cause}");
    }
    assert_eq!(soon(letters.next()).await.unwrap().unwrap().id.seq_nr(), 1);
    assert!(soon(letters.next()).await.is_none());
}

#[tokio::test]
async fn a_store_that_cannot_work_says_why() {
    let server = Server::without_jetstream();
    let refusal = async |node: Node, name| {
        soon(JetStreamDeadLetters::open(&node, name))
            .await
            .unwrap_err()
    };
    let error = refusal(server.node().await, "shop").await;
    assert!(error.to_string().contains("JetStream"), "{error}");
    assert!(matches!(
        refusal(server.node().await, "a.>").await,
        DeadLetterStoreError::InvalidName(_)
    ));
    assert!(matches!(
        refusal(Node::in_process(), "shop").await,
        DeadLetterStoreError::InProcess
    ));
}
