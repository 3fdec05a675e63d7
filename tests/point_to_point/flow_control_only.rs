//! Flows with `resend_lost(false)`.

use std::time::Duration;

use ackline::{ConsumerController, Event, ProducerController, producer::ReceiptError};

use crate::{fixture::*, support::soon};

const WINDOW: u64 = 20;

/// A flow that has carried the numbers up to 5.
async fn flow(
    rig: &Rig,
    events: &Log<Event>,
) -> (ProducerController<u64>, ConsumerController<u64>) {
    let consumer = consumer(&rig.receiving).resend_lost(false);
    let consumer = consumer.window(WINDOW as usize).on_event(events.sink());
    let (producer, consumer) = (rig.producer().await, consumer.spawn().await.unwrap());
    transfer(&producer, &consumer, 0..5).await;
    (producer, consumer)
}

#[tokio::test]
async fn a_gap_is_accepted_and_counted_and_its_receipt_says_lost() {
    let (rig, events) = (Rig::start().await, Log::default());
    let (producer, consumer) = flow(&rig, &events).await;
    let dropped = rig.lose(Kind::Data, 0..1);
    let lost = send(&producer, 5).await;
    dropped.reaches(1).await;
    transfer(&producer, &consumer, 6..10).await;

    assert_eq!(soon(lost).await, Err(ReceiptError::Lost));
    for status in [producer.status(), consumer.status()] {
        assert_eq!((status.confirmed, status.lost, status.resends), (9, 1, 0));
    }
    events
        .gets(|event| matches!(event, Event::MessagesLost { count: 1, .. }))
        .await;
}

#[tokio::test]
async fn losing_whole_windows_does_not_stall_the_flow() {
    let rig = Rig::start().await;
    let (producer, consumer) = flow(&rig, &Log::default()).await;
    rig.lose(Kind::Data, 0..usize::MAX);
    let mut deliveries = consumer.deliveries();
    let all_lost = async {
        for receipt in send_all(&producer, 5..5 + 3 * WINDOW).await {
            assert_eq!(soon(receipt).await, Err(ReceiptError::Lost));
        }
    };
    tokio::select! {
        () = all_lost => {}
        delivery = deliveries.next() => panic!("{delivery:?}"),
    }
    rig.heal();
    transfer(&producer, &consumer, 100..200).await;
    assert_eq!(consumer.status().lost, 3 * WINDOW);
}

#[tokio::test]
async fn on_a_lossy_link_a_receipt_is_ok_only_if_its_message_was_processed() {
    let (rig, processed) = (Rig::start().await, Log::default());
    let (producer, consumer) = flow(&rig, &Log::default()).await;
    consumer.start(actor().await, confirm_into(&processed));
    lose_at_random(&rig.proxy, 5);

    let mut confirmed = Vec::new();
    for (number, receipt) in (0..).zip(send_all(&producer, 0..1000).await) {
        confirmed.extend(soon(receipt).await.is_ok().then_some(number));
    }
    assert!((1..1000).contains(&confirmed.len()));
    assert_eq!(confirmed, processed.take());
}

#[tokio::test]
async fn the_producer_keeps_nothing_that_it_has_sent() {
    let rig = Rig::start().await;
    let (producer, _consumer) = flow(&rig, &Log::default()).await;
    send_all(&producer, 5..10).await;
    rig.let_heartbeats_pass().await;
    let unconfirmed = soon(producer.shutdown(Duration::ZERO)).await.unwrap_err();
    assert_eq!(
        (unconfirmed.unconfirmed(), unconfirmed.messages().count()),
        (5, 0)
    );
}

#[tokio::test]
async fn what_a_dead_consumer_had_been_sent_is_lost_and_the_flow_goes_on() {
    let rig = Rig::start().await;
    let (producer, first) = flow(&rig, &Log::default()).await;
    let receipt = send(&producer, 5).await;
    let _held = next(&mut first.deliveries()).await;
    first.actor().kill();
    assert_eq!(soon(receipt).await, Err(ReceiptError::Lost));
    transfer(&producer, &rig.consumer().await, 6..10).await;
}
