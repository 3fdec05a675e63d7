//! The actor API.

use std::{ops::Range, sync::Arc, time::Duration};

use ackline::{ConsumerController, Delivery, Node, ProducerController, RequestNext};
use parking_lot::Mutex;
use ractor::ActorRef;
use tokio::time::sleep;

use crate::{
    fixture::*,
    support::{soon, until},
};

/// Starts an actor that sends what is left of `numbers`, and then drops its permits.
async fn start_sender(
    producer: &ProducerController<u64>,
    numbers: &Arc<Mutex<Range<u64>>>,
) -> ActorRef<Job> {
    let (sender, numbers) = (actor().await, numbers.clone());
    let handle = job(move |permit: RequestNext<u64>| {
        let mut numbers = numbers.lock();
        if let Some(number) = numbers.next() {
            permit.send(number).unwrap();
        }
    });
    producer.start(sender.clone(), handle);
    sender
}

async fn start_receiver(consumer: &ConsumerController<u64>, got: &Log<u64>) -> ActorRef<Job> {
    let receiver = actor().await;
    consumer.start(receiver.clone(), confirm_into(got));
    receiver
}

#[tokio::test]
async fn two_actors_exchange_messages_once_and_in_order() {
    let (rig, got) = (Rig::start().await, Log::default());
    let (producer, consumer) = rig.flow().await;
    start_sender(&producer, &Arc::new(Mutex::new(0..20_000))).await;
    start_receiver(&consumer, &got).await;
    until(|| producer.status().confirmed == 20_000).await;
    assert!(got.take().into_iter().eq(0..20_000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn both_actors_are_replaced_in_mid_stream() {
    let (rig, got) = (Rig::start().await, Log::default());
    let consumer = consumer(&rig.receiving).window(64).spawn().await.unwrap();
    let (producer, numbers) = (rig.producer().await, Arc::new(Mutex::new(0..20_000)));
    for stage in 1..=10 {
        let sender = start_sender(&producer, &numbers).await;
        let receiver = start_receiver(&consumer, &got).await;
        got.reaches(stage * 2000).await;
        soon(sender.kill_and_wait(None)).await.unwrap();
        soon(receiver.stop_and_wait(None, None)).await.unwrap();
    }
    soon(producer.shutdown(NEVER)).await.unwrap();
    assert!(got.take().into_iter().eq(0..20_000));
}

#[tokio::test(start_paused = true)]
async fn an_actor_gets_one_permit_at_a_time_and_only_with_demand() {
    let (node, permits) = (Node::in_process(), Log::<RequestNext<u64>>::default());
    let consumer = consumer(&node).window(3).spawn().await.unwrap();
    let producer = producer(&node).spawn().await.unwrap();
    producer.start(actor().await, job(permits.sink()));
    for number in 0..3 {
        sleep(Duration::from_secs(10)).await;
        let [permit] = permits.take().try_into().unwrap();
        permit.send(number).unwrap();
    }
    sleep(Duration::from_secs(10)).await;
    assert_eq!(permits.len(), 0);
    expect(&mut consumer.deliveries(), 0..1).await;
    permits.reaches(1).await;
}

#[tokio::test(start_paused = true)]
async fn a_dropped_permit_is_offered_again_without_spinning() {
    let offers = Log::default();
    let record = offers.sink();
    let producer = producer(&Node::in_process()).spawn().await.unwrap();
    producer.start(actor().await, job(move |_: RequestNext<u64>| record(())));
    sleep(Duration::from_secs(1)).await;
    assert!((2..=101).contains(&offers.len()), "{}", offers.len());
}

#[tokio::test]
async fn a_permit_stays_good_when_the_consumer_is_replaced() {
    let (rig, permits) = (Rig::start().await, Log::<RequestNext<u64>>::default());
    let (producer, first) = rig.flow().await;
    transfer(&producer, &first, 0..5).await;
    producer.start(actor().await, job(permits.sink()));
    permits.reaches(1).await;
    soon(first.shutdown(NEVER)).await.unwrap();

    let receipt = permits.take().remove(0).send(5).unwrap();
    expect(&mut rig.consumer().await.deliveries(), 5..6).await;
    soon(receipt).await.unwrap();
}

#[tokio::test]
async fn messages_wait_for_the_successor_of_an_actor_that_ends_before_the_first() {
    let (rig, got) = (Rig::start().await, Log::default());
    let (producer, consumer) = rig.flow().await;
    let early = start_receiver(&consumer, &got).await;
    soon(early.stop_and_wait(None, None)).await.unwrap();
    let receipts = send_all(&producer, 0..10).await;
    rig.let_heartbeats_pass().await;
    assert_eq!((got.len(), consumer.status().retries), (0, 0));

    start_receiver(&consumer, &got).await;
    all_confirmed(receipts).await;
    assert!(got.take().into_iter().eq(0..10));
}

#[tokio::test]
async fn the_delivery_that_an_actor_panics_on_goes_to_its_successor_first() {
    let (rig, got) = (Rig::start().await, Log::default());
    let (producer, consumer) = rig.flow().await;
    let doomed = actor().await;
    consumer.start(doomed.clone(), job(|_: Delivery<u64>| panic!("on purpose")));
    let receipts = send_all(&producer, 0..10).await;
    soon(doomed.wait(None)).await.unwrap();

    start_receiver(&consumer, &got).await;
    all_confirmed(receipts).await;
    assert!(got.take().into_iter().eq(0..10));
}

#[tokio::test(start_paused = true)]
async fn an_actor_gets_one_delivery_at_a_time_and_ends_the_stream_that_it_replaces() {
    let (node, held) = (Node::in_process(), Log::<Delivery<u64>>::default());
    let consumer = consumer(&node).spawn().await.unwrap();
    let mut replaced = consumer.deliveries();
    consumer.start(actor().await, job(held.sink()));
    send_all(&producer(&node).spawn().await.unwrap(), 0..3).await;
    assert!(soon(replaced.next()).await.is_none());
    drop(replaced);
    for number in 0..3 {
        sleep(Duration::from_secs(10)).await;
        let [delivery] = held.take().try_into().unwrap();
        assert_eq!(*delivery, number);
        delivery.confirm();
    }
}
