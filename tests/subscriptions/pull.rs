use std::{sync::Arc, time::Duration};

use ackline::subscription::{ErrorKind, OverflowPolicy, SetupError, TakeError};
use async_nats::{ConnectOptions, Event};
use futures_util::StreamExt;
use tokio::task::spawn_blocking;

use crate::{
    fixture::{Fixture, SUBJECT, numbers, read_to_end},
    probe::Heard,
    support::{soon, until},
};

#[tokio::test]
async fn a_plain_thread_takes_messages_with_a_timeout() {
    let nats = Fixture::new().await;
    let pulled = Arc::new(nats.pulled().spawn().await.unwrap());
    for timeout in [Duration::ZERO, Duration::from_millis(20)] {
        let began = std::time::Instant::now();
        let taken = pulled.take_message(timeout);
        assert!(matches!(taken, Err(TakeError::TimedOut)) && began.elapsed() >= timeout);
    }

    let reader = std::thread::spawn(move || {
        let take = |_| pulled.take_message(Duration::MAX).unwrap().into_payload();
        (0..100).map(take).collect::<Vec<_>>()
    });
    nats.publish(0..100).await;
    let read = soon(spawn_blocking(|| reader.join().unwrap())).await;
    assert_eq!(read.unwrap(), numbers(0..100));
}

#[tokio::test]
async fn it_reads_as_a_stream_and_past_a_bad_payload() {
    let nats = Fixture::new().await;
    let pulled = nats.pulled().unsubscribe_after(4).spawn().await.unwrap();
    for _ in 0..2 {
        nats.peer.publish(SUBJECT, "junk".into()).await.unwrap();
    }
    nats.publish(0..2).await;
    until(|| pulled.pending() == 4).await;

    let taken = pulled.take_message(Duration::ZERO);
    assert!(matches!(taken, Err(TakeError::Undecodable(_))));
    let mut stream = pulled.into_stream();
    let read = (&mut stream).map(|message| Some(message.ok()?.into_payload()));
    assert_eq!(
        soon(read.collect::<Vec<_>>()).await,
        [None, Some(0), Some(1)]
    );
    assert!(stream.next().await.is_none());
}

#[tokio::test]
async fn by_default_it_holds_1024_evicts_nothing_and_reports_the_rest() {
    let (nats, errors) = (Fixture::new().await, Heard::new());
    let pulled = nats.pulled().on_error(errors.callback());
    let pulled = pulled.spawn().await.unwrap();
    nats.publish(0..1100).await;
    until(|| pulled.dropped() == 76).await;

    pulled.drain();
    assert_eq!(read_to_end(&pulled).await, numbers(0..1024));
    assert_eq!(pulled.evicted(), 0);
    let reported = errors.take().into_iter().map(|e| match e.into_kind() {
        ErrorKind::SlowConsumer { dropped, .. } => dropped,
        other => panic!("{other}"),
    });
    assert_eq!(reported.sum::<u64>(), 76);
    assert_eq!(nats.events.take(), [Event::Connected]);
}

#[tokio::test]
async fn a_starved_sampler_gets_the_most_recent_then_the_end() {
    let (nats, errors) = (Fixture::new().await, Heard::new());
    let pulled = nats.pulled().overflow(OverflowPolicy::EvictOldest);
    let pulled = pulled.capacity(4).unsubscribe_after(10);
    let pulled = pulled.on_error(errors.callback()).spawn().await.unwrap();
    nats.publish(0..20).await;
    until(|| pulled.evicted() == 6).await;

    assert_eq!(read_to_end(&pulled).await, numbers(6..10));
    assert_eq!((pulled.evicted(), pulled.dropped()), (6, 0));
    assert!(errors.take().is_empty());
}

#[tokio::test]
async fn a_sampler_armed_late_gets_at_most_n() {
    let nats = Fixture::new().await;
    let pulled = nats.pulled().overflow(OverflowPolicy::EvictOldest);
    let pulled = pulled.capacity(8).spawn().await.unwrap();
    nats.publish(0..20).await;
    until(|| pulled.evicted() == 12).await;

    pulled.unsubscribe_after(3);
    assert_eq!(read_to_end(&pulled).await, numbers(17..20));
    assert_eq!(pulled.evicted(), 17);
}

#[tokio::test]
async fn a_capacity_above_the_connections_limit_is_honoured() {
    let nats = Fixture::with_options(ConnectOptions::new().subscription_capacity(4)).await;
    let pulled = nats.pulled().capacity(3000).unsubscribe_after(3000);
    let pulled = pulled.spawn().await.unwrap();
    nats.publish(0..3000).await;
    assert_eq!(read_to_end(&pulled).await, numbers(0..3000));
}

#[tokio::test]
async fn a_borrowed_client_refuses_a_capacity_above_its_limit() {
    let nats = Fixture::borrowed(4).await;
    let refused = nats.pulled().capacity(5).spawn().await;
    assert!(matches!(refused, Err(SetupError::BorrowedClient { .. })));
    nats.pulled().capacity(4).spawn().await.unwrap();
}

#[tokio::test]
async fn members_of_a_queue_group_leave_the_rest_to_the_others() {
    let nats = Fixture::new().await;
    let member = || nats.pulled().queue_group("team");
    let few = member().unsubscribe_after(3).spawn().await.unwrap();
    let rest = member().spawn().await.unwrap();
    nats.publish(0..200).await;
    rest.drain();

    // Nothing is lost, so it was the server that stopped at three.
    let mut all = read_to_end(&few).await;
    assert_eq!(all.len(), 3);
    all.extend(read_to_end(&rest).await);
    all.sort();
    assert_eq!(all, numbers(0..200));
}
