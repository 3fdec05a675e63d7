//! Replaced controllers, and standbys.

use std::time::Duration;

use ackline::{consumer::ConsumerError, producer::ReceiptError};

use crate::{
    fixture::*,
    support::{Proxy, soon, until},
};

#[tokio::test]
async fn a_replacement_gets_exactly_what_a_killed_controller_left_unconfirmed() {
    let rig = Rig::start().await;
    let (producer, first) = rig.flow().await;
    transfer(&producer, &first, 0..10).await;
    let receipts = send_all(&producer, 10..20).await;
    let held = next(&mut first.deliveries()).await;
    first.actor().kill();
    let end = soon(first.stopped()).await;
    assert!(matches!(end, Err(ConsumerError::Aborted)), "{end:?}");

    let mut deliveries = rig.consumer().await.deliveries();
    let again = next(&mut deliveries).await;
    assert_eq!((again.id(), again.attempt()), (held.id(), 1));
    assert!(again.is_redelivered() && !held.is_redelivered());
    again.confirm();
    expect(&mut deliveries, 11..20).await;
    all_confirmed(receipts).await;
}

#[tokio::test]
async fn a_standby_takes_over_from_a_consumer_that_vanishes_without_a_word() {
    let rig = Rig::start().await;
    let doomed_link = Proxy::start(&rig.server).await;
    let first = consumer(&doomed_link.node().await).spawn().await.unwrap();
    let producer = producer(&rig.sending).liveness_timeout(Duration::from_millis(600));
    let producer = producer.spawn().await.unwrap();
    transfer(&producer, &first, 0..10).await;
    let (standby, strays) = (rig.consumer().await, Log::default());
    first.start(actor().await, confirm_into(&strays));

    // The server keeps the subscription, so some of the producer's offers still go there.
    doomed_link.swallow(true);
    transfer(&producer, &standby, 10..100).await;
    doomed_link.swallow(false);
    transfer(&producer, &standby, 100..200).await;
    assert_eq!(strays.len(), 0);
}

#[tokio::test]
async fn a_first_message_that_reaches_two_consumers_is_delivered_by_one() {
    let rig = Rig::start().await;
    let got = [Log::default(), Log::default()];
    for log in &got {
        rig.consumer().await.start(actor().await, confirm_into(log));
    }
    // Unanswered, the first message goes to the group again and again.
    rig.lose(Kind::Request, 0..6);
    let producer = producer(&rig.sending).heartbeat_interval(Duration::from_secs(1));
    let producer = producer.liveness_timeout(NEVER).spawn().await.unwrap();
    all_confirmed(send_all(&producer, 0..100).await).await;

    let mut got = got.map(|log| log.take());
    got.sort();
    assert_eq!(got, [vec![], Vec::from_iter(0..100)]);
}

#[tokio::test]
async fn a_producer_that_restarts_under_its_id_is_not_taken_for_a_duplicate() {
    let rig = Rig::start().await;
    let consumer = rig.consumer().await;
    let mut epochs = Vec::new();
    for _ in 0..3 {
        let producer = producer(&rig.sending).producer_id("till-1");
        let producer = producer.spawn().await.unwrap();
        transfer(&producer, &consumer, 0..10).await;
        let lost = rig.lose(Kind::Data, 0..1);
        let unconfirmed = send(&producer, 10).await;
        lost.reaches(1).await;
        epochs.push(unconfirmed.id().epoch());
        producer.actor().kill();
        assert!(matches!(
            soon(unconfirmed).await,
            Err(ReceiptError::Stopped(_))
        ));
    }
    epochs.dedup();
    assert_eq!(epochs.len(), 3);
}

#[tokio::test]
async fn a_consumer_that_resumes_after_a_saved_id_skips_what_it_had_applied() {
    let rig = Rig::start().await;
    let (producer, first) = rig.flow().await;
    let receipts = send_all(&producer, 0..10).await;
    let applied = next(&mut first.deliveries()).await;
    first.actor().kill();
    soon(first.stopped()).await.unwrap_err();

    let second = consumer(&rig.receiving).resume_after(applied.id());
    expect(&mut second.spawn().await.unwrap().deliveries(), 1..10).await;
    all_confirmed(receipts).await;
}

#[tokio::test]
async fn an_idle_producer_gets_past_a_consumer_that_dies_in_mid_shutdown() {
    let rig = Rig::start().await;
    let doomed_link = Proxy::start(&rig.server).await;
    let first = consumer(&doomed_link.node().await).spawn().await.unwrap();
    let (idle, busy) = (rig.producer().await, rig.producer().await);
    transfer(&idle, &first, 0..3).await;
    send_all(&busy, 0..1).await;
    let _held = next(&mut first.deliveries()).await;
    tokio::select! {
        _ = first.shutdown(NEVER) => panic!("its handler is still at work"),
        () = until(|| idle.status().demand <= 1) => doomed_link.swallow(true),
    }
    busy.actor().kill();
    transfer(&idle, &rig.consumer().await, 3..6).await;
}
