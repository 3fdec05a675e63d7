//! Several deliveries in hand, confirmed in any order.

use ackline::{Delivery, Node};

use crate::{
    fixture::*,
    support::{soon, until},
};

#[tokio::test(start_paused = true)]
async fn a_handler_holds_up_to_its_concurrency_and_confirms_in_any_order() {
    let node = Node::in_process();
    let consumer = consumer(&node).concurrency(3).spawn().await.unwrap();
    let mut receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..4).await;
    let (mut deliveries, mut held) = (consumer.deliveries(), Vec::new());
    for _ in 0..3 {
        held.push(next(&mut deliveries).await);
    }
    assert!(stays_pending(deliveries.next()).await);

    held.remove(2).confirm();
    soon(receipts.remove(2)).await.unwrap();
    assert!(stays_pending(&mut receipts[0]).await);
    expect(&mut deliveries, 3..4).await;
    held.into_iter().rev().for_each(Delivery::confirm);
    all_confirmed(receipts).await;
}

#[tokio::test]
async fn one_held_message_does_not_stop_many_windows_behind_it() {
    let rig = Rig::start().await;
    lose_at_random(&rig.proxy, 20);
    let consumer = consumer(&rig.receiving).window(16).concurrency(2);
    let (producer, consumer) = (rig.producer().await, consumer.spawn().await.unwrap());
    let receipt = send(&producer, 0).await;
    let held = next(&mut consumer.deliveries()).await;
    transfer(&producer, &consumer, 1..1000).await;
    assert_eq!(producer.status().unconfirmed, 1);
    held.confirm();
    soon(receipt).await.unwrap();
}

#[tokio::test]
async fn a_replacement_does_not_get_what_was_confirmed_out_of_order() {
    let rig = Rig::start().await;
    let first = consumer(&rig.receiving)
        .concurrency(10)
        .spawn()
        .await
        .unwrap();
    let producer = rig.producer().await;
    let receipts = send_all(&producer, 0..10).await;
    let (mut deliveries, mut held) = (first.deliveries(), Vec::new());
    for _ in 0..5 {
        held.push(next(&mut deliveries).await);
        next(&mut deliveries).await.confirm();
    }
    until(|| producer.status().confirmed == 5).await;
    first.actor().kill();
    soon(first.stopped()).await.unwrap_err();

    let got = Log::default();
    rig.consumer()
        .await
        .start(actor().await, confirm_into(&got));
    all_confirmed(receipts).await;
    assert_eq!(got.take(), [0, 2, 4, 6, 8]);
}

#[tokio::test(start_paused = true)]
async fn a_retried_message_is_overtaken() {
    let node = Node::in_process();
    let consumer = consumer(&node).concurrency(2).spawn().await.unwrap();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..5).await;
    let mut deliveries = consumer.deliveries();
    next(&mut deliveries).await.retry();
    expect(&mut deliveries, 1..5).await;
    expect(&mut deliveries, 0..1).await;
    all_confirmed(receipts).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tasks_that_confirm_and_retry_at_random_process_each_message_once() {
    let (rig, processed) = (Rig::start().await, Log::default());
    lose_at_random(&rig.proxy, 20);
    let consumer = consumer(&rig.receiving).window(128).concurrency(32);
    let consumer = consumer.spawn().await.unwrap();
    let (first_tries, record) = (Log::default(), processed.sink());
    let record_first_try = first_tries.sink();
    let handle = job(move |delivery: Delivery<u64>| {
        if delivery.attempt() == 1 {
            record_first_try(*delivery);
        }
        let mut rng = fastrand::Rng::with_seed(*delivery << 8 | u64::from(delivery.attempt()));
        let record = record.clone();
        tokio::spawn(async move {
            for _ in 0..rng.u8(..5) {
                tokio::task::yield_now().await;
            }
            if rng.u8(..20) > 0 {
                record(*delivery);
                delivery.confirm();
            }
        });
    });
    consumer.start(actor().await, handle);
    all_confirmed(send_all(&rig.producer().await, 0..5000).await).await;

    assert!(first_tries.take().into_iter().eq(0..5000));
    let mut processed = processed.take();
    processed.sort_unstable();
    assert!(processed.into_iter().eq(0..5000));
}
