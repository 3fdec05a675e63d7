//! Graceful ends.

use std::{collections::BTreeSet, time::Duration};

use ackline::{
    Node,
    producer::{ReceiptError, SendErrorKind},
};
use tokio::time::Instant;

use crate::{
    fixture::*,
    support::{Fate, soon, until},
};

const DEADLINE: Duration = Duration::from_secs(7);

#[tokio::test]
async fn a_producer_finishes_what_it_has_and_refuses_more() {
    let rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    send_all(&producer, 0..100).await;
    let late = async {
        let refused = producer.send(100).await.unwrap_err();
        assert!(matches!(refused.kind(), SendErrorKind::Stopped(_)));
        assert_eq!(refused.into_message(), 100);
        expect(&mut consumer.deliveries(), 0..100).await;
    };
    let (result, ()) = tokio::join!(biased; soon(producer.shutdown(NEVER)), late);
    result.unwrap();
    producer.stopped().await.unwrap();
    until(|| consumer.status().peers.is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn a_producer_hands_back_what_is_unconfirmed_at_its_deadline() {
    let node = Node::in_process();
    let consumer = consumer(&node).spawn().await.unwrap();
    let producer = producer(&node).spawn().await.unwrap();
    let mut receipts = send_all(&producer, 0..10).await;
    expect(&mut consumer.deliveries(), 0..4).await;

    let start = Instant::now();
    let unconfirmed = producer.shutdown(DEADLINE).await.unwrap_err();
    assert_eq!(start.elapsed().as_secs(), DEADLINE.as_secs());
    assert_eq!(unconfirmed.to_string(), "6 messages are unconfirmed");
    assert!(unconfirmed.messages().map(Result::unwrap).eq(4..10));
    for receipt in receipts.split_off(4) {
        assert!(matches!(receipt.await, Err(ReceiptError::Stopped(_))));
    }
    all_confirmed(receipts).await;
}

#[tokio::test]
async fn both_ends_stop_while_the_server_is_away() {
    let mut rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..5).await;
    rig.server.kill();
    send_all(&producer, 5..5000).await;
    let unconfirmed = soon(producer.shutdown(Duration::ZERO)).await.unwrap_err();
    assert!(unconfirmed.messages().map(Result::unwrap).eq(5..5000));
    soon(consumer.shutdown(Duration::ZERO)).await.unwrap();
    soon(rig.sending.close()).await;
}

#[tokio::test]
async fn a_consumer_delivers_what_has_arrived_and_repeats_its_last_ack() {
    let rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..1).await;
    let receipts = send_all(&producer, 1..100).await;
    rig.let_heartbeats_pass().await;

    let mut closes = 0;
    rig.proxy.set_rule(move |_, frame| {
        closes += usize::from(Kind::Close.matches(frame));
        match closes {
            ..10 if !Kind::Heartbeat.matches(frame) => Fate::Drop,
            _ => Fate::Pass,
        }
    });
    let mut deliveries = consumer.deliveries();
    let (result, ()) = tokio::join!(
        biased;
        soon(consumer.shutdown(NEVER)),
        expect(&mut deliveries, 1..100)
    );
    result.unwrap();
    assert!(deliveries.next().await.is_none());
    consumer.stopped().await.unwrap();
    all_confirmed(receipts).await;
}

#[tokio::test(start_paused = true)]
async fn what_a_handler_holds_at_the_deadline_goes_to_the_next_consumer() {
    let node = Node::in_process();
    let first = consumer(&node).spawn().await.unwrap();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..10).await;
    let mut deliveries = first.deliveries();
    expect(&mut deliveries, 0..3).await;
    let held = next(&mut deliveries).await;

    let start = Instant::now();
    assert_eq!(first.shutdown(DEADLINE).await.unwrap_err().held(), 1);
    assert_eq!(start.elapsed().as_secs(), DEADLINE.as_secs());
    held.confirm();
    let second = consumer(&node).spawn().await.unwrap();
    expect(&mut second.deliveries(), 3..10).await;
    all_confirmed(receipts).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn consumers_that_hand_over_gracefully_repeat_nothing() {
    let rig = Rig::start().await;
    let producer = rig.producer().await;
    let sending =
        tokio::spawn(async move { all_confirmed(send_all(&producer, 0..2000).await).await });
    for stage in 0..10 {
        let consumer = rig.consumer().await;
        expect(&mut consumer.deliveries(), stage * 200..(stage + 1) * 200).await;
        soon(consumer.shutdown(NEVER)).await.unwrap();
    }
    soon(sending).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_send_that_races_a_shutdown_is_confirmed_refused_or_handed_back() {
    let rig = Rig::start().await;
    let consumer = consumer(&rig.receiving).window(32).spawn().await.unwrap();
    let processed = Log::default();
    consumer.start(actor().await, confirm_into(&processed));

    for round in 0..10 {
        let producer = rig.producer().await;
        let senders: Vec<_> = (0..8)
            .map(|task| {
                let (producer, mut accepted) = (producer.clone(), Vec::new());
                tokio::spawn(async move {
                    for number in (round * 8 + task) << 32.. {
                        match producer.send(number).await {
                            Ok(receipt) => accepted.push((number, receipt)),
                            Err(refused) => {
                                assert_eq!(refused.into_message(), number);
                                break;
                            }
                        }
                    }
                    accepted
                })
            })
            .collect();
        processed.reaches(100).await;
        let result = soon(producer.shutdown(Duration::from_micros(round * 200))).await;
        let handed_back = result.err().into_iter();
        let mut handed_back: BTreeSet<_> = handed_back
            .flat_map(|unconfirmed| Vec::from_iter(unconfirmed.messages().map(Result::unwrap)))
            .collect();
        let processed = BTreeSet::from_iter(processed.take());
        for sender in senders {
            for (number, receipt) in soon(sender).await.unwrap() {
                match soon(receipt).await {
                    Ok(()) => assert!(processed.contains(&number)),
                    Err(_) => assert!(handed_back.remove(&number)),
                }
            }
        }
        assert_eq!(handed_back, BTreeSet::new());
    }
}

#[tokio::test(start_paused = true)]
async fn a_controller_that_had_failed_does_not_shut_down_well() {
    let node = Node::in_process();
    let (producer, consumer) = (
        producer(&node).spawn().await.unwrap(),
        consumer(&node).spawn().await.unwrap(),
    );
    let receipt = send(&producer, 0).await;
    next(&mut consumer.deliveries()).await.reject("no stock");
    let error = soon(consumer.shutdown(NEVER)).await.unwrap_err();
    assert!(
        error.held() == 0 && error.to_string().contains("no stock"),
        "{error}"
    );

    let idle = crate::fixture::producer(&node).spawn().await.unwrap();
    node.close().await;
    let texts = [
        soon(receipt).await.unwrap_err().to_string(),
        soon(producer.send(1)).await.unwrap_err().to_string(),
        soon(producer.request_next()).await.unwrap_err().to_string(),
        soon(producer.shutdown(NEVER))
            .await
            .unwrap_err()
            .to_string(),
        soon(idle.shutdown(NEVER)).await.unwrap_err().to_string(),
    ];
    assert!(
        texts
            .iter()
            .all(|text| text.ends_with("stopped: the node is closed")),
        "{texts:?}"
    );
}

#[tokio::test]
async fn a_setting_for_a_store_is_refused_without_one() {
    let node = Node::in_process();
    let error = producer(&node).backlog(10).spawn().await.unwrap_err();
    assert_eq!(error.to_string(), "backlog must come with a store");
}
