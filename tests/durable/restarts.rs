//! A producer ends, and another goes on with its store.

use std::{collections::BTreeSet, time::Duration};

use ackline::{
    ConsumerController, Delivery, Headers, ProducerController, bytes::Bytes, codec::Raw,
    work_pulling,
};

use crate::{
    fixture::*,
    support::{soon, until},
};

#[tokio::test]
async fn the_unconfirmed_go_first_and_numbering_goes_on() {
    for kind in BOTH {
        for unconfirmed in [0, 1, 5000] {
            let flow = Flow::new(kind).await;
            let first = flow.producer().await;
            let epoch = first.next_id().epoch();
            store(&first, 1..=unconfirmed).await;
            crash(first).await;

            let second = flow.producer().await;
            assert_eq!(second.status().unconfirmed, unconfirmed);
            store(&second, unconfirmed + 1..=unconfirmed + 3).await;
            let consumer = ConsumerController::builder(&flow.node, FLOW).window(64);
            let consumer = consumer.spawn().await.unwrap();
            let last = expect(&consumer, 1..=unconfirmed + 3).await.unwrap();
            assert_eq!(last.epoch(), epoch);
            finish(second).await;
        }
    }
}

#[tokio::test]
async fn a_pool_of_workers_gets_the_unconfirmed_jobs_and_no_others() {
    for kind in BOTH {
        let (flow, mut next) = (Flow::new(kind).await, 1);
        let start = async || {
            let builder = work_pulling::producer(&flow.node, FLOW);
            flow.with_store(builder).await.spawn().await.unwrap()
        };
        for unconfirmed in [0, 1, 20_000] {
            let first = start().await;
            store(&first, next..=next + unconfirmed - 1).await;
            crash(first).await;

            let second = start().await;
            store(&second, next + unconfirmed..=next + unconfirmed).await;
            let worker = work_pulling::worker(&flow.node, FLOW)
                .spawn()
                .await
                .unwrap();
            // Jobs have no order: a worker that is held up for a moment hands back what it has fetched.
            let (mut jobs, mut owed) = (
                worker.deliveries(),
                BTreeSet::from_iter(next..=next + unconfirmed),
            );
            while !owed.is_empty() {
                let job: Delivery<u64> = soon(jobs.next()).await.unwrap();
                assert!(*job == job.seq_nr() && owed.remove(&*job), "{}", *job);
                job.confirm();
            }
            finish(second).await;
            worker.shutdown(Duration::ZERO).await.unwrap();
            next += unconfirmed + 1;
        }
    }
}

#[tokio::test]
async fn only_what_was_unconfirmed_comes_back_whatever_the_order_of_confirmations() {
    for kind in BOTH {
        let flow = Flow::new(kind).await;
        let consumer = ConsumerController::<u64>::builder(&flow.node, FLOW).concurrency(8);
        let consumer = consumer.spawn().await.unwrap();
        let first = flow.producer().await;
        let (mut deliveries, mut held) = (consumer.deliveries(), Vec::new());
        for number in 1..=30 {
            store(&first, number..=number).await;
            let delivery = soon(deliveries.next()).await.unwrap();
            match number {
                3 | 4 | 20 => held.push(delivery),
                _ => delivery.confirm(),
            }
        }
        until(|| first.status().confirmed == 27).await;
        assert_eq!(leave(first).await, 3);
        consumer.actor().kill_and_wait(None).await.unwrap();

        let second = flow.producer().await;
        store(&second, 31..=31).await;
        expect(&flow.consumer().await, [3, 4, 20, 31]).await;
        finish(second).await;
        assert_eq!(flow.producer().await.status().unconfirmed, 0);
    }
}

#[tokio::test]
async fn a_consumer_that_outlives_the_producer_sees_no_duplicate() {
    for kind in BOTH {
        let flow = Flow::new(kind).await;
        let consumer = flow.consumer().await;
        for first in [1, 101, 201] {
            let producer = flow.producer().await;
            store(&producer, first..=first + 99).await;
            expect(&consumer, first.max(51) - 50..first + 50).await;
            crash(producer).await;
        }
        let producer = flow.producer().await;
        expect(&consumer, 251..=300).await;
        finish(producer).await;
    }
}

#[tokio::test]
async fn a_replayed_message_keeps_its_headers_and_producer_and_is_marked() {
    let flow = Flow::new(Kind::Disk).await;
    let first = flow.builder().await.producer_id("checkout");
    let first = first.spawn().await.unwrap();
    let mut headers = Headers::new();
    headers.append("trace", "abc");
    let id = first.send_with_headers(1, &headers).await.unwrap().id();
    assert_eq!(leave(first).await, 1);

    let _second = flow.producer().await;
    let consumer = flow.consumer().await;
    let delivery = soon(consumer.deliveries().next()).await.unwrap();
    assert_eq!((delivery.id(), delivery.headers()), (id, &headers));
    assert_eq!(delivery.producer_id(), "checkout");
    assert!(delivery.is_redelivered());
}

#[tokio::test]
async fn a_wiped_store_repeats_no_id() {
    let mut flow = Flow::new(Kind::Disk).await;
    let (consumer, mut ids) = (flow.consumer().await, Vec::new());
    for _ in 0..2 {
        flow.directory = tempfile::tempdir().unwrap();
        let producer = flow.builder().await.producer_id("checkout");
        let producer = producer.spawn().await.unwrap();
        store(&producer, 1..=1).await;
        ids.push(expect(&consumer, [1]).await);
        finish(producer).await;
    }
    assert_ne!(ids[0], ids[1]);
}

#[tokio::test]
async fn messages_of_any_size_survive() {
    // What is left of a record after its header, the length and the envelope.
    let fits = (255 << 10) - 66 - 4 - 1;
    let sizes = [0, 1, fits - 1, fits, fits + 1, 3 * fits + 7, 6 << 20, 2];
    let pattern: Vec<u8> = (0..=250).collect();
    let message = |size: usize| Bytes::from(pattern.repeat(size / 251 + 1)).slice(..size);
    for kind in BOTH {
        let flow = Flow::new(kind).await;
        let start = async || {
            let builder = ProducerController::builder_with_codec(&flow.node, FLOW, Raw);
            flow.with_store(builder).await.spawn().await.unwrap()
        };
        let first = start().await;
        for size in sizes {
            let receipt = first.send(message(size)).await.unwrap();
            soon(receipt.stored()).await.unwrap();
        }
        crash(first).await;

        let second = start().await;
        let consumer = ConsumerController::<Bytes>::builder_with_codec(&flow.node, FLOW, Raw);
        let mut deliveries = consumer.spawn().await.unwrap().deliveries();
        for size in sizes {
            let delivery = soon(deliveries.next()).await.unwrap();
            assert!(*delivery == message(size), "{size}");
            delivery.confirm();
        }
        finish(second).await;
    }
}
