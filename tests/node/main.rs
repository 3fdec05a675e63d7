//! Connecting, and the facts about async-nats that the node relies on.

#[path = "../support/mod.rs"]
mod support;

use ackline::Node;
use support::{Proxy, Server, round_trip, soon};

#[tokio::test]
async fn credentials_in_the_url_are_used_and_never_shown() {
    let server = Server::with_config("authorization { user: app, password: \"s3cr@t\" }");
    let url = |password| format!("nats://app:{password}@127.0.0.1:{}", server.port());

    let node = Node::connect(&url("s3cr%40t")).await.unwrap();
    assert!(!format!("{node:?}").contains("s3cr"));

    let error = Node::connect(&url("s3cr-wrong")).await.unwrap_err();
    let text = format!("{error} {error:?}");
    assert!(
        text.contains("AuthorizationViolation") && !text.contains("s3cr"),
        "{text}"
    );
}

#[tokio::test]
async fn the_application_hears_connection_events() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let (events, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let builder = Node::builder().on_connection_event(move |event| drop(events.send(event)));
    let node = builder.connect(&proxy.url()).await.unwrap();
    round_trip(node.client().unwrap()).await;

    proxy.cut();
    use async_nats::Event::{Connected, Disconnected};
    for expected in [Connected, Disconnected, Connected] {
        assert_eq!(soon(heard.recv()).await, Some(expected));
    }
}
