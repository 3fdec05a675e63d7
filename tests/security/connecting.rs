//! A connection that is refused says why, the first time and on a reconnect.

use std::fs;

use ackline::{ConnectError, Node};
use async_nats::ConnectOptions;

use crate::{
    fixture::*,
    logs,
    support::{Server, soon, until},
};

fn one_user() -> String {
    authorization(&[user("shop", "")])
}

async fn refusal(options: ConnectOptions, url: &str) -> ConnectError {
    let connecting = Node::builder().options(options).connect(url);
    soon(connecting).await.unwrap_err()
}

#[tokio::test]
async fn wrong_or_missing_credentials_are_named() {
    let nats = Secured::start(&one_user());
    let wrong = trusting(CA).user_and_password("shop".into(), "barley".into());
    for options in [wrong, login("stranger"), trusting(CA)] {
        let error = refusal(options, &nats.url()).await;
        assert!(
            matches!(error, ConnectError::Unauthorized { .. }),
            "{error:?}"
        );
        assert!(
            error
                .to_string()
                .contains("credentials are wrong or missing")
        );
    }
}

#[tokio::test]
async fn a_bad_certificate_or_none_is_named() {
    let (nats, plain) = (Secured::start(&one_user()), Server::without_jetstream());
    let other_name = login("shop").tls_server_name("nats.example.com");
    for (options, url, cause) in [
        (trusting(OTHER_CA), nats.url(), "invalid peer certificate"),
        (other_name, nats.url(), "nats.example.com"),
        (trusting("no-such-file"), nats.url(), "No such file"),
        (login("shop").require_tls(true), plain.url(), "not offer"),
    ] {
        let error = refusal(options, &url).await;
        assert!(matches!(error, ConnectError::Tls { .. }), "{error:?}");
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_server_that_is_down_is_told_from_one_that_refuses() {
    let mut server = Server::without_jetstream();
    server.kill();
    let error = refusal(Node::default_options(), &server.url()).await;
    assert!(
        matches!(error, ConnectError::Unreachable { .. }),
        "{error:?}"
    );
}

async fn listening(options: ConnectOptions, nats: &Secured) -> (Flow, Heard) {
    logs::capture(tracing::Level::WARN);
    let heard = Heard::default();
    let builder = Node::builder().on_connection_event(heard.sink());
    let node = builder.options(options).connect(&nats.url()).await.unwrap();
    let flow = Flow::start(&node, &node, "orders").await;
    flow.pass(0..3).await.unwrap();
    (flow, heard)
}

#[tokio::test]
async fn a_changed_password_is_logged_once_and_the_flow_outlasts_it() {
    let nats = Secured::start(&one_user());
    let (flow, heard) = listening(login("shop"), &nats).await;

    nats.reload(&one_user().replace(PASSWORD, "changed"));
    until(|| {
        heard
            .with("client error: nats: authorization violation")
            .len()
            >= 3
    })
    .await;
    let warning = "cannot reconnect to NATS, still trying error=authorization violation";
    assert_eq!(logs::warnings_with(warning), 1);

    nats.reload(&one_user());
    flow.pass(3..6).await.unwrap();
}

#[tokio::test]
async fn a_certificate_that_is_no_longer_trusted_is_named_and_the_flow_outlasts_it() {
    let mut nats = Secured::start(&one_user());
    let authority = tempfile::NamedTempFile::new().unwrap();
    fs::copy(CA, &authority).unwrap();
    let options = trusting(authority.path()).user_and_password("shop".into(), PASSWORD.into());
    let (flow, heard) = listening(options, &nats).await;

    fs::copy(OTHER_CA, &authority).unwrap();
    nats.server.restart();
    until(|| heard.has("invalid peer certificate")).await;
    assert_eq!(logs::warnings_with("invalid peer certificate"), 1);

    fs::copy(CA, &authority).unwrap();
    flow.pass(3..6).await.unwrap();
}
