//! What does not fit is refused before anything is sent, and what cannot be published is reported.

use std::{collections::HashMap, fs::File, sync::Arc};

use ackline::{
    Node,
    ibus::{Method, ReplyError, Request, RequestError, Response, SendError, Service},
};
use futures_util::StreamExt;
use tempfile::NamedTempFile;
use tracing::subscriber::DefaultGuard;

use crate::{
    harness::*,
    support::{soon, until},
};

/// Records what this thread logs, which in these tests is everything.
struct Log {
    file: NamedTempFile,
    _guard: DefaultGuard,
}

impl Log {
    fn capture() -> Self {
        let file = NamedTempFile::new().unwrap();
        let writer: Arc<File> = file.reopen().unwrap().into();
        let subscriber = tracing_subscriber::fmt().with_writer(writer).finish();
        let _guard = tracing::subscriber::set_default(subscriber);
        Self { file, _guard }
    }

    fn count(&self, text: &str) -> usize {
        let log = std::fs::read_to_string(&self.file).unwrap();
        log.matches(text).count()
    }
}

#[tokio::test]
async fn what_is_over_a_limit_sends_nothing_and_the_stream_goes_on() {
    let (server, node) = start_with("max_payload: 2048").await;
    let mut desk = Desk::open(service(&node).window(8)).await;
    let mut peer = Peer::asking(&server).await;
    let mut writer = desk.next().await.1.stream();
    let (long, longest) = ("é".repeat(128), "x".repeat(255));

    let mut errors = vec![
        writer.array(&long, &[]).unwrap_err().into(),
        writer.map("t", &["a", &long]).unwrap_err().into(),
        writer.object("t", &[""; 256], &0).await.unwrap_err(),
        (writer.object_raw("t", &[], vec![0; 2045]).await).unwrap_err(),
    ];
    let mut map = writer.map(&longest, &[&longest]).unwrap();
    errors.push(map.send(&long, &0).await.unwrap_err());
    assert_eq!(
        errors.iter().map(SendError::to_string).collect::<Vec<_>>(),
        [
            "256 bytes in a section type, where at most 255 are allowed",
            "256 bytes in a path element, where at most 255 are allowed",
            "256 elements in a path, where at most 255 are allowed",
            "2049 bytes against the server's max_payload, where at most 2048 are allowed",
            "256 bytes in an element name, where at most 255 are allowed",
        ]
    );
    let not_json = map.send("a", &HashMap::from([((1, 2), 3)])).await;
    assert!(
        matches!(not_json, Err(SendError::Encode(_))),
        "{not_json:?}"
    );
    peer.hears_nothing_from(&node).await;

    map.send(&longest, &0).await.unwrap();
    writer.object("t", &[""; 255], &0).await.unwrap();
    writer.object_raw("t", &[], vec![0; 2044]).await.unwrap();
    peer.learn_control_inbox().await;
    for (first_byte, length) in [(2, 771), (4, 260), (4, 2048)] {
        let packet = peer.next().await;
        assert_eq!((packet[0], packet.len()), (first_byte, length));
    }
}

#[tokio::test]
async fn a_request_over_max_payload_or_with_a_bad_queue_is_not_sent() {
    let (_server, node) = start_with("max_payload: 2048").await;
    let client = node.client().unwrap();
    let mut everything = client.subscribe(">").await.unwrap();
    let requester = requester(&node).build().unwrap();

    let large = request().with_body(vec![0; 1600]);
    let error = requester.request(&large).await.unwrap_err();
    assert!(matches!(error, RequestError::OverLimit(_)), "{error}");
    for queue in ["", ".", "a b", "a.*.", "a..", "a\r\nPUB b"] {
        let request = Request::new(Method::Get, queue, 0, "");
        let error = requester.request(&request).await.unwrap_err();
        assert!(matches!(error, RequestError::InvalidQueue(_)), "{error}");
    }
    client.publish("marker", "".into()).await.unwrap();
    let first = soon(everything.next()).await.unwrap();
    assert_eq!(first.subject.as_str(), "marker");
}

#[tokio::test]
async fn an_end_that_cannot_be_published_is_logged_and_returned() {
    let log = Log::capture();
    let (mut server, node) = start_with("max_payload: 2048").await;
    let mut desk = Desk::open(service(&node).base_allowance(BRIEF)).await;
    let long = "x".repeat(2048);

    let mut peer = Peer::asking(&server).await;
    let ended = desk.next().await.1.stream().fail(&long).await;
    assert!(matches!(ended, Err(ReplyError::OverLimit(_))), "{ended:?}");
    peer.hears_nothing_from(&node).await;

    for large in [
        Response::from_text(200, &long),
        Response::new(200, &long[..256], ""),
    ] {
        let impatient = requester(&node).timeout(BRIEF).build().unwrap();
        let request = request();
        let (reply, ended) = tokio::join!(impatient.request(&request), async {
            desk.next().await.1.respond(large).await
        });
        assert!(matches!(ended, Err(ReplyError::OverLimit(_))), "{ended:?}");
        assert_eq!(reply.unwrap_err(), RequestError::TimedOut);
    }

    let _peers = [Peer::asking(&server).await, Peer::asking(&server).await];
    let (responder, writer) = (desk.next().await.1, desk.next().await.1.stream());
    server.kill();
    let client = node.client().unwrap();
    until(|| client.connection_state() != async_nats::connection::State::Connected).await;
    let responded = soon(responder.respond(Response::from_text(200, ""))).await;
    for ended in [responded, soon(writer.finish()).await] {
        assert!(matches!(ended, Err(ReplyError::Unpublished)), "{ended:?}");
    }
    assert_eq!(log.count("a reply could not be ended"), 5);

    let impatient = requester(&node).timeout(BRIEF).build().unwrap();
    let error = impatient.request(&request()).await.unwrap_err();
    assert_eq!(error, RequestError::Disconnected);
}

#[tokio::test]
async fn settings_that_cannot_work_are_named() {
    let (_server, node) = start().await;
    let zero = std::time::Duration::ZERO;
    for (settings, name) in [
        (service(&node).window(0), "window"),
        (service(&node).window(4097), "window"),
        (service(&node).max_concurrent_requests(0), "max_concurrent"),
        (service(&node).allowed_kbits_per_sec(0), "allowed_kbits"),
        (service(&node).base_allowance(zero), "base_allowance"),
        (service(&node).peer_inbox_prefix(""), "peer_inbox_prefix"),
        (Service::builder(&node, "parts", 0..0), "partitions"),
        (Service::builder(&node, "parts", 0..), "partitions"),
        (Service::builder(&node, "parts.>", 0..1), "valid name"),
        (service(&Node::in_process()), "in-process"),
    ] {
        let error = settings.spawn(|_, _| async { Ok(()) }).await.unwrap_err();
        assert!(error.to_string().contains(name), "{name}: {error}");
    }
    for (settings, name) in [
        (requester(&node).timeout(zero), "timeout"),
        (requester(&node).allowed_kbits_per_sec(0), "allowed_kbits"),
        (requester(&Node::in_process()), "in-process"),
    ] {
        let error = settings.build().unwrap_err();
        assert!(error.to_string().contains(name), "{name}: {error}");
    }
}

#[tokio::test]
async fn requests_dropped_from_a_full_subscription_are_logged() {
    let log = Log::capture();
    let (server, _) = start().await;
    let options = async_nats::ConnectOptions::new().subscription_capacity(2);
    let node = Node::builder().options(options);
    let node = node.connect(&server.url()).await.unwrap();
    let mut desk = Desk::open(service(&node).max_concurrent_requests(1)).await;
    let _running = Peer::asking(&server).await;
    let held = desk.next().await;
    for _ in 0..3 {
        Peer::asking(&server).await.reach(&node).await;
    }
    drop(held);
    until(|| log.count("too many waiting requests") == 1).await;
}
