//! The API for code that is no actor, on each kind of node.

use std::{collections::HashMap, time::Duration};

use ackline::{ConsumerController, Node, ProducerController, codec::Raw};
use futures_util::future::join_all;

use crate::{
    fixture::*,
    support::{Server, round_trip, soon},
};

#[tokio::test]
async fn either_end_may_start_first() {
    let rig = Rig::start().await;
    let early = rig.producer().await;
    let receipt = send(&early, 0).await;
    round_trip(rig.sending.client().unwrap()).await;
    let consumer = rig.consumer().await;
    expect(&mut consumer.deliveries(), 0..1).await;
    soon(receipt).await.unwrap();
    transfer(&rig.producer().await, &consumer, 0..10).await;
}

#[tokio::test]
async fn a_delivery_shows_its_producer_number_and_attempt() {
    let rig = Rig::start().await;
    let producer = producer(&rig.sending).producer_id("till-1");
    let producer = producer.spawn().await.unwrap();
    let mut deliveries = rig.consumer().await.deliveries();
    for (seq_nr, receipt) in (1..).zip(send_all(&producer, 70..75).await) {
        let delivery = next(&mut deliveries).await;
        assert_eq!(delivery.producer_id(), "till-1");
        assert_eq!((delivery.seq_nr(), delivery.attempt()), (seq_nr, 1));
        assert_eq!(delivery.id(), receipt.id());
        let (number, confirmer) = delivery.into_parts();
        assert_eq!(number, 69 + seq_nr);
        std::thread::spawn(|| confirmer.confirm());
        soon(receipt).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_receipt_waits_for_the_confirmation_and_so_does_the_next_delivery() {
    let node = Node::in_process();
    let mut deliveries = consumer(&node).spawn().await.unwrap().deliveries();
    let mut receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..2).await;
    let held = next(&mut deliveries).await;
    assert!(stays_pending(&mut receipts[0]).await);
    assert!(stays_pending(deliveries.next()).await);
    held.confirm();
    expect(&mut deliveries, 1..2).await;
    all_confirmed(receipts).await;
}

#[tokio::test(start_paused = true)]
async fn only_the_first_message_goes_without_demand_and_a_cancelled_send_sends_nothing() {
    let node = Node::in_process();
    let producer = producer(&node).spawn().await.unwrap();
    send_all(&producer, 0..1).await;
    assert!(stays_pending(producer.send(99)).await);

    let consumer = consumer(&node).spawn().await.unwrap();
    expect(&mut consumer.deliveries(), 0..1).await;
    transfer(&producer, &consumer, 1..5).await;
}

#[tokio::test(start_paused = true)]
async fn the_window_is_bounded_in_bytes_too() {
    let node = Node::in_process();
    let consumer = ConsumerController::<Vec<u8>>::builder_with_codec(&node, FLOW, Raw);
    let _consumer = consumer.window_bytes(10_000).spawn().await.unwrap();
    let producer = ProducerController::builder_with_codec(&node, FLOW, Raw);
    let producer = producer.spawn().await.unwrap();
    while !stays_pending(producer.send(vec![0; 1000])).await {}
    assert_eq!(producer.status().unconfirmed, 10);
}

#[tokio::test(start_paused = true)]
async fn a_tasks_permit_reserves_demand_until_it_is_dropped() {
    let node = Node::in_process();
    let producer = producer(&node).spawn().await.unwrap();
    let permit = soon(producer.request_next()).await.unwrap();
    assert!(stays_pending(producer.request_next()).await);
    drop(permit);
    let permit = soon(producer.request_next()).await.unwrap();
    assert_eq!(permit.send(7).unwrap().id().seq_nr(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_consumer_serves_many_producers_each_in_its_own_order() {
    let rig = Rig::start().await;
    lose_at_random(&rig.proxy, 30);
    let consumer = consumer(&rig.receiving).window(50).spawn().await.unwrap();
    let sending = join_all((0..40).map(|_| async {
        all_confirmed(send_all(&rig.producer().await, 0..200).await).await;
    }));
    let receiving = async {
        let (mut deliveries, mut due) = (consumer.deliveries(), HashMap::new());
        for _ in 0..40 * 200 {
            let delivery = next(&mut deliveries).await;
            let due = due.entry(delivery.producer_id().to_owned()).or_insert(0);
            assert_eq!(*delivery, *due);
            *due += 1;
            delivery.confirm();
        }
        assert_eq!(due.len(), 40);
    };
    tokio::join!(sending, receiving);
}

#[tokio::test]
async fn borrowed_clients_carry_a_flow_and_stay_usable_after_it() {
    let server = Server::without_jetstream();
    let client = server.client().await;
    let node = Node::from_client(client.clone());
    let consumer = consumer(&node).spawn().await.unwrap();
    transfer(&producer(&node).spawn().await.unwrap(), &consumer, 0..1000).await;
    node.close().await;
    round_trip(&client).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_in_process_node_needs_no_server() {
    let node = Node::in_process();
    let consumer = consumer(&node).window(100).spawn().await.unwrap();
    transfer(
        &producer(&node).spawn().await.unwrap(),
        &consumer,
        0..20_000,
    )
    .await;
}

#[tokio::test]
async fn flows_meet_only_under_the_same_name_and_prefix() {
    let rig = Rig::start().await;
    let other = Node::builder().prefix("staging");
    let other = other.connect(&rig.proxy.url()).await.unwrap();
    let longer_name = ConsumerController::<u64>::builder(&rig.receiving, "orders.eu");
    let strangers = [consumer(&other).spawn().await, longer_name.spawn().await];
    let producer = rig.producer().await;
    let receipt = send(&producer, 0).await;
    for node in [&other, &rig.receiving, &rig.sending, &other, &rig.receiving] {
        round_trip(node.client().unwrap()).await;
    }
    let consumer = rig.consumer().await;
    expect(&mut consumer.deliveries(), 0..1).await;
    soon(receipt).await.unwrap();
    for stranger in strangers {
        assert!(stranger.unwrap().status().peers.is_empty());
    }
}

async fn run_at_pace(producer_is_slow: bool, consumer_is_slow: bool) {
    let dawdle = async |is_slow: bool| {
        if is_slow {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    let count = if producer_is_slow || consumer_is_slow {
        200
    } else {
        10_000
    };
    let rig = Rig::start().await;
    let consumer = consumer(&rig.receiving).window(16).spawn().await.unwrap();
    let producer = rig.producer().await;
    let sending = async {
        for number in 0..count {
            drop(send(&producer, number).await);
            assert!(producer.status().unconfirmed <= 16);
            dawdle(producer_is_slow).await;
        }
        soon(producer.shutdown(NEVER)).await.unwrap();
    };
    let receiving = async {
        let mut deliveries = consumer.deliveries();
        for number in 0..count {
            expect(&mut deliveries, number..number + 1).await;
            dawdle(consumer_is_slow).await;
        }
    };
    tokio::join!(sending, receiving);
}

async fn run_at_every_pace() {
    run_at_pace(false, true).await;
    run_at_pace(true, false).await;
    run_at_pace(false, false).await;
}

#[tokio::test]
async fn either_end_may_be_the_slow_one_on_one_thread() {
    run_at_every_pace().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn either_end_may_be_the_slow_one_on_many_threads() {
    run_at_every_pace().await;
}
