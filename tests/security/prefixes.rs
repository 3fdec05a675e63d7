//! All that a node names is under its prefix, and two prefixes never meet.

use std::collections::BTreeSet;

use ackline::{
    ConnectError, Node, ProducerController,
    consumer::{DeadLetterHandler, JetStreamDeadLetters},
    durable::JetStreamStore,
    work_pulling,
};
use futures_util::{StreamExt, TryStreamExt, future::join_all};

use crate::{
    fixture::*,
    roles::{deposit, large_letter, sharded, start_region},
    support::{Server, soon, until},
};

/// Uses every pattern and store, under the same names whatever the prefix. `own` marks this node's messages.
async fn use_everything(node: &Node, own: u32) {
    let store = JetStreamStore::builder(node, "till").open().await.unwrap();
    let producer = ProducerController::builder(node, "orders").store(store);
    let consumer = ackline::ConsumerController::builder(node, "orders").spawn();
    let durable = Flow {
        consumer: consumer.await.unwrap(),
        producer: producer.spawn().await.unwrap(),
    };
    let work = Flow {
        consumer: work_pulling::worker(node, "jobs").spawn().await.unwrap(),
        producer: work_pulling::producer(node, "jobs").spawn().await.unwrap(),
    };
    let region = start_region(node, &Heard::default()).await.unwrap();
    let letters = JetStreamDeadLetters::open(node, "failed").await.unwrap();

    durable.pass(own..own + 5).await.unwrap();
    work.pass(own..own + 5).await.unwrap();
    let accounts = sharded(node).spawn().await.unwrap();
    deposit(&accounts).await.unwrap();
    letters.handle(large_letter().await.unwrap()).await.unwrap();
    // No other prefix's region took a shard, or a deposit.
    until(|| region.status().shards.len() == 2).await;
    assert_eq!(region.status().confirmed, 8);
    assert_eq!(letters.letters().count().await, 1);
}

#[tokio::test]
async fn prefixes_that_look_alike_share_no_subject_stream_or_bucket() {
    let prefixes = [
        ("a", "a-shards"),
        ("a.b", "a_-b-shards"),
        ("a-b", "a-b-shards"),
        ("a_-b", "a__-b-shards"),
    ];
    let users = prefixes.map(|(prefix, bucket)| {
        let streams = ["outbox~till", "dead~failed"].map(|s| prefix.replace('.', "~") + "~" + s);
        let streams = [&streams[..], &[format!("KV_{bucket}")]].concat();
        let mut publish = vec![format!("{prefix}.>"), format!("$KV.{bucket}.>")];
        for verb in ["*", "MSG.*"] {
            publish.extend(streams.iter().map(|s| format!("$JS.API.STREAM.{verb}.{s}")));
        }
        let subscribe = [format!("{prefix}.>"), "_INBOX.>".into()];
        let rights = format!("permissions: {{ publish: {publish:?}, subscribe: {subscribe:?} }}");
        (user(&format!("{prefix:?}"), &rights), streams)
    });
    let mut entries = Vec::from_iter(users.iter().map(|(entry, _)| entry.clone()));
    entries.push(user("admin", ""));
    let (nats, heard) = (Secured::start(&authorization(&entries)), Heard::default());

    let run = async |(own, (prefix, _)): (u32, (&str, &str))| {
        let builder = Node::builder().options(login(prefix)).prefix(prefix);
        let builder = builder.on_connection_event(heard.sink());
        use_everything(&builder.connect(&nats.url()).await.unwrap(), own).await;
    };
    soon(join_all((0..).step_by(100).zip(prefixes).map(run))).await;
    assert_eq!(heard.with("Violation"), [""; 0]);

    let admin = async_nats::jetstream::new(nats.node("admin").await.client().unwrap().clone());
    let made: BTreeSet<_> = admin.stream_names().try_collect().await.unwrap();
    let expected = users.into_iter().flat_map(|(_, streams)| streams);
    assert_eq!(made, expected.collect());
}

/// A longer prefix could meet a shorter one only by going on with a word that the shorter one's subjects go on with.
#[tokio::test]
async fn no_prefix_can_lie_among_the_subjects_of_another() {
    let server = Server::start();
    let builder = Node::builder().prefix("a");
    let node = builder.connect(&server.url()).await.unwrap();
    let client = node.client().unwrap();
    let mut all = client.subscribe("a.>").await.unwrap();
    soon(use_everything(&node, 0)).await;
    client.publish("a.end", "".into()).await.unwrap();

    let mut words = BTreeSet::from(["monitor".to_owned()]);
    while let Some(message) = soon(all.next()).await
        && message.subject.as_str() != "a.end"
    {
        words.insert(message.subject.split('.').nth(1).unwrap().to_owned());
    }
    assert_eq!(words.len(), 8, "{words:?}");
    let nested = words.iter().map(|word| format!("a.{word}.b"));
    for prefix in nested.chain(["_INBOX.a".into()]) {
        let error = Node::builder().prefix(&prefix).in_process().unwrap_err();
        let is_refused = matches!(
            error,
            ConnectError::InvalidSetting {
                setting: "prefix",
                ..
            }
        );
        assert!(is_refused, "{prefix}: {error}");
    }
}
