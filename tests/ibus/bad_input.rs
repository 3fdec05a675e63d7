//! A peer that breaks the protocol ends its own request with an error, and nothing else.

use ackline::{
    Node,
    ibus::{RequestError, SendError, StreamError},
};
use async_nats::ConnectOptions;
use futures_util::StreamExt;

use crate::{
    harness::*,
    support::{round_trip, soon},
};

#[tokio::test]
async fn a_malformed_first_packet_fails_the_request() {
    let (server, node) = start().await;
    for packet in [
        &b""[..],
        b"\x07",
        b"\x00\x09text",
        b"\x00\x00\xc8",
        b"\x051",
    ] {
        let (peer, asking) = Peer::asked(&server, requester(&node)).await;
        peer.send(packet).await;
        let error = soon(asking).await.unwrap().unwrap_err();
        assert!(matches!(error, RequestError::Malformed(_)), "{error}");
    }
}

#[tokio::test]
async fn a_malformed_packet_ends_the_stream_and_tells_the_handler() {
    let (server, node) = start().await;
    let cases: [(&[&[u8]], &str); 8] = [
        (&[b""], "ends before its first byte"),
        (&[b"\xff"], "the byte 255"),
        (&[b"\x03\x02\x01a"], "ends before its path"),
        (&[b"\x03\x00\x01\xff"], "section type is not UTF-8"),
        (&[b"\x051"], "outside a map or array"),
        (&[b"\x04\x00\x001", b"\x052"], "outside a map or array"),
        (&[b"\x02\x00\x00\x001", b"\x05\x09a"], "its element name"),
        (&[b"\x06_INBOX.other"], "a second control inbox"),
    ];
    for (packets, cause) in cases {
        let (mut peer, sections) = Peer::streaming(&server, requester(&node)).await;
        for packet in packets {
            peer.send(packet).await;
        }
        let last = soon(sections.collect::<Vec<_>>()).await.pop().unwrap();
        let Err(StreamError::Malformed(error)) = last else {
            panic!("{cause}: {last:?}");
        };
        assert!(error.to_string().contains(cause), "{cause}: {error}");
        for _ in 1..packets.len() {
            assert_eq!(peer.next().await, GO_ON);
        }
        assert_eq!(peer.next().await, NO_CONSUMER);
    }
}

#[tokio::test]
async fn a_stream_needs_a_control_inbox_that_is_an_inbox() {
    let (server, node) = start().await;
    let long = format!("\x06_INBOX.{}", "x".repeat(5000));
    for first in [
        "\x03\x00\x01n0",
        "\x06",
        "\x06parts0",
        "\x06_INBOX.>",
        "\x06_INBOX.a b",
        "\x06_INBOX.a\r\n",
        &long,
    ] {
        let (peer, asking) = Peer::asked(&server, requester(&node)).await;
        peer.send(first.as_bytes()).await;
        let (_, outcome) = numbers(&mut sections(soon(asking).await.unwrap().unwrap())).await;
        assert!(matches!(outcome, Err(StreamError::Malformed(_))), "{first}");
    }
}

#[tokio::test]
async fn a_malformed_answer_fails_the_stream() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node).window(8)).await;
    let cases: [&[&[u8]]; 4] = [&[b""], &[b"\x03"], &[b"\x00\x00"], &[GO_ON, GO_ON]];
    for answers in cases {
        let mut peer = Peer::asking(&server).await;
        let mut writer = desk.next().await.1.stream();
        writer.object("n", &[], &0).await.unwrap();
        peer.learn_control_inbox().await;
        for answer in answers {
            peer.send(answer).await;
        }
        peer.reach(&node).await;
        let sent = writer.object("n", &[], &1).await;
        assert!(matches!(sent, Err(SendError::Malformed(_))), "{sent:?}");
    }
}

#[tokio::test]
async fn a_malformed_request_gets_a_400_that_names_the_cause() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let deep = format!(r#"{{"x":{}"#, "[".repeat(200_000));
    for (json, cause) in [
        ("", "EOF"),
        ("[0]", "a request object"),
        ("{} {}", "trailing"),
        (r#"{"Method":5}"#, "Method is 5"),
        (r#"{"PartitionNumber":-1}"#, "-1"),
        (r#"{"Body":"*"}"#, "base64"),
        (r#"{"Header":{"a":"b"}}"#, "a sequence"),
        (&deep, "EOF"),
    ] {
        let packet = Peer::asking_with(&server, json.as_bytes())
            .await
            .next()
            .await;
        let text = packet.strip_prefix(b"\x00\x0atext/plain\x90\x01").unwrap();
        let text = String::from_utf8_lossy(text);
        assert!(text.contains(cause), "{cause}: {text}");
    }
    let _peer = Peer::asking(&server).await;
    assert_eq!(desk.next().await.0.queue(), "parts");
}

#[tokio::test]
async fn a_request_whose_reply_subject_is_no_inbox_is_ignored() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let client = server.client().await;
    client.publish("parts0", "{}".into()).await.unwrap();
    for reply in ["parts1", "_INBOXED.a"] {
        let publishing = client.publish_with_reply("parts0", reply, "{}".into());
        publishing.await.unwrap();
    }
    round_trip(&client).await;
    let _peer = Peer::asking(&server).await;
    assert_eq!(desk.next().await.0.queue(), "parts");
}

#[tokio::test]
async fn custom_inbox_prefixes_work_when_shared_or_named() {
    let (server, _) = start().await;
    let connect = async |prefix| {
        let options = ConnectOptions::new().custom_inbox_prefix(prefix).no_echo();
        let node = Node::builder().options(options);
        node.connect(&server.url()).await.unwrap()
    };
    let settings = service(&connect("back.office").await).peer_inbox_prefix("front");
    let serving =
        settings.spawn(|_, responder| async move { Ok(send_numbers(responder, 2).await?) });
    let _service = serving.await.unwrap();
    for settings in [
        requester(&connect("back.office").await),
        requester(&connect("front").await).peer_inbox_prefix("back"),
    ] {
        let reply = soon(settings.build().unwrap().request(&request())).await;
        let received = numbers(&mut sections(reply.unwrap())).await;
        assert_eq!(received, (vec![0, 1], Ok(())));
    }
}

#[test]
fn debug_output_of_a_request_holds_no_credential() {
    let request = request().with_header("Authorization", "s3cret");
    let request = request.with_query("token", "s3cret").with_body("s3cret");
    let text = format!("{request:?}");
    assert!(text.contains("Authorization") && !text.contains("s3cret"));
}
