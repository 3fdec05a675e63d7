//! The exact bytes that each side writes and reads, spelled out from the format.

use ackline::ibus::{Method, Request, Response, Section, StreamError};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;

use crate::{harness::*, support::soon};

const FULL_REQUEST: &str = concat!(
    r#"{"Method":3,"QueueID":"parts","WSID":-9007199254740993,"PartitionNumber":12,"#,
    r#""Header":{"Accept":["a","b"],"X-Trace":["t"]},"Resource":"bolts/\u003cm8\u003e\u0026ø","#,
    r#""Query":{"Z":["1"],"a":[""]},"Body":"+/8=","Attachments":{"drawing":"d-4"}}"#,
);

fn full_request() -> Request {
    Request::new(Method::Patch, "parts", 12, "bolts/<m8>&ø")
        .with_wsid(-9_007_199_254_740_993)
        .with_header("X-Trace", "t")
        .with_header("Accept", "a")
        .with_header("Accept", "b")
        .with_query("a", "")
        .with_query("Z", "1")
        .with_body(vec![0xfb, 0xff])
        .with_attachment("drawing", "d-4")
}

const SECTION_PACKETS: [&[u8]; 5] = [
    b"\x02\x02\x05depot\x04s\xc3\xbcd\x05stock\x05bolts40",
    b"\x05\x04nuts\xde\xad",
    b"\x03\x00\x05notes\"a\\u003cb\"",
    b"\x05",
    b"\x04\x01\x00\x03sum{\"kg\":2}",
];

const RESPONSES: [(&[u8], u16, &str, &str); 2] = [
    (b"\x00\x08text/csv\x94\x01a,b", 404, "text/csv", "a,b"),
    (b"\x00\x00\x00\x00", 0, "", ""),
];

#[tokio::test]
async fn a_request_is_written_as_go_writes_it() {
    let (_server, node) = start().await;
    let mut requests = node.client().unwrap().subscribe("*").await.unwrap();
    let requester = requester(&node).build().unwrap();
    let mut cases = vec![(full_request(), "parts12", FULL_REQUEST.to_owned())];
    use Method::*;
    for (number, method) in [Get, Post, Put, Patch, Delete].into_iter().enumerate() {
        let fields = r#""QueueID":"q","WSID":0,"PartitionNumber":0,"Resource":"""#;
        let json = format!(r#"{{"Method":{number},{fields}}}"#);
        cases.push((Request::new(method, "q", 0, ""), "q0", json));
    }
    for (request, subject, json) in cases {
        let sent = tokio::select! {
            reply = requester.request(&request) => panic!("{reply:?}"),
            sent = soon(requests.next()) => sent.unwrap(),
        };
        assert_eq!(sent.subject.as_str(), subject);
        assert_eq!(sent.payload, json);
        assert!(sent.headers.is_none());
    }
}

#[tokio::test]
async fn a_request_is_read_as_go_reads_it() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let bare = || Request::new(Method::Get, "", 0, "");
    for (json, expected) in [
        (FULL_REQUEST, full_request()),
        ("{}", bare()),
        (
            r#"{"Method":null,"Header":null,"Query":null,"Body":null,"Attachments":null}"#,
            bare(),
        ),
        (
            r#"{"later":[{}],"wsid":1,"resource":"r","METHOD":4,"queueId":"q","WSID":2}"#,
            Request::new(Method::Delete, "q", 0, "r").with_wsid(2),
        ),
        (
            r#"{"Query":{"a":[null]},"Attachments":{"b":null},"Body":"aG\r\nk="}"#,
            (bare().with_query("a", "").with_attachment("b", "")).with_body("hi"),
        ),
    ] {
        let _peer = Peer::asking_with(&server, json.as_bytes()).await;
        assert_eq!(desk.next().await.0, expected, "{json}");
    }
    let _peer = Peer::asking_with(&server, br#"{"Header":{"Empty":null}}"#).await;
    assert!(desk.next().await.0.headers()["Empty"].is_empty());
}

#[tokio::test]
async fn a_response_is_written_and_read() {
    for (packet, status, content_type, data) in RESPONSES {
        let (server, node) = start().await;
        let expected = Response::new(status, content_type, data);

        let (handler, asking) = Peer::asked(&server, requester(&node)).await;
        handler.send(packet).await;
        assert_eq!(response(soon(asking).await.unwrap().unwrap()), expected);

        let mut desk = Desk::open(service(&node)).await;
        let mut peer = Peer::asking(&server).await;
        desk.next().await.1.respond(expected).await.unwrap();
        assert_eq!(peer.next().await, packet);
        peer.hears_nothing_from(&node).await;
    }
}

#[tokio::test]
async fn sections_are_written_and_empty_ones_send_nothing() {
    let (server, node) = start().await;
    let serving = service(&node).spawn(|_, responder| async move {
        let mut writer = responder.stream();
        let _ = writer.array("empty", &["first"])?;
        let mut stock = writer.map("stock", &["depot", "süd"])?;
        stock.send("bolts", &40).await?;
        stock.send_raw("nuts", vec![0xde, 0xad]).await?;
        let _ = writer.map("empty", &[])?;
        let mut notes = writer.array("notes", &[])?;
        notes.send("a<b").await?;
        notes.send_raw("").await?;
        writer.object("sum", &[""], &json!({"kg": 2.0})).await?;
        Ok(writer.finish().await?)
    });
    let _service = serving.await.unwrap();

    let mut peer = Peer::asking(&server).await;
    peer.learn_control_inbox().await;
    for packet in SECTION_PACKETS {
        assert_eq!(peer.next().await, packet);
        peer.send(GO_ON).await;
    }
    assert_eq!(peer.next().await, &b"\x01"[..]);
    peer.hears_nothing_from(&node).await;
}

#[tokio::test]
async fn sections_are_read_and_each_packet_is_answered_once() {
    let (server, node) = start().await;
    let (mut peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    for packet in SECTION_PACKETS {
        peer.send(packet).await;
    }
    peer.send(b"\x01").await;

    let Some(Ok(Section::Map(stock))) = soon(sections.next()).await else {
        panic!("no map");
    };
    assert_eq!(stock.section_type(), "stock");
    assert_eq!(stock.path(), ["depot", "süd"]);
    let stock = stock.map_ok(|(name, element)| (name, element.bytes().to_vec()));
    assert_eq!(
        soon(stock.try_collect::<Vec<_>>()).await.unwrap(),
        [
            ("bolts".into(), b"40".into()),
            ("nuts".into(), vec![0xde, 0xad])
        ]
    );

    let notes = next_array(&mut sections).await;
    assert_eq!((notes.section_type(), notes.path().len()), ("notes", 0));
    let notes: Vec<_> = soon(notes.try_collect()).await.unwrap();
    assert_eq!(notes[0].json::<String>().unwrap(), "a<b");
    assert_eq!((notes[1].bytes().len(), notes.len()), (0, 2));

    let Some(Ok(Section::Object(sum))) = soon(sections.next()).await else {
        panic!("no object");
    };
    assert_eq!(sum.section_type(), "sum");
    assert_eq!(sum.path(), [""]);
    assert_eq!(sum.element().bytes(), r#"{"kg":2}"#);
    assert!(soon(sections.next()).await.is_none());

    drop(sections);
    for _ in SECTION_PACKETS {
        assert_eq!(peer.next().await, GO_ON);
    }
    peer.hears_nothing_from(&node).await;
}

#[tokio::test]
async fn a_stream_without_elements_is_only_its_close() {
    for (packet, error) in [(&b"\x01"[..], None), (b"\x01no shelf", Some("no shelf"))] {
        let (server, node) = start().await;

        let (handler, asking) = Peer::asked(&server, requester(&node)).await;
        handler.send(packet).await;
        let mut sections = sections(soon(asking).await.unwrap().unwrap());
        let outcome = error.map_or(Ok(()), |text| Err(StreamError::Handler(text.into())));
        assert_eq!(numbers(&mut sections).await, (vec![], outcome));

        let mut desk = Desk::open(service(&node)).await;
        let mut peer = Peer::asking(&server).await;
        let mut writer = desk.next().await.1.stream();
        let _ = writer.array("empty", &[]).unwrap();
        match error {
            Some(text) => writer.fail(text).await.unwrap(),
            None => writer.finish().await.unwrap(),
        }
        assert_eq!(peer.next().await, packet);
    }
}
