//! Retries, rejections and the application's dead-letter handler.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use ackline::{
    ConsumerController, Event, Headers, Node, ProducerController,
    codec::{Json, Raw},
    consumer::{ConsumerError, DeadLetter, DeadLetterHandler, DeadLetterReason},
    producer::ReceiptError,
};
use tokio::{sync::Semaphore, time::Instant};

use crate::{fixture::*, support::soon};

pub fn into_log(letters: &Log<DeadLetter>) -> impl DeadLetterHandler + use<> {
    let record = letters.sink();
    move |letter| {
        record(letter);
        async { Ok(()) }
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_after_a_delay_holds_back_only_its_own_producer() {
    let node = Node::in_process();
    let mut deliveries = consumer(&node).spawn().await.unwrap().deliveries();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..3).await;
    let start = Instant::now();
    next(&mut deliveries)
        .await
        .retry_after(Duration::from_secs(30));

    send_all(&producer(&node).spawn().await.unwrap(), 100..103).await;
    expect(&mut deliveries, 100..103).await;
    assert_eq!(start.elapsed().as_secs(), 0);
    expect(&mut deliveries, 0..3).await;
    assert_eq!(start.elapsed().as_secs(), 30);
    all_confirmed(receipts).await;
}

#[tokio::test]
async fn a_rejected_message_is_a_dead_letter_with_its_bytes_id_and_reason() {
    let (rig, letters) = (Rig::start().await, Log::default());
    let consumer = consumer(&rig.receiving).dead_letters(into_log(&letters));
    let consumer = consumer.spawn().await.unwrap();
    let producer = producer(&rig.sending).producer_id("till-1");
    let producer = producer.spawn().await.unwrap();
    let headers = Headers::from_iter([("trace", "1")]);
    let receipt = soon(producer.send_with_headers(42, &headers))
        .await
        .unwrap();
    let (id, delivery) = (receipt.id(), next(&mut consumer.deliveries()).await);
    // The outcome must outlast lost acks, or the next one would pass for a confirmation.
    rig.lose(Kind::Request, 0..3);
    delivery.reject("no stock");
    transfer(&producer, &consumer, 0..5).await;
    assert_eq!(soon(receipt).await, Err(ReceiptError::DeadLettered));

    let [letter] = letters.take().try_into().unwrap();
    assert_eq!((&*letter.flow, &*letter.producer_id), (FLOW, "till-1"));
    assert_eq!(
        (letter.id, letter.attempts, letter.headers),
        (id, 1, headers)
    );
    assert_eq!(letter.reason.to_string(), "rejected: no stock");
    assert_eq!(*letter.payload, [42]);
    for status in [producer.status(), consumer.status()] {
        assert_eq!((status.confirmed, status.dead_letters), (5, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_is_a_dead_letter_after_max_attempts() {
    let (node, letters) = (Node::in_process(), Log::default());
    let consumer = consumer(&node)
        .max_attempts(3)
        .dead_letters(into_log(&letters));
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let mut receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..2).await;
    for _ in 0..3 {
        assert_eq!(*next(&mut deliveries).await, 0);
    }
    expect(&mut deliveries, 1..2).await;
    assert_eq!(
        soon(receipts.remove(0)).await,
        Err(ReceiptError::DeadLettered)
    );
    let [letter] = letters.take().try_into().unwrap();
    assert!(matches!(
        letter.reason,
        DeadLetterReason::OutOfAttempts { .. }
    ));
    assert_eq!(letter.attempts, 3);
}

#[tokio::test]
async fn what_does_not_decode_is_a_dead_letter_and_its_batch_goes_on_in_order() {
    let (rig, letters) = (Rig::start().await, Log::default());
    let consumer = ConsumerController::<u64>::builder_with_codec(&rig.receiving, FLOW, Json);
    let consumer = consumer
        .dead_letters(into_log(&letters))
        .spawn()
        .await
        .unwrap();
    let producer = ProducerController::builder_with_codec(&rig.sending, FLOW, Raw);
    let producer = producer.spawn().await.unwrap();
    for text in ["1", "2", "three", "four", "5", "6"] {
        drop(send(&producer, text.to_owned()).await);
    }
    rig.let_heartbeats_pass().await;
    let (mut batches, mut got) = (consumer.batches(10), Vec::new());
    while got.len() < 4 {
        let batch = soon(batches.next()).await.unwrap();
        got.extend_from_slice(&batch);
        batch.confirm();
    }
    assert_eq!(got, [1, 2, 5, 6]);
    let letters = letters.take();
    assert!(
        letters
            .iter()
            .map(|letter| &letter.payload)
            .eq(["three", "four"])
    );
    assert!(matches!(
        letters[0].reason,
        DeadLetterReason::Undecodable(_)
    ));
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_is_settled_only_once_its_handler_has_taken_it() {
    let (node, events) = (Node::in_process(), Log::default());
    let (gate, calls) = (Arc::new(Semaphore::new(0)), AtomicU32::new(0));
    let handler = {
        let gate = gate.clone();
        move |_| {
            let (gate, call) = (gate.clone(), calls.fetch_add(1, Ordering::SeqCst));
            async move {
                match call {
                    0 => Err("the disk is full".into()),
                    1 => panic!("on purpose"),
                    _ => gate.acquire().await.map(drop).map_err(Into::into),
                }
            }
        }
    };
    let consumer = consumer(&node)
        .dead_letters(handler)
        .on_event(events.sink());
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let mut receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..2).await;
    next(&mut deliveries).await.reject("no stock");
    assert!(stays_pending(&mut receipts[0]).await);
    assert!(stays_pending(deliveries.next()).await);
    assert_eq!(
        events.count(|event| matches!(event, Event::DeadLetterFailed { .. })),
        2
    );

    gate.add_permits(1);
    expect(&mut deliveries, 1..2).await;
    assert_eq!(
        soon(receipts.remove(0)).await,
        Err(ReceiptError::DeadLettered)
    );
    assert_eq!(
        events.count(|event| matches!(event, Event::DeadLettered { .. })),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn a_letter_that_was_never_taken_goes_to_the_next_consumer() {
    let node = Node::in_process();
    let first = consumer(&node).dead_letters(|_| std::future::pending());
    let first = first.spawn().await.unwrap();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..2).await;
    next(&mut first.deliveries()).await.reject("no stock");
    assert_eq!(
        first
            .shutdown(Duration::from_secs(1))
            .await
            .unwrap_err()
            .held(),
        1
    );
    expect(
        &mut consumer(&node).spawn().await.unwrap().deliveries(),
        0..2,
    )
    .await;
    all_confirmed(receipts).await;
}

#[tokio::test(start_paused = true)]
async fn without_a_dead_letter_handler_nothing_is_dropped() {
    let node = Node::in_process();
    let first = consumer(&node).spawn().await.unwrap();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..2).await;
    let mut deliveries = first.deliveries();
    for attempt in 1..=30 {
        let delivery = next(&mut deliveries).await;
        assert_eq!((*delivery, delivery.attempt()), (0, attempt));
    }
    next(&mut deliveries).await.reject("no stock");
    let end = soon(first.stopped()).await;
    assert!(matches!(end, Err(ConsumerError::Rejected { reason, .. }) if reason == "no stock"));

    expect(
        &mut consumer(&node).spawn().await.unwrap().deliveries(),
        0..2,
    )
    .await;
    all_confirmed(receipts).await;
}

#[tokio::test(start_paused = true)]
async fn why_an_attempt_failed_reaches_the_events_and_the_dead_letter() {
    let (node, letters, events) = (Node::in_process(), Log::default(), Log::default());
    let consumer = consumer(&node).max_attempts(2).on_event(events.sink());
    let consumer = consumer.dead_letters(into_log(&letters)).spawn().await;
    let mut deliveries = consumer.unwrap().deliveries();
    let receipt = send(&producer(&node).spawn().await.unwrap(), 0).await;
    next(&mut deliveries).await.fail("first");
    next(&mut deliveries).await.fail("second");
    soon(receipt).await.unwrap_err();

    let is_first = |event: &Event| matches!(event, Event::DeliveryFailed { attempt: 1, error, .. } if error == "first");
    assert_eq!(events.count(is_first), 1);
    let [letter] = letters.take().try_into().unwrap();
    assert_eq!(
        (letter.reason.to_string(), letter.key),
        ("out of attempts: second".into(), None)
    );
}
