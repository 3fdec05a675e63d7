//! A message that a consumer does not understand is not poison.

use std::time::Duration;

use ackline::{
    ConsumerController, Delivery, Event, Node, ProducerController, Receipt, Status, Stuck,
    codec::{Bincode, Json, Raw},
    consumer::DeadLetterReason,
    producer::ReceiptError,
    work_pulling,
};
use tokio::time::{Instant, sleep};

use crate::{
    fixture::{FLOW, Kind, actor, all_confirmed, job, next, send, stays_pending},
    support::{Fate, Proxy, Server, soon, until},
    versions::{Pattern::*, *},
};

const BURIES: Settings = Settings {
    buries: Some(None),
    concurrency: None,
};

/// The amounts count up, each to an account of its own.
fn mixed(count: u32, is_refund: impl Fn(u32) -> bool) -> Vec<Meaning> {
    (0..count).map(|nr| (is_refund(nr), nr, nr)).collect()
}

async fn send_each(producer: &ProducerController<New>, meanings: &[Meaning]) -> Vec<Receipt<New>> {
    let mut receipts = Vec::new();
    for &meaning in meanings {
        receipts.push(send(producer, New::of(meaning)).await);
    }
    receipts
}

/// Returns the peer, once the status names the variant and its type.
async fn names_the_refund(status: impl Fn() -> Status) -> String {
    let mut named = None;
    until(|| {
        if let Some(Stuck::Mismatch { peer, error, .. }) = status().stuck {
            assert_eq!(error, "Old: unknown variant `Refund`");
            named = Some(peer);
        }
        named.is_some()
    })
    .await;
    named.unwrap()
}

#[tokio::test]
async fn new_jobs_go_to_the_new_worker_and_nothing_stops_or_is_buried() {
    let server = Server::without_jetstream();
    let node = server.node().await;
    let first = Receiver::start::<Old>(&node, WorkPulling, BURIES).await;
    let second = Receiver::start::<Old>(&node, WorkPulling, Settings::default()).await;
    let new = Receiver::start::<New>(&node, WorkPulling, BURIES).await;
    let producer = producer::<New>(&server.node().await, WorkPulling).await;
    until(|| producer.status().peers.len() == 3).await;
    for count in [100, 1000] {
        let jobs = mixed(count, |nr| nr % 2 == 1);
        all_confirmed(send_each(&producer, &jobs).await).await;
        let mut done = [first.got.take(), second.got.take()].concat();
        assert!(!done.is_empty() && done.iter().all(|&(is_refund, ..)| !is_refund));
        done.extend(new.got.take());
        done.sort_by_key(|&(_, nr, _)| nr);
        assert_eq!(done, jobs);
    }
    for worker in [first, second, new] {
        assert_eq!(worker.letters.len(), 0);
        soon(worker.leave).await;
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_worker_that_knows_them_they_wait_and_the_others_pass_in_batches() {
    let node = Node::in_process();
    let old = work_pulling::worker::<Old>(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let mut batches = old.batches(50);
    tokio::spawn(async move {
        while let Some(batch) = batches.next().await {
            batch.confirm();
        }
    });
    let producer = producer::<New>(&node, WorkPulling).await;
    let receipts = send_each(&producer, &mixed(1000, |nr| nr % 2 == 1)).await;
    assert_eq!(
        names_the_refund(|| producer.status()).await,
        old.status().id
    );
    sleep(Duration::from_secs(100)).await;
    assert_eq!(producer.status().confirmed, 500);

    let new = Receiver::start::<New>(&node, WorkPulling, BURIES).await;
    all_confirmed(receipts).await;
    assert_eq!((new.got.len(), producer.status().stuck), (500, None));
}

#[tokio::test(start_paused = true)]
async fn one_that_is_too_large_for_the_new_worker_is_named_and_holds_no_other_up() {
    #[derive(serde::Serialize, serde::Deserialize)]
    enum Bulky {
        Pay { to: u32, amount: u32 },
        Refund(String),
    }
    let node = Node::in_process();
    let _old = Receiver::start::<Old>(&node, WorkPulling, Settings::default()).await;
    let producer = work_pulling::producer(&node, FLOW).spawn().await.unwrap();
    let mut receipts = Vec::new();
    for len in [200, 1, 1, 1] {
        receipts.push(send(&producer, Bulky::Refund("x".repeat(len))).await);
    }
    names_the_refund(|| producer.status()).await;
    let mut workers = Vec::new();
    for (limit, confirmed) in [(100, 3), (300, 4)] {
        let worker = work_pulling::worker::<Bulky>(&node, FLOW).max_message_size(limit);
        let worker = worker.spawn().await.unwrap();
        worker.start(actor().await, job(Delivery::confirm));
        workers.push(worker);
        until(|| producer.status().confirmed == confirmed).await;
        if limit == 100 {
            names_the_refund(|| producer.status()).await;
        }
    }
    all_confirmed(receipts).await;
}

#[tokio::test(start_paused = true)]
async fn an_old_worker_buries_nothing_however_long_it_runs_beside_a_new_one() {
    let (node, buries) = (Node::in_process(), Some(Some(Duration::from_secs(2))));
    let old = Receiver::start::<Old>(&node, WorkPulling, Settings { buries, ..BURIES }).await;
    let _new = Receiver::start::<New>(&node, WorkPulling, BURIES).await;
    let producer = producer::<New>(&node, WorkPulling).await;
    for _ in 0..50 {
        all_confirmed(send_each(&producer, &mixed(4, |_| true)).await).await;
        sleep(Duration::from_millis(500)).await;
    }
    assert!(
        old.events
            .count(|event| matches!(event, Event::Mismatch { .. }))
            > 0
    );
    assert_eq!(old.letters.len(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_message_waits_for_a_standby_that_knows_it_and_nothing_comes_twice() {
    for concurrency in [Some(1), Some(8)] {
        let (node, settings) = (
            Node::in_process(),
            Settings {
                concurrency,
                ..BURIES
            },
        );
        let first = Receiver::start::<Old>(&node, PointToPoint, settings).await;
        let producer = producer::<New>(&node, PointToPoint).await;
        let messages = mixed(100, |nr| nr % 40 == 39);
        let mut receipts = send_each(&producer, &messages).await;
        assert_eq!(names_the_refund(&first.status).await, "till");
        assert_eq!(
            names_the_refund(|| producer.status()).await,
            (first.status)().id
        );

        // Another old one is tried once, and then nothing moves.
        let second = Receiver::start::<Old>(&node, PointToPoint, settings).await;
        names_the_refund(&second.status).await;
        assert!(stays_pending(&mut receipts[39]).await);
        assert_eq!(((first.status)().stuck, first.events.len()), (None, 3));

        let new = Receiver::start::<New>(&node, PointToPoint, settings).await;
        all_confirmed(receipts).await;
        assert_eq!(
            [first.got.take(), second.got.take(), new.got.take()].concat(),
            messages
        );
        for consumer in [first, second, new] {
            assert_eq!((consumer.status)().stuck, None);
            soon(consumer.leave).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn it_holds_up_neither_other_producers_nor_a_shutdown() {
    let node = Node::in_process();
    let old = Receiver::start::<Old>(&node, PointToPoint, BURIES).await;
    let _waiting = send(
        &producer::<New>(&node, PointToPoint).await,
        New::of((true, 1, 1)),
    )
    .await;
    names_the_refund(&old.status).await;
    let other = producer::<New>(&node, PointToPoint).await;
    all_confirmed(send_each(&other, &mixed(10, |_| false)).await).await;
    let start = Instant::now();
    old.leave.await;
    assert!(start.elapsed() < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn in_sharding_only_its_key_waits_until_a_new_region_has_the_shard() {
    let node = Node::in_process();
    let old = Receiver::start::<Old>(&node, Sharding, BURIES).await;
    let producer = producer::<New>(&node, Sharding).await;
    let held = [(true, 0, 100), (false, 0, 101)];
    let receipts = send_each(&producer, &held).await;
    all_confirmed(send_each(&producer, &mixed(50, |_| false)[1..]).await).await;
    assert_eq!(names_the_refund(&old.status).await, "till");
    assert_eq!(
        names_the_refund(|| producer.status()).await,
        (old.status)().id
    );
    assert_eq!(old.got.len(), 49);

    let new = Receiver::start::<New>(&node, Sharding, BURIES).await;
    soon(old.leave).await;
    all_confirmed(receipts).await;
    assert_eq!(
        (new.got.take(), producer.status().stuck),
        (held.into(), None)
    );
}

#[tokio::test(start_paused = true)]
async fn after_fifteen_minutes_a_whole_backlog_of_them_goes_to_the_dead_letters() {
    for pattern in ALL {
        let node = Node::in_process();
        let old = Receiver::start::<Old>(&node, pattern, BURIES).await;
        let (producer, start) = (producer::<New>(&node, pattern).await, Instant::now());
        let messages = Vec::from_iter((0..40).map(|nr| (nr % 2 == 0, nr % 4, nr)));
        for (receipt, (is_refund, ..)) in send_each(&producer, &messages)
            .await
            .into_iter()
            .zip(&messages)
        {
            assert_eq!(
                receipt.await.err(),
                is_refund.then_some(ReceiptError::DeadLettered)
            );
            assert!(
                (900..905).contains(&start.elapsed().as_secs()),
                "{pattern:?}"
            );
        }
        let letters = old.letters.take();
        assert_eq!((letters.len(), old.got.len()), (20, 20));
        assert!(matches!(
            letters[0].reason,
            DeadLetterReason::Undecodable(_)
        ));
        assert!(letters[0].decode::<New>().unwrap().meaning().0);
        assert_eq!(
            (producer.status().stuck, (old.status)().stuck),
            (None, None)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn with_a_timeout_of_zero_it_does_not_wait() {
    for pattern in ALL {
        let (node, buries) = (Node::in_process(), Some(Some(Duration::ZERO)));
        let _old = Receiver::start::<Old>(&node, pattern, Settings { buries, ..BURIES }).await;
        let receipt = send(
            &producer::<New>(&node, pattern).await,
            New::of((true, 1, 1)),
        )
        .await;
        assert_eq!(soon(receipt).await, Err(ReceiptError::DeadLettered));
    }
}

#[tokio::test(start_paused = true)]
async fn workers_that_refuse_for_different_reasons_do_not_pass_a_job_back_and_forth() {
    let (node, buries) = (Node::in_process(), Some(Some(Duration::from_secs(20))));
    // It has no dead-letter handler, and is the first in the pool.
    let json = work_pulling::worker_with_codec::<Old>(&node, FLOW, Json)
        .spawn()
        .await
        .unwrap();
    json.start(actor().await, job(drop));
    let producer = producer::<New>(&node, WorkPulling).await;
    until(|| producer.status().peers.len() == 1).await;
    let old = Receiver::start::<Old>(&node, WorkPulling, Settings { buries, ..BURIES }).await;
    for receipt in send_each(&producer, &mixed(300, |_| true)).await {
        assert_eq!(soon(receipt).await, Err(ReceiptError::DeadLettered));
    }
    assert!(
        old.events
            .count(|event| matches!(event, Event::Mismatch { .. }))
            < 700
    );
}

#[tokio::test(start_paused = true)]
async fn a_refused_message_does_not_go_to_a_peer_that_cannot_check_it() {
    for pattern in [PointToPoint, WorkPulling] {
        let node = Node::in_process();
        let _old = Receiver::start::<Old>(&node, pattern, BURIES).await;
        let producer = producer::<New>(&node, pattern).await;
        send(&producer, New::of((true, 1, 1))).await;
        names_the_refund(|| producer.status()).await;
        let blind = match pattern {
            WorkPulling => {
                work_pulling::worker_with_codec(&node, FLOW, Raw)
                    .spawn()
                    .await
            }
            _ => {
                ConsumerController::<Vec<u8>>::builder_with_codec(&node, FLOW, Raw)
                    .spawn()
                    .await
            }
        };
        assert!(stays_pending(blind.unwrap().deliveries().next()).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_goes_on_when_the_producer_of_its_waiting_message_is_rolled_back() {
    let node = Node::in_process();
    let old = Receiver::start::<Old>(&node, Sharding, BURIES).await;
    let bad = producer::<New>(&node, Sharding).await;
    send_each(&bad, &[(true, 0, 1), (false, 0, 2)]).await;
    names_the_refund(&old.status).await;
    let mut behind = send(
        &producer::<Old>(&node, Sharding).await,
        Old::of((false, 0, 3)),
    )
    .await;
    assert!(stays_pending(&mut behind).await);
    assert_eq!(
        bad.shutdown(Duration::ZERO)
            .await
            .unwrap_err()
            .unconfirmed(),
        2
    );
    soon(behind).await.unwrap();
    sleep(Duration::from_secs(1000)).await;
    assert_eq!(
        (old.got.take(), old.letters.len()),
        (vec![(false, 0, 3)], 0)
    );
}

#[tokio::test(start_paused = true)]
async fn an_earlier_message_is_still_retried_and_is_done_before_a_standby_takes_over() {
    let node = Node::in_process();
    let old = ConsumerController::<Old>::builder(&node, FLOW)
        .concurrency(8)
        .spawn()
        .await
        .unwrap();
    let producer = producer::<New>(&node, PointToPoint).await;
    let receipts = send_each(&producer, &mixed(3, |nr| nr == 1)).await;
    let mut deliveries = old.deliveries();
    let first = next(&mut deliveries).await;
    let new = Receiver::start::<New>(&node, PointToPoint, BURIES).await;
    assert!(stays_pending(deliveries.next()).await);
    first.retry();
    next(&mut deliveries).await.confirm();
    all_confirmed(receipts).await;
    assert_eq!(new.got.take(), [(true, 1, 1), (false, 2, 2)]);
}

#[tokio::test]
async fn a_consumer_that_missed_the_takeover_does_not_hold_on_to_the_message() {
    let server = Server::without_jetstream();
    let (proxy, node) = (Proxy::start(&server).await, server.node().await);
    let old = Receiver::start::<Old>(&proxy.node().await, PointToPoint, BURIES).await;
    let producer = producer::<New>(&node, PointToPoint).await;
    let receipts = send_each(&producer, &mixed(1, |_| true)).await;
    names_the_refund(|| producer.status()).await;
    proxy.set_rule(|_, frame| {
        if Kind::Closed.matches(frame) {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    let new = Receiver::start::<New>(&node, PointToPoint, BURIES).await;
    all_confirmed(receipts).await;
    soon(new.leave).await;
    all_confirmed(send_each(&producer, &mixed(3, |_| false)).await).await;
    assert_eq!((old.got.len(), (old.status)().stuck), (3, None));
}

#[tokio::test(start_paused = true)]
async fn json_waits_in_the_same_way() {
    let node = Node::in_process();
    let consumer = ConsumerController::<Old>::builder_with_codec(&node, FLOW, Json);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let producer = ProducerController::builder_with_codec(&node, FLOW, Json)
        .spawn()
        .await
        .unwrap();
    send_each(&producer, &mixed(2, |nr| nr == 1)).await;
    next(&mut deliveries).await.confirm();
    assert!(stays_pending(deliveries.next()).await);
    assert!(
        producer
            .status()
            .stuck
            .unwrap()
            .to_string()
            .contains("`Refund`")
    );
}

#[tokio::test(start_paused = true)]
async fn ends_with_different_codecs_name_both() {
    let node = Node::in_process();
    let consumer = ConsumerController::<u8>::builder_with_codec(&node, FLOW, Bincode)
        .spawn()
        .await
        .unwrap();
    let producer = ProducerController::builder_with_codec(&node, FLOW, Json)
        .spawn()
        .await
        .unwrap();
    // bincode would take the digit for 55.
    send(&producer, 7u8).await;
    assert!(stays_pending(consumer.deliveries().next()).await);
    for status in [producer.status(), consumer.status()] {
        let text = status.stuck.unwrap().to_string();
        assert!(
            text.contains("codec json") && text.contains("decodes with bincode"),
            "{text}"
        );
    }
}
