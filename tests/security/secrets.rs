//! No credential reaches a log, an error or `Debug` output.

use std::fmt::Write;

use ackline::{ConnectError, Node, consumer::JetStreamDeadLetters, durable::JetStreamStore};
use async_nats::ConnectOptions;

use crate::{
    fixture::*,
    logs,
    support::{Server, until},
};

const SECRET: &str = "sesame";

/// Connects, works, reconnects and fails to connect. Returns all that a user could have seen.
async fn all_that_is_shown(server: &mut Server, options: ConnectOptions, url: &str) -> String {
    logs::capture(tracing::Level::TRACE);
    let heard = Heard::default();
    let builder = Node::builder().options(options);
    let builder = builder.on_connection_event(heard.sink());
    let node = builder.clone().connect(url).await.unwrap();
    let flow = Flow::start(&node, &node, "orders").await;
    flow.pass(0..2).await.unwrap();
    let store = JetStreamStore::builder(&node, "till").open().await;
    let letters = JetStreamDeadLetters::open(&node, "failed").await;
    let (client, producer, consumer) = (node.client(), &flow.producer, &flow.consumer);
    let mut shown =
        format!("{builder:?} {node:?} {client:?} {producer:?} {consumer:?} {store:?} {letters:?}");

    server.kill();
    until(|| heard.has("client error")).await;
    let error = builder.connect(url).await.unwrap_err();
    server.restart();
    flow.pass(2..4).await.unwrap();

    node.close().await;

    let log = logs::text();
    assert!(log.contains("attempting connection") && log.contains("operation: CONNECT"));
    write!(shown, "{error} {error:?} {:?} {log}", heard.with("")).unwrap();
    shown
}

#[track_caller]
fn assert_hidden(shown: &str, secret: &str) {
    let leak = shown.lines().find(|line| line.contains(secret));
    assert_eq!(leak, None);
}

#[tokio::test]
async fn a_password_stays_hidden_in_a_url_and_in_the_options() {
    let mut nats = Secured::start(&authorization(&[user("shop", "")]));
    let with_password = nats.url().replace("//", &format!("//shop:{PASSWORD}@"));
    for (options, url) in [(trusting(CA), with_password), (login("shop"), nats.url())] {
        let shown = all_that_is_shown(&mut nats.server, options, &url).await;
        assert_hidden(&shown, SECRET);
    }
}

#[tokio::test]
async fn a_token_stays_hidden() {
    let mut server = Server::with_config("authorization { token: \"sesame,/\", timeout: 60 }");
    let url = server.url().replace("//", "//sesame%2C%2F@");
    let shown = all_that_is_shown(&mut server, Node::default_options(), &url).await;
    assert_hidden(&shown, SECRET);
}

#[tokio::test]
async fn a_credentials_file_stays_hidden_even_when_it_is_damaged() {
    let file = include_str!("../cli/fixtures/user.creds");
    let mut server = Server::launch(false, include_str!("../cli/fixtures/operator.conf")).unwrap();
    let (options, url) = (
        |text| Node::default_options().credentials(text),
        server.url(),
    );
    let mut shown = all_that_is_shown(&mut server, options(file).unwrap(), &url).await;

    let line = |start| file.lines().find(|line| line.starts_with(start)).unwrap();
    let (jwt, seed) = (line("eyJ"), line("SU"));
    let damaged = file.replace(seed, &seed[..seed.len() - 1]);
    let error = options(&damaged).unwrap_err();
    write!(shown, "{error} {error:?}").unwrap();
    assert_hidden(&shown, &seed[..20]);
    assert_hidden(&shown, &jwt[jwt.len() - 20..]);
}

#[tokio::test]
async fn a_url_that_is_refused_is_not_quoted() {
    logs::capture(tracing::Level::TRACE);
    let server = Server::with_config("authorization { timeout: 60, user: shop, password: other }");
    let at = format!("127.0.0.1:{}", server.port());
    for (url, is_valid) in [
        (format!("nats://shop:sesame@{at}"), true),
        (format!("shop:se@sesame@{at}"), true),
        (format!("nats://:sesame@{at}"), true),
        (format!("nats://shop:sesame@{at}x"), false),
        (format!("sesame://shop@{at}"), false),
        // Secrets that start like an address, which a URL parser would take for the host.
        (format!("nats://{at}/sesame@{at}"), false),
        (format!("nats://{at}#sesame@{at}"), false),
        (format!("nats://{at}?sesame@{at}"), false),
        (format!("nats://{at},sesame@{at}"), false),
        (format!("nats://a:sesame@{at},nats://b:sesame@{at}"), false),
    ] {
        let error = Node::connect(&url).await.unwrap_err();
        let is_invalid = matches!(error, ConnectError::InvalidUrl { .. });
        assert_ne!(is_valid, is_invalid, "{url}: {error}");
        assert_hidden(&format!("{error} {error:?} {}", logs::text()), SECRET);
    }
}
