//! Either side names a subject that the server refuses it.

use ackline::{
    Operation::{Publish, Subscribe},
    ibus::{RequestError, SendError, SetupError, StreamError},
};

use crate::{
    harness::*,
    limited::{Limited, assert_names, needs_of_a_request},
    support::soon,
};

#[tokio::test]
async fn a_denied_request_fails() {
    for (operation, subject) in needs_of_a_request("parts0") {
        let nats = Limited::denying(operation, subject).await;
        let _desk = Desk::open(service(&nats.server.node().await)).await;
        let requester = requester(&nats.node).build().unwrap();
        let Err(RequestError::Denied(denied)) = soon(requester.request(&request())).await else {
            panic!("{subject}");
        };
        assert_names(&denied, operation, subject);
    }
}

#[tokio::test]
async fn a_denied_go_on_ends_the_stream() {
    let nats = Limited::denying(Publish, "_INBOX.>").await;
    let (peer, mut sections) = Peer::streaming(&nats.server, requester(&nats.node)).await;
    peer.send(FIRST_NUMBER).await;
    let (_, Err(StreamError::Denied(denied))) = numbers(&mut sections).await else {
        panic!("another ending");
    };
    assert_names(&denied, Publish, "_INBOX.control");
}

#[tokio::test]
async fn a_denied_partition_fails_the_start() {
    let nats = Limited::denying(Subscribe, "parts0").await;
    let started = service(&nats.node).spawn(|_, _| async { Ok(()) });
    let Err(SetupError::Denied(denied)) = started.await else {
        panic!("another start");
    };
    assert_names(&denied, Subscribe, "parts0");
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn a_permission_that_is_taken_away_stops_the_service() {
    let nats = Limited::denying(Subscribe, "other").await;
    let desk = Desk::open(service(&nats.node)).await;
    nats.deny_instead(Subscribe, "parts0");
    let Err(ackline::ibus::StopError::Denied(denied)) = soon(desk.service.stopped()).await else {
        panic!("another ending");
    };
    assert_names(&denied, Subscribe, "parts0");
}

#[tokio::test]
async fn a_handler_that_is_denied_either_inbox_cannot_send() {
    for operation in [Publish, Subscribe] {
        let nats = Limited::denying(operation, "_INBOX.>").await;
        let mut desk = Desk::open(service(&nats.node)).await;
        let _peer = Peer::asking(&nats.server).await;
        let mut writer = desk.next().await.1.stream();
        let Err(SendError::Denied(denied)) = soon(writer.object("n", &[], &0)).await else {
            panic!("{operation}");
        };
        assert_names(&denied, operation, "_INBOX.>");
    }
}
