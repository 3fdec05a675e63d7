//! Subjects that the server refuses, and reply subjects that the service refuses.

use ackline::{
    BoxError, Node,
    Operation::{Publish, Subscribe},
    service::{CallError, Caller, ErrorKind, Service, SetupError, SubscriptionError},
};
use async_nats::ConnectOptions;
use futures_util::{FutureExt, StreamExt};

use crate::{
    fixture::Fixture,
    limited::{Limited, assert_names, needs_of_a_request},
    probe::{Gate, Heard},
    support::{round_trip, soon},
};

async fn echo(node: &Node) -> Result<(Service, Heard<SubscriptionError>), SetupError> {
    let errors = Heard::new();
    let service = Service::builder(node, "calc", "1.0.0").on_error(errors.callback());
    let service = service.spawn().await?;
    let endpoint = service.endpoint::<u32, u32>("echo", "echo").await?;
    endpoint.start_fn(|request| async { Ok::<_, BoxError>(request.into_payload()) });
    Ok((service, errors))
}

#[tokio::test]
async fn a_denied_subject_fails_the_service_or_the_endpoint() {
    for subject in ["$SRV.PING", "$SRV.STATS.calc.>", "echo"] {
        let nats = Limited::denying(Subscribe, subject).await;
        let Err(SetupError::Denied(denied)) = echo(&nats.node).await else {
            panic!("{subject}");
        };
        assert_names(&denied, Subscribe, subject);
    }
}

#[tokio::test]
async fn a_denied_reply_is_reported_by_its_own_service() {
    let nats = Limited::denying(Publish, "_INBOX.>").await;
    let (other_errors, (_service, errors)) = (Heard::new(), echo(&nats.node).await.unwrap());
    let other = Service::builder(&nats.node, "other", "1.0.0").on_error(other_errors.callback());
    let other = other.spawn().await.unwrap();
    other.endpoint::<u32, u32>("other", "other").await.unwrap();

    let peer = nats.server.client().await;
    peer.publish_with_reply("echo", "_INBOX.a", "1".into())
        .await
        .unwrap();
    let ErrorKind::Reply(error) = errors.next().await.into_kind() else {
        panic!("another error");
    };
    assert_names(error.downcast_ref().unwrap(), Publish, "_INBOX.a");
    assert!(other_errors.take().is_empty());
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn a_permission_that_is_taken_away_stops_the_service() {
    let nats = Limited::denying(Subscribe, "other").await;
    let (service, errors) = echo(&nats.node).await.unwrap();
    nats.deny_instead(Subscribe, "echo");
    let Err(ackline::service::StopError::Denied(denied)) = soon(service.stopped()).await else {
        panic!("another ending");
    };
    assert_names(&denied, Subscribe, "echo");
    assert!(matches!(errors.next().await.kind(), ErrorKind::Denied(_)));
}

#[tokio::test]
async fn a_denied_call_says_so_every_time() {
    for (operation, subject) in needs_of_a_request("echo") {
        let nats = Limited::denying(operation, subject).await;
        let _service = echo(&nats.server.node().await).await.unwrap();
        let caller = Caller::<u32, u32>::new(&nats.node, "echo").unwrap();
        let caller = caller.with_timeout(std::time::Duration::MAX);
        for _ in 0..2 {
            let Err(CallError::Denied(denied)) = soon(caller.call(&1)).await else {
                panic!("{subject}");
            };
            assert_names(&denied, operation, subject);
        }
    }
}

#[tokio::test]
async fn a_request_whose_reply_subject_is_no_inbox_is_neither_handled_nor_answered() {
    let nats = Fixture::with(ConnectOptions::new(), |s| s.peer_inbox_prefix("front")).await;
    let gate = Gate::opened();
    nats.echo("echo", &gate).await;
    let mut elsewhere = nats.peer.subscribe("orders").await.unwrap();
    let long = format!("_INBOX.{}", "x".repeat(3000));
    for (reply, payload) in [
        ("orders", "1"),
        ("orders", "junk"),
        ("frontier.a", "1"),
        (&long, "1"),
    ] {
        let sent = nats
            .peer
            .publish_with_reply("echo", reply.to_owned(), payload.into());
        sent.await.unwrap();
        let kind = nats.errors.next().await.into_kind();
        assert!(
            matches!(kind, ErrorKind::NotAnInbox { reply_subject, .. } if reply_subject == reply)
        );
    }

    let front = ConnectOptions::new().custom_inbox_prefix("front");
    let front = front.connect(nats.server.url()).await.unwrap();
    assert_eq!(
        front.request("echo", "2".into()).await.unwrap().payload,
        "2"
    );
    round_trip(&nats.peer).await;
    assert!(elsewhere.next().now_or_never().is_none());
    assert_eq!(gate.started(), [2]);
}
