//! Nothing that a peer sends makes a node publish outside its prefix and inboxes.

use std::collections::{BTreeMap, BTreeSet};

use ackline::{Node, codec::Raw, source, work_pulling};
use async_nats::{Client, ConnectOptions, HeaderMap, Message, StatusCode, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};

use crate::{
    fixture::*,
    roles::{deposit, see_a_node, sharded, start_calc, start_region},
    support::{Server, round_trip, soon, until},
};

const OUTSIDE: &str = "payments.refund";

/// A peer that sees all that others publish.
struct Peer {
    client: Client,
    all: Subscriber,
}

impl Peer {
    async fn connect(server: &Server) -> Self {
        let client = ConnectOptions::new().no_echo().connect(server.url());
        let client = client.await.unwrap();
        let all = client.subscribe(">").await.unwrap();
        let _ = client.request("$JS.API.INFO", "".into()).await.unwrap();
        Self { client, all }
    }

    /// Asks for the answer outside, in every way that there is.
    async fn send(&self, subject: &str, payload: impl Into<Bytes>) {
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Consumer-Stalled", OUTSIDE);
        let (subject, payload) = (subject.to_owned(), payload.into());
        let client = &self.client;
        let sent = client.publish_with_reply_and_headers(subject, OUTSIDE, headers, payload);
        sent.await.unwrap();
    }

    /// Returns once the server has passed on all that we sent, and we have all that it had for us.
    async fn settle(&self) {
        self.client
            .request("$JS.API.INFO", "".into())
            .await
            .unwrap();
    }

    async fn seen(&mut self, node: &Node) -> Vec<Message> {
        round_trip(node.client().unwrap()).await;
        self.settle().await;
        let next = || tokio::task::coop::unconstrained(self.all.next()).now_or_never()?;
        std::iter::from_fn(next).collect()
    }

    async fn assert_confined(&mut self, node: &Node, starts: &[&str]) {
        let mut seen = self.seen(node).await;
        // The server's own answer to what we sent to nobody.
        seen.retain(|message| message.status != Some(StatusCode::NO_RESPONDERS));
        let subjects = seen.into_iter().map(|message| message.subject);
        let mut strays: BTreeSet<_> = subjects.map(|subject| subject.to_string()).collect();
        strays.retain(|subject| !subject.starts_with("$JS.EVENT."));
        assert!(!strays.is_empty());
        strays.retain(|subject| !starts.iter().any(|start| subject.starts_with(start)));
        assert_eq!(strays, BTreeSet::new());
    }
}

#[tokio::test]
async fn no_change_to_a_frame_or_a_lease_leads_outside() {
    let server = Server::start();
    let (node, mut peer) = (server.node().await, Peer::connect(&server).await);
    let orders = Flow::start(&node, &node, "orders").await;
    let jobs = Flow {
        consumer: work_pulling::worker(&node, "jobs").spawn().await.unwrap(),
        producer: work_pulling::producer(&node, "jobs").spawn().await.unwrap(),
    };
    let region = start_region(&node, &Heard::default()).await.unwrap();
    orders.pass(0..3).await.unwrap();
    jobs.pass(0..3).await.unwrap();
    let accounts = sharded(&node).spawn().await.unwrap();
    soon(deposit(&accounts)).await.unwrap();

    // One real message for each subject and kind of frame.
    let mut samples = BTreeMap::new();
    for Message {
        subject, payload, ..
    } in peer.seen(&node).await
    {
        if subject.starts_with("ackline.") || subject.starts_with("$KV.") {
            samples.insert(
                (
                    subject.starts_with('$'),
                    subject.to_string(),
                    payload.get(3).copied(),
                ),
                payload,
            );
        }
    }
    assert!(samples.len() > 12, "{samples:?}");
    for ((_, subject, _), real) in samples {
        for at in 0..real.len() {
            for text in [".", ">", " ", "\r\n", OUTSIDE] {
                let rest = real.get(at + text.len()..).unwrap_or_default();
                let changed = [&real[..at], text.as_bytes(), rest].concat();
                if subject.starts_with('$') {
                    // The server itself would answer a reply subject.
                    let sent = peer.client.publish(subject.clone(), changed.into());
                    sent.await.unwrap();
                } else {
                    peer.send(&subject, changed).await;
                }
            }
        }
    }
    peer.settle().await;
    round_trip(node.client().unwrap()).await;
    let statuses = || {
        [
            orders.consumer.status(),
            jobs.consumer.status(),
            region.status(),
        ]
    };
    until(|| statuses().iter().all(|status| status.invalid_frames > 0)).await;
    Flow::start(&node, &node, "later")
        .await
        .pass(0..3)
        .await
        .unwrap();

    let bucket = [
        "$KV.ackline-shards.",
        "$JS.API.STREAM.MSG.GET.KV_ackline-shards",
    ];
    let allowed = [&["ackline.", "_INBOX."][..], &bucket].concat();
    peer.assert_confined(&node, &allowed).await;
}

#[tokio::test]
async fn a_service_and_the_monitor_answer_only_to_an_inbox() {
    let server = Server::start();
    let (node, mut peer) = (server.node().await, Peer::connect(&server).await);
    let _service = start_calc(&node, &Heard::default()).await.unwrap();
    ackline::monitor::serve(&node, "till");
    soon(see_a_node(&node)).await.unwrap();
    peer.seen(&node).await;
    for subject in ["calc.double", "ackline.monitor.ping", "$SRV.INFO.ackline"] {
        peer.send(subject, "21").await;
        peer.send(subject, "no number").await;
        // Answered in order, so after the two above.
        soon(peer.client.request(subject, "21".into()))
            .await
            .unwrap();
    }
    peer.assert_confined(&node, &["_INBOX."]).await;
}

#[cfg(feature = "ibus")]
#[tokio::test]
async fn an_ibus_service_answers_only_to_an_inbox() {
    use crate::roles::{read_report, start_reports};
    let server = Server::start();
    let (node, mut peer) = (server.node().await, Peer::connect(&server).await);
    let _service = start_reports(&node, &Heard::default()).await.unwrap();
    soon(read_report(&node)).await.unwrap();
    let request = peer.seen(&node).await.into_iter();
    for request in request.filter(|message| message.subject.as_str() == "reports0") {
        peer.send("reports0", request.payload).await;
    }
    peer.settle().await;
    soon(read_report(&node)).await.unwrap();
    peer.assert_confined(&node, &["_INBOX.", "reports0"]).await;
}

#[tokio::test]
async fn a_source_answers_only_its_own_stream() {
    let server = Server::start();
    let (node, mut peer) = (server.node().await, Peer::connect(&server).await);
    let jetstream = async_nats::jetstream::new(peer.client.clone());
    let stream = jetstream.create_stream("EVENTS").await.unwrap();
    let source = source::consumer_with_codec::<Bytes>(&node, "EVENTS", Raw).window(1);
    let source = source.spawn().await.unwrap();
    let mut deliveries = source.deliveries();
    let consumer = stream.consumer_info(&source.status().peers[0]).await;
    let inbox = consumer.unwrap().config.deliver_subject.unwrap();

    // No client's API puts a status on a message, so this speaks the protocol itself.
    let mut script = r#"CONNECT {"headers":true,"verbose":false}"#.to_owned() + "\r\n";
    let stalled = format!(
        "Nats-Last-Consumer: 0\r\nNats-Last-Stream: 0\r\nNats-Consumer-Stalled: {OUTSIDE}\r\n"
    );
    for (reply, fields) in [(OUTSIDE, ""), ("$JS.FC.OTHER.a.b", ""), ("", &stalled)] {
        let head = format!("NATS/1.0 100 FlowControl Request\r\n{fields}\r\n");
        script += &format!("HPUB {inbox} {reply} {0} {0}\r\n{head}\r\n", head.len());
    }
    speak(&server, &script).await;

    let stored = jetstream.publish("EVENTS", "real".into()).await.unwrap();
    stored.await.unwrap();
    soon(deliveries.next()).await.unwrap().confirm();
    until(|| source.status().confirmed == 1).await;
    let own = ["_INBOX.", "$JS.API.", "$JS.ACK.EVENTS.", "EVENTS"];
    peer.assert_confined(&node, &own).await;
}

/// Returns once the server has handled `script`.
async fn speak(server: &Server, script: &str) {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    let socket = tokio::net::TcpStream::connect(("127.0.0.1", server.port()));
    let mut socket = socket.await.unwrap();
    let script = format!("{script}PING\r\n");
    socket.write_all(script.as_bytes()).await.unwrap();
    let mut lines = BufReader::new(socket).lines();
    while soon(lines.next_line()).await.unwrap().unwrap() != "PONG" {}
}
