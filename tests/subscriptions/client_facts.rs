//! What async-nats does, where the subscriptions rely on it or make up for it.

use async_nats::{ConnectOptions, Event, StatusCode};
use futures_util::{FutureExt, StreamExt};

use crate::{
    fixture::{Fixture, SUBJECT, publish},
    probe::Heard,
    support::{Proxy, Server, round_trip, soon},
};

#[tokio::test]
async fn overflow_drops_the_newest_names_the_subscription_and_is_not_counted() {
    let (server, events) = (Server::without_jetstream(), Heard::new());
    let hear = events.callback();
    let options = ConnectOptions::new().subscription_capacity(2);
    let options = options.event_callback(move |event| {
        hear(event);
        async {}
    });
    let client = options.connect(server.url()).await.unwrap();
    let mut subscriber = client.subscribe(SUBJECT).await.unwrap();
    subscriber.unsubscribe_after(3).await.unwrap();
    publish(&client, SUBJECT, 0..3).await;

    assert!(format!("{client:?}").contains("subscription_capacity: 2,"));
    assert!(format!("{subscriber:?}").contains("sid: 1,"));
    assert_eq!(events.next().await, Event::Connected);
    assert_eq!(events.next().await, Event::SlowConsumer(1));
    for kept in ["0", "1"] {
        assert_eq!(soon(subscriber.next()).await.unwrap().payload, kept);
    }
    round_trip(&client).await;
    assert!(
        subscriber.next().now_or_never().is_none(),
        "it has not ended"
    );
}

#[tokio::test]
async fn unsubscribing_keeps_the_backlog() {
    let nats = Fixture::new().await;
    let mut subscriber = nats.peer.subscribe(SUBJECT).await.unwrap();
    publish(&nats.peer, SUBJECT, 0..3).await;
    subscriber.unsubscribe().await.unwrap();
    assert_eq!(soon(subscriber.count()).await, 3);
}

#[tokio::test]
async fn its_drain_cuts_off_what_is_on_its_way() {
    let nats = Fixture::new().await;
    let proxy = Proxy::start(&nats.server).await;
    let options = ConnectOptions::new().ping_interval(std::time::Duration::from_millis(500));
    let client = options.connect(proxy.url()).await.unwrap();
    let mut subscriber = client.subscribe(SUBJECT).await.unwrap();
    round_trip(&client).await;

    proxy.pause(true);
    publish(&nats.peer, SUBJECT, 0..3).await;
    subscriber.drain().await.unwrap();
    assert_eq!(soon(subscriber.count()).await, 0);
}

#[tokio::test]
async fn a_huge_maximum_ends_a_subscription_on_the_server_and_not_in_the_client() {
    let nats = Fixture::new().await;
    let proxy = Proxy::start(&nats.server).await;
    let client = async_nats::connect(proxy.url()).await.unwrap();
    let mut subscriber = client.subscribe(SUBJECT).await.unwrap();
    round_trip(&client).await;

    proxy.pause(true);
    publish(&nats.peer, SUBJECT, 7..8).await;
    subscriber.unsubscribe_after(u64::MAX).await.unwrap();
    nats.has_no_subscriber().await;
    proxy.pause(false);
    assert_eq!(soon(subscriber.next()).await.unwrap().payload, "7");
}

#[tokio::test]
async fn with_no_echo_a_request_to_oneself_gets_no_responders() {
    let nats = Fixture::with_options(ConnectOptions::new().no_echo()).await;
    let client = nats.node.client().unwrap();
    let mut inbox = client.subscribe("me").await.unwrap();
    let sent = client.publish_with_reply("me", "me", "".into());
    sent.await.unwrap();
    let answer = soon(inbox.next()).await.unwrap();
    assert_eq!(answer.status, Some(StatusCode::NO_RESPONDERS));
}
