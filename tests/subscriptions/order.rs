use ackline::{BoxError, subscription::Subscription};
use async_nats::HeaderMap;

use crate::{
    fixture::{Fixture, SUBJECT, numbers, publish},
    probe::{Gate, Heard},
    support::soon,
};

#[tokio::test(flavor = "multi_thread")]
async fn the_next_message_waits_for_the_handler() {
    let (nats, gate) = (Fixture::new().await, Gate::shut());
    let subscription = nats.handled().spawn().await.unwrap();
    subscription.start_fn(gate.handler());

    for count in 1..=3 {
        nats.publish(count * 10 - 10..count * 10).await;
        gate.has_started(count as usize).await;
        assert_eq!(gate.started(), numbers(0..count));
        gate.let_one_through();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_publishers_order_is_kept() {
    let (nats, gate) = (Fixture::new().await, Gate::opened());
    let subscription = nats.handled().spawn().await.unwrap();
    subscription.start_fn(gate.handler());

    let other = nats.server.client().await;
    tokio::join!(
        publish(&nats.peer, SUBJECT, 0..5_000),
        publish(&other, SUBJECT, 5_000..10_000)
    );
    soon(subscription.drain()).await.unwrap();

    let (low, high): (Vec<_>, Vec<_>) = gate.finished().into_iter().partition(|&n| n < 5_000);
    assert_eq!((low, high), (numbers(0..5_000), numbers(5_000..10_000)));
}

#[tokio::test]
async fn a_wildcard_shows_the_subject_the_reply_and_the_headers() {
    let (nats, heard) = (Fixture::new().await, Heard::new());
    let subscription = Subscription::<u32>::builder(&nats.node, "rooms.*.heat");
    let hear = heard.callback();
    subscription
        .spawn()
        .await
        .unwrap()
        .start_fn(move |message| {
            hear(message);
            async { Ok::<_, BoxError>(()) }
        });

    publish(&nats.peer, "rooms.hall.light", 0..1).await;
    let mut headers = HeaderMap::new();
    headers.insert("Unit", "C");
    let peer = &nats.peer;
    let sent = peer.publish_with_reply_and_headers("rooms.hall.heat", "back", headers, "21".into());
    sent.await.unwrap();

    let message = heard.next().await;
    assert_eq!(message.subject(), "rooms.hall.heat");
    assert_eq!(message.reply_subject(), Some("back"));
    let unit = message.headers().get("Unit");
    assert_eq!((unit, *message.payload()), (Some("C"), 21));
}

#[tokio::test]
async fn the_widest_wildcard_sees_nothing_of_our_own() {
    let (nats, gate, errors) = (Fixture::new().await, Gate::opened(), Heard::new());
    let all = Subscription::<u32>::builder(&nats.node, ">").on_error(errors.callback());
    let all = all.spawn().await.unwrap();
    all.start_fn(gate.handler());

    nats.peer.publish(SUBJECT, "7".into()).await.unwrap();
    gate.has_finished(1).await;
    soon(all.drain()).await.unwrap();
    assert_eq!((gate.finished(), errors.take().len()), (vec![7], 0));
}

#[tokio::test]
async fn a_queue_group_shares_the_messages() {
    let nats = Fixture::new().await;
    let mut members = Vec::new();
    for _ in 0..2 {
        let member = nats.handled().queue_group("team").spawn().await.unwrap();
        let gate = Gate::opened();
        member.start_fn(gate.handler());
        members.push((member, gate));
    }

    nats.publish(0..200).await;
    let mut all = Vec::new();
    for (member, gate) in members {
        soon(member.drain()).await.unwrap();
        assert!(!gate.finished().is_empty() && gate.finished().is_sorted());
        all.extend(gate.finished());
    }
    all.sort();
    assert_eq!(all, numbers(0..200));
}

#[tokio::test]
async fn messages_wait_for_the_first_handler_and_a_later_one_takes_over() {
    let (nats, first, second) = (Fixture::new().await, Gate::shut(), Gate::opened());
    let subscription = nats.handled().spawn().await.unwrap();
    nats.publish(0..3).await;

    subscription.start_fn(first.handler());
    first.has_started(1).await;
    subscription.start_fn(second.handler());
    first.open();

    soon(subscription.drain()).await.unwrap();
    assert_eq!((first.finished(), second.finished()), (vec![0], vec![1, 2]));
}

#[tokio::test]
async fn delivery_resumes_after_a_server_restart() {
    let (mut nats, gate) = (Fixture::new().await, Gate::opened());
    let subscription = nats.handled().max_pending(8).on_error(drop);
    subscription.spawn().await.unwrap().start_fn(gate.handler());

    nats.server.restart();
    soon(async {
        while gate.finished().is_empty() {
            nats.has_subscriber().await;
        }
    })
    .await;
}
