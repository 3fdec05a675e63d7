use std::{sync::Arc, time::Duration};

use ackline::subscription::{PullSubscription, TakeError};
use async_nats::ConnectOptions;
use futures_util::FutureExt;

use crate::{
    fixture::{Fixture, SUBJECT, numbers, read_to_end},
    support::{PATIENCE, soon, until},
};

async fn assert_stays_ended(pulled: &PullSubscription<u32>) {
    for _ in 0..3 {
        assert!(soon(pulled.next_message()).await.is_none());
        let taken = pulled.take_message(PATIENCE);
        assert!(matches!(taken, Err(TakeError::Ended)));
    }
}

#[tokio::test]
async fn a_capacity_of_n_gives_exactly_n_though_nothing_was_read() {
    let nats = Fixture::new().await;
    let pulled = nats.pulled().capacity(5).spawn().await.unwrap();
    pulled.unsubscribe_after(5);
    nats.publish(0..20).await;
    nats.has_no_subscriber().await;

    assert_eq!(read_to_end(&pulled).await, numbers(0..5));
    assert_stays_ended(&pulled).await;
}

#[tokio::test]
async fn arming_later_stops_the_server_too() {
    let nats = Fixture::new().await;
    let pulled = nats.pulled().spawn().await.unwrap();
    nats.publish(0..2).await;
    pulled.unsubscribe_after(5);
    // One turn for the subscription's task, and a round trip for its command.
    tokio::task::yield_now().await;
    nats.publish(0..0).await;

    let statistics = nats.node.client().unwrap().statistics();
    let received = || {
        statistics
            .in_messages
            .load(std::sync::atomic::Ordering::SeqCst)
    };
    let before = received();
    nats.publish(2..100).await;
    assert_eq!(received() - before, 3 + 1, "three numbers and one echo");
    assert_eq!(read_to_end(&pulled).await, numbers(0..5));
}

#[tokio::test]
async fn arming_when_n_has_already_arrived_ends_it() {
    let nats = Fixture::new().await;
    for max in [0, 1, 4, 10] {
        let pulled = nats.pulled().spawn().await.unwrap();
        nats.publish(0..10).await;
        until(|| pulled.pending() == 10).await;
        pulled.next_message().await.unwrap().unwrap();

        pulled.unsubscribe_after(max.into());
        assert_eq!(read_to_end(&pulled).await, numbers(1..max));
        assert_stays_ended(&pulled).await;
        nats.has_no_subscriber().await;
    }
}

#[tokio::test]
async fn a_maximum_can_be_lowered_but_not_raised() {
    let nats = Fixture::new().await;
    let pulled = nats.pulled().unsubscribe_after(9).spawn().await.unwrap();
    pulled.unsubscribe_after(3);
    pulled.unsubscribe_after(u64::MAX);
    nats.publish(0..10).await;
    assert_eq!(read_to_end(&pulled).await, numbers(0..3));
}

#[tokio::test]
async fn a_maximum_of_zero_or_one_too_large_for_the_server_works() {
    let nats = Fixture::new().await;
    let none = nats.pulled().unsubscribe_after(0).spawn().await.unwrap();
    let all = nats.pulled().unsubscribe_after(u64::MAX);
    let all = all.spawn().await.unwrap();
    nats.publish(0..3).await;
    all.drain();
    assert!(read_to_end(&none).await.is_empty());
    assert_eq!(read_to_end(&all).await, numbers(0..3));
}

#[tokio::test]
async fn it_ends_when_armed_on_a_full_buffer_that_has_overflowed() {
    let nats = Fixture::new().await;
    for max in [6, 10] {
        let pulled = nats.pulled().capacity(4).spawn().await.unwrap();
        nats.publish(0..8).await;
        until(|| pulled.dropped() == 4).await;

        pulled.unsubscribe_after(max);
        nats.publish(8..10).await;
        nats.has_no_subscriber().await;
        assert_eq!(read_to_end(&pulled).await, numbers(0..4));
        assert_stays_ended(&pulled).await;
    }
}

#[tokio::test]
async fn it_ends_though_the_client_itself_overflowed_and_lost_count() {
    let own = Fixture::with_options(ConnectOptions::new().subscription_capacity(2)).await;
    for nats in [own, Fixture::borrowed(2).await] {
        let pulled = nats.pulled().capacity(2).unsubscribe_after(5000);
        let pulled = pulled.spawn().await.unwrap();
        nats.publish(0..5000).await;

        let read = read_to_end(&pulled).await;
        assert!(read.is_sorted() && read.starts_with(&[0, 1]), "{read:?}");
    }
}

#[tokio::test]
async fn an_armed_subscription_that_has_not_overflowed_waits_for_all_n() {
    let nats = Fixture::new().await;
    let pulled = nats.pulled().unsubscribe_after(2).spawn().await.unwrap();
    nats.publish(0..1).await;
    soon(pulled.next_message()).await.unwrap().unwrap();

    let waited = tokio::time::timeout(Duration::from_millis(1500), pulled.next_message());
    assert!(waited.await.is_err());
    nats.publish(1..3).await;
    assert_eq!(read_to_end(&pulled).await, [1]);
}

#[tokio::test]
async fn the_widest_wildcard_counts_nothing_of_our_own() {
    let nats = Fixture::new().await;
    let pulled = PullSubscription::builder(&nats.node, ">").unsubscribe_after(1);
    let pulled = pulled.spawn().await.unwrap();
    nats.peer.publish(SUBJECT, "7".into()).await.unwrap();
    assert_eq!(read_to_end(&pulled).await, [7]);
}

#[tokio::test]
async fn every_way_to_end_wakes_waiting_readers_even_with_no_server() {
    let mut nats = Fixture::new().await;
    let endings: [fn(&PullSubscription<u32>); 3] = [
        PullSubscription::drain,
        PullSubscription::unsubscribe,
        |pulled| pulled.unsubscribe_after(0),
    ];
    let mut subscriptions = Vec::new();
    for _ in endings {
        subscriptions.push(Arc::new(nats.pulled().spawn().await.unwrap()));
    }
    nats.server.kill();

    for (end, pulled) in endings.into_iter().zip(subscriptions) {
        let reader = pulled.clone();
        let thread = tokio::task::spawn_blocking(move || reader.take_message(PATIENCE));
        let mut task = Box::pin(pulled.next_message());
        assert!((&mut task).now_or_never().is_none());

        end(&pulled);
        assert!(soon(task).await.is_none());
        assert!(matches!(thread.await.unwrap(), Err(TakeError::Ended)));
    }
}

#[tokio::test]
async fn unsubscribing_or_dropping_discards_a_full_buffer() {
    let nats = Fixture::new().await;
    let pulled = nats.pulled().capacity(2).spawn().await.unwrap();
    let dropped = nats.pulled().capacity(2).spawn().await.unwrap();
    nats.publish(0..5).await;

    drop(dropped);
    pulled.unsubscribe();
    pulled.unsubscribe();
    assert_stays_ended(&pulled).await;
    nats.has_no_subscriber().await;
}

#[test]
fn a_reader_is_not_left_waiting_by_a_runtime_that_ends() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let nats = runtime.block_on(Fixture::new());
    let pulled = runtime.block_on(nats.pulled().spawn()).unwrap();
    drop(runtime);
    let taken = pulled.take_message(PATIENCE);
    assert!(matches!(taken, Err(TakeError::Ended)));
}

#[tokio::test]
async fn closing_the_node_discards_the_backlog_unless_it_is_being_drained() {
    let nats = Fixture::new().await;
    let (open, drained) = (nats.pulled().spawn().await, nats.pulled().spawn().await);
    let (open, drained) = (open.unwrap(), drained.unwrap());
    let counted = nats.pulled().unsubscribe_after(3).spawn().await.unwrap();
    nats.publish(0..3).await;
    until(|| open.pending() + drained.pending() + counted.pending() == 9).await;
    drained.drain();
    nats.node.close().await;

    // It is too late for this.
    open.drain();
    for discarded in [open, counted] {
        assert_eq!(discarded.pending(), 0);
        assert_stays_ended(&discarded).await;
    }
    assert_eq!(read_to_end(&drained).await, numbers(0..3));
}
