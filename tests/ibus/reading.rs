//! What the application sees of a stream, however it reads it.

use ackline::ibus::{Method, Request, RequestError, Section, StreamError};
use futures_util::{StreamExt, TryStreamExt, future::join_all};

use crate::{harness::*, support::soon};

#[tokio::test]
async fn a_section_that_was_passed_over_says_so_and_the_stream_goes_on() {
    let (server, node) = start().await;
    let (peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    for packet in [FIRST_NUMBER, b"\x051", FIRST_NUMBER, FIRST_NUMBER, b"\x01"] {
        peer.send(packet).await;
    }
    let mut half_read = next_array(&mut sections).await;
    half_read.next().await.unwrap().unwrap();
    let mut fully_read = next_array(&mut sections).await;
    fully_read.next().await.unwrap().unwrap();
    let mut unread = next_array(&mut sections).await;

    assert_eq!(half_read.next().await, Some(Err(StreamError::Skipped)));
    assert_eq!(half_read.next().await, None);
    assert_eq!(fully_read.next().await, None);
    assert!(soon(sections.next()).await.is_none());
    assert_eq!(unread.next().await, Some(Err(StreamError::Skipped)));
}

#[tokio::test]
async fn an_error_inside_a_section_reaches_both_the_section_and_the_stream() {
    let (server, node) = start().await;
    let (peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    peer.send(FIRST_NUMBER).await;
    peer.send(b"\x01disk \x1b[2J\xff").await;

    let error = StreamError::Handler("disk \x1b[2J\u{fffd}".into());
    assert!(!error.to_string().contains('\x1b'));
    let elements: Vec<_> = soon(next_array(&mut sections).await.collect()).await;
    assert!(matches!(&elements[..], [Ok(_), Err(e)] if *e == error));
    assert_eq!(sections.next().await.unwrap().unwrap_err(), error);
    assert!(sections.next().await.is_none());
}

#[tokio::test]
async fn a_response_in_the_middle_of_a_stream_is_the_handlers_error() {
    let (server, node) = start().await;
    let (peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    peer.send(FIRST_NUMBER).await;
    peer.send(b"\x00\x00\xf4\x01boom").await;
    let error = StreamError::Handler("status 500: boom".into());
    assert_eq!(numbers(&mut sections).await, (vec![0], Err(error)));
}

#[tokio::test]
async fn a_silent_handler_times_the_request_out() {
    let (server, node) = start().await;
    let (_peer, asking) = Peer::asked(&server, requester(&node).timeout(BRIEF)).await;
    let error = soon(asking).await.unwrap().unwrap_err();
    assert_eq!(error, RequestError::TimedOut);
}

#[tokio::test]
async fn a_handler_that_falls_silent_times_the_stream_out() {
    let (server, node) = start().await;
    let hour = std::time::Duration::from_secs(3600);
    let (mut peer, mut sections) = Peer::streaming(&server, requester(&node).timeout(hour)).await;
    peer.send(FIRST_NUMBER).await;
    let mut array = next_array(&mut sections).await;
    array.next().await.unwrap().unwrap();
    assert_eq!(peer.next().await, GO_ON);

    tokio::time::pause();
    tokio::time::advance(hour).await;
    tokio::time::resume();
    assert_eq!(soon(array.next()).await, Some(Err(StreamError::TimedOut)));
    assert_eq!(peer.next().await, NO_CONSUMER);
}

#[tokio::test]
async fn closing_the_node_ends_its_streams_and_requests() {
    let (server, node) = start().await;
    let (_silent, asking) = Peer::asked(&server, requester(&node)).await;
    let (mut peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    node.close().await;
    assert_eq!(numbers(&mut sections).await.1, Err(StreamError::NodeClosed));
    assert_eq!(peer.next().await, NO_CONSUMER);
    let error = soon(asking).await.unwrap().unwrap_err();
    assert_eq!(error, RequestError::NodeClosed);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn many_streams_at_once_stay_whole_and_apart() {
    let (server, node) = start().await;
    let serving = service(&node)
        .window(8)
        .spawn(|request, responder| async move {
            let mut writer = responder.stream();
            for _ in 0..10 {
                let mut map = writer.map("n", &[])?;
                for number in 0..20 {
                    map.send(request.resource(), &number).await?;
                }
            }
            Ok(writer.finish().await?)
        });
    let _service = serving.await.unwrap();

    let requester = requester(&server.node().await).build().unwrap();
    let readers = (0..20).map(|reader| {
        let requester = requester.clone();
        tokio::spawn(async move {
            let request = Request::new(Method::Get, "parts", 0, reader.to_string());
            let mut sections = sections(requester.request(&request).await.unwrap());
            let mut seen = Vec::new();
            while let Some(Section::Map(map)) = sections.try_next().await.unwrap() {
                let map = map.map_ok(|(name, element)| (name, element.json::<u32>().unwrap()));
                seen.extend(
                    tokio::spawn(map.try_collect::<Vec<_>>())
                        .await
                        .unwrap()
                        .unwrap(),
                );
            }
            let expected = (0..200).map(|number| (reader.to_string(), number % 20));
            assert_eq!(seen, expected.collect::<Vec<_>>());
        })
    });
    for outcome in soon(join_all(readers)).await {
        outcome.unwrap();
    }
}
