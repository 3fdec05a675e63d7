//! Partitions, queue groups, the limit on running requests, and stopping.

use std::time::Duration;

use ackline::{
    Node,
    ibus::{
        Method, ReplyError, Request, RequestError, Response, SendError, Service, StopError,
        StreamError,
    },
};
use futures_util::{FutureExt, StreamExt};
use tokio::time::Instant;

use crate::{
    harness::*,
    support::{Proxy, Server, round_trip, soon},
};

const OK: &[u8] = b"\x00\x00\xc8\x00";
const STOPPED: &[u8] = b"\x00\x0atext/plain\xf7\x01the service has stopped";

fn ok() -> Response {
    Response::new(200, "", "")
}

#[tokio::test]
async fn a_service_has_just_the_partitions_that_it_chose() {
    let (server, node) = start().await;
    let requester = requester(&server.node().await).build().unwrap();
    let serving =
        Service::builder(&node, "parts.", 9..=11).spawn(|request, responder| async move {
            let response = Response::from_json(200, &request.partition())?;
            Ok(responder.respond(response).await?)
        });
    let _service = serving.await.unwrap();
    for partition in [11, 10, 9, 8, 12] {
        let request = Request::new(Method::Get, "parts.", partition, "");
        match soon(requester.request(&request)).await {
            Ok(reply) if matches!(partition, 9..=11) => {
                assert_eq!(response(reply).json::<u32>().unwrap(), partition);
            }
            Err(RequestError::NoResponders { subject, .. }) if matches!(partition, 8 | 12) => {
                assert_eq!(subject, format!("parts.{partition}"));
            }
            other => panic!("{partition}: {other:?}"),
        }
    }
}

#[tokio::test]
async fn a_partition_is_shared_in_a_queue_group_named_like_its_subject() {
    let (server, node) = start().await;
    let client = server.client().await;
    let other_member = client.queue_subscribe("parts0", "parts0".into());
    let mut other_member = other_member.await.unwrap();
    let mut desk = Desk::open(service(&node)).await;
    for wsid in 0..100 {
        let json = format!(r#"{{"WSID":{wsid}}}"#).into();
        let publishing = client.publish_with_reply("parts0", "_INBOX.a", json);
        publishing.await.unwrap();
    }
    round_trip(&client).await;

    let mut theirs = Vec::new();
    while let Some(Some(request)) = other_member.next().now_or_never() {
        theirs.push(request.payload);
    }
    assert!((1..100).contains(&theirs.len()), "{}", theirs.len());
    for wsid in 0..100 {
        if !theirs.contains(&format!(r#"{{"WSID":{wsid}}}"#).into()) {
            assert_eq!(desk.next().await.0.wsid(), wsid);
        }
    }
}

#[tokio::test]
async fn requests_over_the_limit_wait_for_a_reply_to_end() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node).max_concurrent_requests(1)).await;
    let _first = Peer::asking(&server).await;
    let (_, responder) = desk.next().await;
    let mut second = Peer::asking(&server).await;
    second.hears_nothing_from(&node).await;
    assert!(desk.is_idle());

    responder.respond(ok()).await.unwrap();
    desk.next().await.1.respond(ok()).await.unwrap();
    assert_eq!(second.next().await, OK);
}

#[tokio::test]
async fn a_stop_lets_running_requests_finish_and_refuses_the_rest() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node).max_concurrent_requests(1)).await;
    let mut running = Peer::asking(&server).await;
    let (_, responder) = desk.next().await;
    let mut waiting = Peer::asking(&server).await;
    waiting.reach(&node).await;

    let running_service = desk.service.clone();
    let stopping = tokio::spawn(async move { running_service.shutdown(NEVER).await });
    assert_eq!(waiting.next().await, STOPPED);
    let late = requester(&node).build().unwrap().request(&request()).await;
    assert!(matches!(late, Err(RequestError::NoResponders { .. })));
    assert!(!stopping.is_finished());

    responder.respond(ok()).await.unwrap();
    assert_eq!(running.next().await, OK);
    soon(stopping).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_stop_ends_stuck_handlers_within_ten_seconds() {
    let (server, _) = start().await;
    // No ping may fall due while the clock runs ahead of the socket.
    let node = Node::builder().ping_interval(Duration::from_secs(3600));
    let node = node.connect(&server.url()).await.unwrap();
    let (sender, mut responders) = tokio::sync::mpsc::unbounded_channel();
    let serving = service(&node).spawn(move |_, responder| {
        sender.send(responder).unwrap();
        std::future::pending()
    });
    let service = serving.await.unwrap();
    let mut unanswered = Peer::asking(&server).await;
    let responder = soon(responders.recv()).await.unwrap();
    let mut streamed = Peer::asking(&server).await;
    let sending = tokio::spawn(send_one(soon(responders.recv()).await.unwrap()));
    streamed.learn_control_inbox().await;
    streamed.next().await;

    tokio::time::pause();
    let started = Instant::now();
    service.stop();
    assert!(matches!(service.stopped().await, Err(StopError::TimedOut)));
    let took = started.elapsed();
    tokio::time::resume();
    assert!((9..10).contains(&took.as_secs()), "{took:?}");

    assert_eq!(unanswered.next().await, STOPPED);
    assert!(streamed.next().await.starts_with(b"\x01the service has"));
    assert!(matches!(soon(sending).await, Ok(Err(SendError::Stopped))));
    let late = responder.respond(ok()).await;
    assert!(matches!(late, Err(ReplyError::Stopped)), "{late:?}");
}

async fn send_one(responder: ackline::ibus::Responder) -> Result<(), SendError> {
    responder.stream().object("n", &[], &0).await
}

#[tokio::test]
async fn a_stop_without_a_server_also_takes_at_most_ten_seconds() {
    let (mut server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let _peer = Peer::asking(&server).await;
    let _held = desk.next().await;
    server.kill();

    tokio::time::pause();
    let started = Instant::now();
    desk.service.stop();
    desk.service.stopped().await.unwrap_err();
    assert!(started.elapsed() <= Duration::from_secs(10));
}

#[tokio::test]
async fn a_shutdown_cuts_a_stuck_handler_short_at_its_timeout() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let mut running = Peer::asking(&server).await;
    let _held = desk.next().await;
    let ending = soon(desk.service.shutdown(BRIEF)).await;
    assert!(matches!(ending, Err(StopError::TimedOut)));
    assert_eq!(running.next().await, STOPPED);
}

#[tokio::test]
async fn a_request_that_is_on_its_way_during_a_stop_is_refused() {
    let (server, _) = start().await;
    let proxy = Proxy::start(&server).await;
    let desk = Desk::open(service(&proxy.node().await)).await;
    proxy.pause(true);
    let mut late = Peer::asking(&server).await;
    round_trip(&late.client).await;

    desk.service.stop();
    let impatient = requester(&server.node().await)
        .timeout(BRIEF)
        .build()
        .unwrap();
    let is_gone = async || {
        matches!(
            impatient.request(&request()).await,
            Err(RequestError::NoResponders { .. })
        )
    };
    soon(async { while !is_gone().await {} }).await;
    proxy.pause(false);
    assert_eq!(late.next().await, STOPPED);
}

#[tokio::test]
async fn it_runs_on_without_its_handles() {
    let (_server, node) = start().await;
    let serving = service(&node).spawn(|_, responder| async { Ok(responder.respond(ok()).await?) });
    drop(serving.await.unwrap());
    for _ in 0..2 {
        assert_eq!(response(ask(&node).await), ok());
    }
}

#[tokio::test]
async fn closing_the_node_ends_its_replies_at_once() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let other = server.node().await;
    let (reply, _writer) = tokio::join!(ask(&other), async {
        let writer = desk.next().await.1.stream();
        node.close().await;
        writer
    });
    let stopped = StreamError::Handler("the service has stopped".into());
    assert_eq!(numbers(&mut sections(reply)).await.1, Err(stopped));
}

#[tokio::test]
async fn each_side_needs_only_the_partitions_and_inboxes() {
    let server = Server::with_config(
        r#"authorization { timeout: 60, users: [
            { user: asks, password: p, permissions: { publish: [parts0, "_INBOX.>"], subscribe: "_INBOX.>" } }
            { user: serves, password: p, permissions: { publish: "_INBOX.>", subscribe: [parts0, "_INBOX.>"] } }
        ] }"#,
    );
    let url = |user| format!("nats://{user}:p@127.0.0.1:{}", server.port());
    let serves = Node::connect(&url("serves")).await.unwrap();
    let asks = Node::connect(&url("asks")).await.unwrap();
    let _handler = Desk::open(service(&serves)).await.count_to(2);
    let received = numbers(&mut sections(ask(&asks).await)).await;
    assert_eq!(received, (vec![0, 1], Ok(())));
}
