//! A sharded producer's sender, while a key is full.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use ackline::{Delivery, ProducerController, RequestBatch, RequestNext, producer::SendErrorKind};
use tokio::time::{Instant, sleep};

use crate::{
    fixture::*,
    patterns::*,
    support::{soon, until},
    tracer,
};

/// Even numbers have a key whose entity keeps them, and odd ones a key that confirms. 0 has filled the first.
async fn with_full_key() -> (ProducerController<u64>, Log<Delivery<u64>>) {
    tracer::install();
    let (flow, held) = (
        Flow {
            keys: 2,
            key_window: 1,
            ..Flow::new(Pattern::Sharding)
        },
        Log::default(),
    );
    let keep = held.sink();
    flow.serve(job(move |delivery: Delivery<u64>| match *delivery % 2 {
        0 => keep(delivery),
        _ => delivery.confirm(),
    }))
    .await;
    let producer = flow.producer().await;
    send(&producer, 0).await;
    held.reaches(1).await;
    (producer, held)
}

async fn pass_ten_seconds() {
    tokio::select! {
        () = sleep(Duration::from_secs(10)) => {}
        () = tracer::entries_reach(10_000) => panic!("something spins"),
    }
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_offers_the_refused_message_on_each_permit_gets_ten_a_second() {
    let ((producer, held), permits) = (with_full_key().await, Log::default());
    let record = permits.sink();
    let offer = move |permit: RequestNext<u64>| record(permit.send(2).is_ok());
    producer.start(actor().await, job(offer));
    pass_ten_seconds().await;
    assert!((100..120).contains(&permits.len()), "{}", permits.len());

    let start = Instant::now();
    held.take().into_iter().for_each(Delivery::confirm);
    permits.gets(|&is_sent| is_sent).await;
    assert!(start.elapsed() < Duration::from_millis(10));
}

#[tokio::test(start_paused = true)]
async fn so_does_a_task_and_it_slows_no_other() {
    let ((producer, _held), permits) = (with_full_key().await, Arc::new(AtomicU64::new(0)));
    let (naive, count) = (producer.clone(), permits.clone());
    tokio::spawn(async move {
        while count.fetch_add(1, Relaxed) < 10_000 {
            naive
                .request_batch(2)
                .await
                .unwrap()
                .send(vec![1, 2])
                .unwrap_err();
        }
    });
    pass_ten_seconds().await;
    assert!(permits.load(Relaxed) < 120);

    let start = Instant::now();
    let permit = producer.request_next().await.unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
    soon(permit.send(1).unwrap()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_refusal_does_not_delay_the_permit_for_another_key() {
    let (producer, _held) = with_full_key().await;
    for _ in 0..100 {
        let start = Instant::now();
        let refused = producer.request_next().await.unwrap().send(2).unwrap_err();
        assert!(matches!(refused.kind(), SendErrorKind::KeyFull));
        let receipt = producer.request_next().await.unwrap().send(1).unwrap();
        assert_eq!(start.elapsed(), Duration::ZERO);
        soon(receipt).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_sender_can_wait_for_the_key() {
    let (producer, held) = with_full_key().await;
    soon(producer.key_ready(&1)).await.unwrap();
    let mut ready = tokio::spawn(producer.key_ready(&2));
    assert!(stays_pending(&mut ready).await);
    held.take().into_iter().for_each(Delivery::confirm);
    soon(ready).await.unwrap().unwrap();
    producer.request_next().await.unwrap().send(2).unwrap();

    let ready = tokio::spawn(producer.key_ready(&4));
    producer.shutdown(Duration::ZERO).await.unwrap_err();
    soon(ready).await.unwrap().unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_answers_each_permit_with_an_empty_batch_does_not_spin() {
    let ((producer, _held), permits) = (with_full_key().await, Log::default());
    let record = permits.sink();
    let offer = move |permit: RequestBatch<u64>| record(permit.send(Vec::new()).is_ok());
    producer.start_batches(actor().await, 10, job(offer));
    pass_ten_seconds().await;
    until(|| permits.len() > 100).await;
    assert!(permits.len() < 1100);
}
