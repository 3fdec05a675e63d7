use ackline::subscription::{ErrorKind, SetupError, Subscription};
use async_nats::{ConnectOptions, Event};

use crate::{
    fixture::{Fixture, SUBJECT, numbers, publish},
    probe::{Gate, Heard},
    support::soon,
};

/// Leaves the handler stuck on message 0, with `rest` more sent after it.
async fn stall(nats: &Fixture, subscription: &Subscription<u32>, rest: u32) -> Gate {
    let gate = Gate::shut();
    subscription.start_fn(gate.handler());
    nats.publish(0..1).await;
    gate.has_started(1).await;
    nats.publish(1..1 + rest).await;
    gate
}

#[tokio::test]
async fn overflow_is_reported_while_the_handler_is_stuck_and_drops_the_newest() {
    let (nats, errors) = (Fixture::new().await, Heard::new());
    let subscription = nats.handled().max_pending(4).on_error(errors.callback());
    let subscription = subscription.spawn().await.unwrap();
    let gate = stall(&nats, &subscription, 10).await;

    let mut total = 0;
    while total < 6 {
        let error = errors.next().await;
        let ErrorKind::SlowConsumer { dropped, .. } = error.kind() else {
            panic!("{error}");
        };
        assert_eq!(error.subject(), SUBJECT);
        total += dropped;
    }

    gate.open();
    gate.has_finished(5).await;
    nats.publish(99..100).await;
    soon(subscription.drain()).await.unwrap();
    assert_eq!(gate.finished(), [0, 1, 2, 3, 4, 99]);
    assert_eq!((total, errors.take().len()), (6, 0));
    // Not even the extra connection's coming and going shows.
    assert_eq!(nats.events.take(), [Event::Connected]);
}

#[tokio::test]
async fn a_backlog_of_exactly_max_pending_is_no_overflow() {
    let (nats, errors) = (Fixture::new().await, Heard::new());
    let subscription = nats.handled().max_pending(4).on_error(errors.callback());
    let subscription = subscription.spawn().await.unwrap();
    let gate = stall(&nats, &subscription, 4).await;

    gate.open();
    soon(subscription.drain()).await.unwrap();
    assert_eq!((gate.finished(), errors.take().len()), (numbers(0..5), 0));
}

#[tokio::test]
async fn on_a_shared_connection_only_the_slow_subscription_hears() {
    let nats = Fixture::with_options(ConnectOptions::new().subscription_capacity(4)).await;
    let (slow_errors, other_errors, other_gate) = (Heard::new(), Heard::new(), Gate::opened());
    let other = Subscription::<u32>::builder(&nats.node, "other");
    let other = other
        .on_error(other_errors.callback())
        .spawn()
        .await
        .unwrap();
    other.start_fn(other_gate.handler());
    let slow = nats.handled().on_error(slow_errors.callback());
    let slow = slow.spawn().await.unwrap();

    stall(&nats, &slow, 50).await;
    let error = slow_errors.next().await;
    assert!(matches!(error.kind(), ErrorKind::SlowConsumer { .. }));

    publish(&nats.peer, "other", 0..3).await;
    soon(other.drain()).await.unwrap();
    assert_eq!(other_gate.finished(), numbers(0..3));
    assert!(other_errors.take().is_empty());
    assert_eq!(nats.events.take(), [Event::Connected]);
}

#[tokio::test]
async fn overflow_with_no_on_error_stays_out_of_the_connections_events() {
    let nats = Fixture::with_options(ConnectOptions::new().subscription_capacity(4)).await;
    let subscription = nats.handled().spawn().await.unwrap();
    stall(&nats, &subscription, 50).await;

    // Events come in order, so this one shows that those before it have been routed.
    nats.node.client().unwrap().force_reconnect().await.unwrap();
    assert_eq!(nats.events.next().await, Event::Connected);
    assert_eq!(nats.events.next().await, Event::Disconnected);
}

#[tokio::test]
async fn without_on_error_max_pending_drops_nothing() {
    let nats = Fixture::new().await;
    let subscription = nats.handled().max_pending(4).spawn().await.unwrap();
    let gate = stall(&nats, &subscription, 999).await;

    gate.open();
    soon(subscription.drain()).await.unwrap();
    assert_eq!(gate.finished(), numbers(0..1000));
}

#[tokio::test]
async fn a_borrowed_client_serves_all_but_a_limit_of_its_own() {
    let nats = Fixture::borrowed(100).await;
    let limited = nats.handled().max_pending(4).on_error(drop);
    let error = limited.spawn().await.unwrap_err();
    assert!(matches!(error, SetupError::BorrowedClient { .. }));
    assert!(
        error.to_string().starts_with("max_pending needs"),
        "{error}"
    );

    let subscription = nats.handled().on_error(drop).spawn().await.unwrap();
    let gate = stall(&nats, &subscription, 9).await;
    gate.open();
    soon(subscription.drain()).await.unwrap();
    assert_eq!(gate.finished(), numbers(0..10));
}
