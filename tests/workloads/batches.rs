//! Many messages for one permit, and in one delivery.

use std::{ops::Range, time::Duration};

use ackline::{
    Batch, ConsumerController, Node, Receipt, RequestBatch,
    consumer::{Batches, ConsumerBuilder},
    producer::SendErrorKind,
};
use parking_lot::Mutex;

use crate::{
    fixture::*,
    support::{soon, until},
};

/// A consumer at which all of `numbers` have arrived. For the paused clock.
async fn with_backlog(
    tune: impl FnOnce(ConsumerBuilder<u64>) -> ConsumerBuilder<u64>,
    numbers: Range<u64>,
) -> (ConsumerController<u64>, Vec<Receipt<u64>>) {
    let node = Node::in_process();
    let consumer = tune(consumer(&node)).spawn().await.unwrap();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), numbers).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    (consumer, receipts)
}

async fn next_batch(batches: &mut Batches<u64>, numbers: Range<u64>) -> Batch<u64> {
    let batch = soon(batches.next()).await.unwrap();
    assert_eq!(*batch, Vec::from_iter(numbers));
    batch
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn actors_exchange_batches_in_order_over_a_lossy_link() {
    let (rig, got) = (Rig::start().await, Log::default());
    lose_at_random(&rig.proxy, 20);
    let consumer = consumer(&rig.receiving).window(1000).spawn().await.unwrap();
    let (producer, numbers) = (rig.producer().await, Mutex::new(0..50_000));
    let send = job(move |permit: RequestBatch<u64>| {
        assert!((1..=256).contains(&permit.capacity()));
        let batch = Vec::from_iter(numbers.lock().by_ref().take(permit.capacity()));
        if !batch.is_empty() {
            permit.send(batch).unwrap();
        }
    });
    producer.start_batches(actor().await, 256, send);
    let record = got.sink();
    let receive = job(move |batch: Batch<u64>| {
        record(batch.to_vec());
        batch.confirm();
    });
    consumer.start_batches(actor().await, 100, receive);

    until(|| producer.status().confirmed == 50_000).await;
    let batches = got.take();
    assert_eq!(batches.iter().map(Vec::len).max(), Some(100));
    assert!(batches.concat().into_iter().eq(0..50_000));
}

#[tokio::test(start_paused = true)]
async fn a_permit_is_for_the_demand_and_takes_all_of_a_batch_or_none() {
    let node = Node::in_process();
    let consumer = consumer(&node).window(10).spawn().await.unwrap();
    let producer = producer(&node).spawn().await.unwrap();
    send_all(&producer, 0..3).await;

    let permit = soon(producer.request_batch(100)).await.unwrap();
    assert_eq!(permit.capacity(), 7);
    let refused = permit.send(vec![99; 8]).unwrap_err();
    assert!(matches!(
        refused.kind(),
        SendErrorKind::OverCapacity {
            len: 8,
            capacity: 7,
            ..
        }
    ));
    assert_eq!(refused.into_message(), [99; 8]);
    let permit = soon(producer.request_batch(100)).await.unwrap();
    soon(permit.send(Vec::new()).unwrap()).await.unwrap();

    let permit = soon(producer.request_batch(5)).await.unwrap();
    let mut receipt = permit.send(vec![3, 4, 5]).unwrap();
    assert_eq!(receipt.id().seq_nr(), 4);
    let mut deliveries = consumer.deliveries();
    expect(&mut deliveries, 0..5).await;
    assert!(stays_pending(&mut receipt).await);
    expect(&mut deliveries, 5..6).await;
    soon(receipt).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_all_that_is_ready_up_to_the_limit() {
    let (consumer, receipts) = with_backlog(|builder| builder, 0..25).await;
    let mut batches = consumer.batches(10);
    let first = next_batch(&mut batches, 0..10).await;
    assert!(first.ids().eq(receipts[..10].iter().map(Receipt::id)));
    assert!(stays_pending(batches.next()).await);
    first.confirm();
    next_batch(&mut batches, 10..20).await.confirm();
    next_batch(&mut batches, 20..25).await.confirm();
    all_confirmed(receipts).await;
}

#[tokio::test(start_paused = true)]
async fn the_unconfirmed_part_of_a_batch_comes_again_in_order_and_one_by_one() {
    let (consumer, mut receipts) = with_backlog(|builder| builder, 0..12).await;
    let mut batches = consumer.batches(6);
    let rest = next_batch(&mut batches, 0..6).await.confirm_first(4);
    assert_eq!(*rest, [4, 5]);
    let mut later = receipts.split_off(4);
    all_confirmed(receipts).await;
    assert!(stays_pending(&mut later[0]).await);

    rest.retry();
    for numbers in [4..5, 5..6, 6..12] {
        next_batch(&mut batches, numbers).await.confirm();
    }
    all_confirmed(later).await;
}

#[tokio::test(start_paused = true)]
async fn each_message_of_a_batch_can_have_its_own_verdict() {
    let buried = |builder: ConsumerBuilder<u64>| builder.dead_letters(|_| async { Ok(()) });
    let (consumer, receipts) = with_backlog(buried, 0..3).await;
    let mut batches = consumer.batches(10);
    let deliveries = Vec::from_iter(next_batch(&mut batches, 0..3).await);
    let [good, bad, unlucky] = deliveries.try_into().unwrap();
    unlucky.retry();
    bad.reject("no stock");
    good.confirm();
    next_batch(&mut batches, 2..3).await.confirm();

    let outcomes = soon(futures_util::future::join_all(receipts)).await;
    assert!(outcomes.iter().map(Result::is_ok).eq([true, false, true]));
}

#[tokio::test(start_paused = true)]
async fn a_poisonous_message_does_not_use_up_the_attempts_of_its_batch() {
    let buried =
        |builder: ConsumerBuilder<u64>| builder.max_attempts(3).dead_letters(|_| async { Ok(()) });
    let (consumer, receipts) = with_backlog(buried, 0..20).await;
    let handle = job(|batch: Batch<u64>| {
        if !batch.contains(&7) {
            batch.confirm();
        }
    });
    consumer.start_batches(actor().await, 10, handle);
    for (number, receipt) in receipts.into_iter().enumerate() {
        assert_eq!(soon(receipt).await.is_err(), number == 7);
    }
}

#[tokio::test(start_paused = true)]
async fn concurrency_bounds_the_full_batches_in_hand() {
    let (consumer, _receipts) = with_backlog(|builder| builder.concurrency(2), 0..40).await;
    let mut batches = consumer.batches(10);
    let _first = next_batch(&mut batches, 0..10).await;
    let second = next_batch(&mut batches, 10..20).await;
    assert!(stays_pending(batches.next()).await);
    second.confirm();
    next_batch(&mut batches, 20..30).await.confirm();
}
