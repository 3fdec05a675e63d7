//! There is no resend, so a stream that may have lost a packet must not end in success.

use std::sync::atomic::Ordering;

use ackline::{
    Node,
    ibus::{Response, SendError, StreamError},
};
use async_nats::ConnectOptions;
use futures_util::StreamExt;

use crate::{
    harness::*,
    support::{Fate, Proxy, round_trip, soon, until},
};

/// Cuts the link, and returns once the server has `node`'s subscriptions again.
async fn reconnect(proxy: &Proxy, node: &Node) {
    let client = node.client().unwrap();
    let connects = || client.statistics().connects.load(Ordering::Relaxed);
    let before = connects();
    proxy.cut();
    until(|| connects() > before).await;
    round_trip(client).await;
}

fn lose(proxy: &Proxy, lost: &'static [u8]) {
    proxy.set_rule(move |_, packet| match packet == lost {
        true => Fate::Drop,
        false => Fate::Pass,
    });
}

#[tokio::test]
async fn nothing_from_after_the_requesters_reconnect_is_delivered() {
    let (server, _) = start().await;
    let proxy = Proxy::start(&server).await;
    let borrowed = Node::from_client(async_nats::connect(proxy.url()).await.unwrap());
    let (mut peer, mut sections) = Peer::streaming(&server, requester(&borrowed)).await;
    lose(&proxy, b"\x051");
    peer.send(FIRST_NUMBER).await;
    peer.send(b"\x051").await;
    let mut array = next_array(&mut sections).await;

    reconnect(&proxy, &borrowed).await;
    peer.send(b"\x052").await;
    peer.send(b"\x01").await;
    peer.reach(&borrowed).await;
    assert_eq!(array.next().await.unwrap().unwrap().bytes(), "0");
    assert_eq!(array.next().await, Some(Err(StreamError::ConnectionLost)));
    assert_eq!(peer.next().await, GO_ON);
    assert_eq!(peer.next().await, NO_CONSUMER);
}

#[tokio::test]
async fn after_a_reconnect_a_response_is_whole_but_a_bare_close_may_not_be() {
    let (server, _) = start().await;
    let proxy = Proxy::start(&server).await;
    let node = proxy.node().await;
    let (responding, first) = Peer::asked(&server, requester(&node)).await;
    let (closing, second) = Peer::asked(&server, requester(&node)).await;
    reconnect(&proxy, &node).await;

    responding.send(b"\x00\x00\xc8\x00").await;
    let reply = soon(first).await.unwrap().unwrap();
    assert_eq!(response(reply), Response::new(200, "", ""));
    closing.send(b"\x01").await;
    let (_, outcome) = numbers(&mut sections(soon(second).await.unwrap().unwrap())).await;
    assert_eq!(outcome, Err(StreamError::ConnectionLost));
}

#[tokio::test]
async fn a_waiting_stream_ends_when_the_server_goes_away() {
    let (mut server, node) = start().await;
    let (_peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    server.kill();
    let (_, outcome) = numbers(&mut sections).await;
    assert_eq!(outcome, Err(StreamError::ConnectionLost));
}

#[tokio::test]
async fn the_handlers_reconnect_with_an_element_unanswered_closes_with_an_error() {
    for window in [1, 64] {
        let (server, _) = start().await;
        let proxy = Proxy::start(&server).await;
        let node = proxy.node().await;
        let handler = Desk::open(service(&node).window(window)).await.count_to(1);
        let mut peer = Peer::asking(&server).await;
        peer.learn_control_inbox().await;
        peer.next().await;

        proxy.cut();
        let sent = soon(handler).await.unwrap();
        assert!(matches!(sent, Err(SendError::ConnectionLost)), "{sent:?}");
        let close = peer.next().await;
        assert!(
            close.starts_with(b"\x01the handler's connection"),
            "{close:?}"
        );
    }
}

#[tokio::test]
async fn a_handler_with_credit_left_sends_nothing_past_a_possible_gap() {
    let (server, _) = start().await;
    let proxy = Proxy::start(&server).await;
    let node = proxy.node().await;
    let mut desk = Desk::open(service(&node).window(64)).await;
    let _peer = Peer::asking(&server).await;
    let mut writer = desk.next().await.1.stream();
    writer.object("n", &[], &0).await.unwrap();

    reconnect(&proxy, &node).await;
    let sent = writer.object("n", &[], &1).await;
    assert!(matches!(sent, Err(SendError::ConnectionLost)), "{sent:?}");
}

#[tokio::test]
async fn the_handlers_reconnect_with_everything_answered_costs_nothing() {
    let (server, direct) = start().await;
    let proxy = Proxy::start(&server).await;
    let node = proxy.node().await;
    let mut desk = Desk::open(service(&node)).await;
    let handling = async {
        let mut writer = desk.next().await.1.stream();
        let mut array = writer.array("n", &[]).unwrap();
        array.send(&0).await.unwrap();
        reconnect(&proxy, &node).await;
        array.send(&1).await.unwrap();
        writer.finish().await.unwrap();
    };
    let reading = async { numbers(&mut sections(ask(&direct).await)).await };
    let ((), received) = tokio::join!(soon(handling), reading);
    assert_eq!(received, (vec![0, 1], Ok(())));
}

#[tokio::test]
async fn an_element_lost_without_a_reconnect_still_spoils_the_close() {
    let (server, node) = start().await;
    let proxy = Proxy::start(&server).await;
    lose(&proxy, b"\x051");
    let settings = service(&node).window(64).base_allowance(BRIEF);
    let handler = Desk::open(settings).await.count_to(3);

    let (received, outcome) = numbers(&mut sections(ask(&proxy.node().await).await)).await;
    assert_eq!(received, [0, 2]);
    assert!(matches!(outcome, Err(StreamError::Handler(_))));
    assert!(matches!(handler.await.unwrap(), Err(SendError::TimedOut)));
}

#[tokio::test]
async fn a_handler_that_overruns_the_subscription_ends_the_stream() {
    let (server, _) = start().await;
    let options = ConnectOptions::new().subscription_capacity(4);
    let node = Node::builder().options(options);
    let node = node.connect(&server.url()).await.unwrap();
    let (mut peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    peer.send(FIRST_NUMBER).await;
    for _ in 0..20 {
        peer.send(b"\x051").await;
    }
    peer.reach(&node).await;
    assert_eq!(numbers(&mut sections).await.1, Err(StreamError::Overflow));
    let mut answer = peer.next().await;
    while answer == GO_ON {
        answer = peer.next().await;
    }
    assert_eq!(answer, SLOW_CONSUMER);
}
