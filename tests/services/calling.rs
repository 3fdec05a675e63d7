use std::time::Duration;

use ackline::{
    BoxError, Headers,
    codec::Raw,
    service::{CallError, Caller, ServiceError},
};
use async_nats::service::ServiceExt;
use futures_util::{FutureExt, StreamExt, future::join_all};

use crate::{
    fixture::Fixture,
    probe::Gate,
    support::{round_trip, soon},
};

const BRIEF: Duration = Duration::from_millis(50);

#[tokio::test]
async fn a_service_error_a_timeout_and_no_responders_are_told_apart() {
    let nats = Fixture::new().await;
    nats.echo("stuck", &Gate::shut()).await;
    let failing = nats.endpoint("failing").await;
    failing.start_fn(|_| async { Err(ServiceError::new(503, "busy")) });

    let failed = nats.caller("failing").call(&0).await;
    assert!(matches!(failed, Err(CallError::Service(e)) if e == ServiceError::new(503, "busy")));
    let late = nats.caller("stuck").with_timeout(BRIEF).call(&0).await;
    assert!(matches!(late, Err(CallError::TimedOut)));
    let unheard = nats.caller("nobody").call(&0).await;
    assert!(matches!(unheard, Err(CallError::NoResponders { .. })));
}

#[tokio::test]
async fn it_calls_a_service_written_with_another_client() {
    let nats = Fixture::new().await;
    let service = nats.peer.service_builder().start("theirs", "1.0.0").await;
    let service = service.unwrap();
    let mut requests = service.endpoint("theirs").await.unwrap();
    round_trip(&nats.peer).await;
    tokio::spawn(async move {
        let (status, code) = ("teapot".to_owned(), 418);
        let error = async_nats::service::error::Error { status, code };
        for reply in [Ok("1".into()), Ok("junk".into()), Err(error)] {
            requests.next().await.unwrap().respond(reply).await.unwrap();
        }
    });

    let caller = nats.caller("theirs");
    assert_eq!(caller.call(&0).await.unwrap(), 1);
    assert!(matches!(
        caller.call(&0).await,
        Err(CallError::Undecodable(_))
    ));
    let failed = caller.call(&0).await;
    assert!(matches!(failed, Err(CallError::Service(e)) if e == ServiceError::new(418, "teapot")));
}

#[tokio::test]
async fn overlapping_calls_each_get_their_own_reply_and_carry_headers() {
    let nats = Fixture::new().await;
    nats.endpoint("add").await.start_fn(|request| async move {
        let addend = request.headers().get("Addend").unwrap();
        Ok::<_, BoxError>(request.payload() + addend.parse::<u32>()?)
    });
    let (caller, headers) = (nats.caller("add"), Headers::from_iter([("Addend", "100")]));

    let call = async |n| caller.call_with_headers(&n, &headers).await.unwrap();
    let sums = join_all((0..50).map(call)).await;
    assert_eq!(sums, (100..150).collect::<Vec<_>>());
}

#[tokio::test]
async fn the_timeout_holds_with_no_server_and_a_full_client() {
    let mut nats = Fixture::new().await;
    nats.server.kill();
    while nats.events.next().await != async_nats::Event::Disconnected {}
    let client = nats.node.client().unwrap();
    let publish = || tokio::task::coop::unconstrained(client.publish("x", "".into()));
    while publish().now_or_never().is_some() {}

    let late = soon(nats.caller("any").with_timeout(BRIEF).call(&0)).await;
    assert!(matches!(late, Err(CallError::TimedOut)));
}

#[tokio::test]
async fn what_cannot_be_sent_is_refused() {
    let nats = Fixture::new().await;
    for subject in ["", "a.*", ">", "a b"] {
        assert!(Caller::<u32, u32>::new(&nats.node, subject).is_err());
    }
    let caller = Caller::<Vec<u8>, String>::with_codec(&nats.node, "any", Raw).unwrap();
    let refused = caller.call(&vec![0; 2 << 20]).await;
    assert!(matches!(refused, Err(CallError::TooLarge { size, .. }) if size == 2 << 20));
    for header in [("a: b", "c"), ("a", "b\r\nc: d"), ("", "a")] {
        let refused = caller
            .call_with_headers(&vec![], &Headers::from_iter([header]))
            .await;
        assert!(
            matches!(refused, Err(CallError::InvalidHeader { .. })),
            "{header:?}"
        );
    }
}
