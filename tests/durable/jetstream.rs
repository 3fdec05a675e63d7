//! What only the JetStream store does.

use std::time::Duration;

use ackline::{
    Node,
    async_nats::jetstream::{
        self,
        stream::{Config, DiscardPolicy, RetentionPolicy, StorageType},
    },
    durable::{JetStreamStore, Store, StoreError},
};

use crate::{
    assert_says,
    support::{PATIENCE, Server},
};

pub async fn open(node: &Node, name: &str) -> Result<JetStreamStore, StoreError> {
    let builder = JetStreamStore::builder(node, name);
    builder.request_timeout(PATIENCE).open().await
}

/// The settings that the store called `name` gives its stream.
pub fn config(name: &str) -> Config {
    Config {
        name: format!("ackline~outbox~{name}"),
        subjects: vec![format!("ackline.outbox.{name}")],
        discard: DiscardPolicy::New,
        ..Config::default()
    }
}

#[tokio::test]
async fn a_stream_that_could_lose_records_is_refused() {
    let server = Server::start();
    let node = server.node().await;
    let context = jetstream::new(server.client().await);
    let flaws: [(_, fn(&mut Config)); _] = [
        ("memory", |c| c.storage = StorageType::Memory),
        ("retention", |c| c.retention = RetentionPolicy::Interest),
        ("max_age", |c| c.max_age = Duration::from_secs(3600)),
        ("discard", |c| {
            (c.discard, c.max_bytes) = (DiscardPolicy::Old, 1 << 20);
        }),
        ("max_msgs_per_subject", |c| c.max_messages_per_subject = 9),
        ("deny_purge", |c| c.deny_purge = true),
        ("alone", |c| c.subjects.push("other".into())),
        ("tiny", |c| c.max_message_size = 500),
    ];
    for (number, (flaw, change)) in flaws.into_iter().enumerate() {
        let name = number.to_string();
        let mut config = config(&name);
        change(&mut config);
        context.create_stream(config).await.unwrap();
        let error = open(&node, &name).await.unwrap_err();
        assert!(matches!(error, StoreError::Unusable { .. }));
        assert_says(&error, flaw);
    }
}

#[tokio::test]
async fn a_node_without_jetstream_is_told_so() {
    let server = Server::without_jetstream();
    for node in [server.node().await, Node::in_process()] {
        assert_says(&open(&node, "a").await.unwrap_err(), "JetStream");
    }
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused() {
    let server = Server::start();
    let node = server.node().await;
    assert_says(&open(&node, "a.>").await.unwrap_err(), "not a valid name");
    for replicas in [0, 3, 6] {
        let builder = JetStreamStore::builder(&node, "a").replicas(replicas);
        assert_says(&builder.open().await.unwrap_err(), "replica");
    }
}

#[tokio::test]
async fn names_that_differ_in_a_dot_are_different_stores() {
    let server = Server::start();
    let node = server.node().await;
    for name in ["a.b", "a_b", "a-b", "a", &"x".repeat(128)] {
        let mut store = open(&node, name).await.unwrap();
        store.append(1, &["first".into()]).await.unwrap();
    }
}

#[tokio::test]
async fn a_purge_does_not_reopen_the_first_position() {
    let server = Server::start();
    let mut store = open(&server.node().await, "a").await.unwrap();
    store.append(1, &["first".into()]).await.unwrap();
    let context = jetstream::new(server.client().await);
    let stream = context.get_stream(store.stream_name()).await.unwrap();
    stream.purge().await.unwrap();
    assert!(store.append(1, &["again".into()]).await.is_err());
}

#[tokio::test]
async fn nothing_is_removed_from_a_later_stream_of_the_same_name() {
    let server = Server::start();
    let node = server.node().await;
    let mut old = open(&node, "a").await.unwrap();
    old.append(1, &vec!["old".into(); 4]).await.unwrap();
    let context = jetstream::new(server.client().await);
    crate::support::delete_stream(&context, old.stream_name()).await;

    let mut new = open(&node, "a").await.unwrap();
    // First the new stream is shorter than the old one, then longer.
    for position in [1, 4] {
        new.append(position, &vec!["new".into(); 3]).await.unwrap();
        for range in [1..3, 2..3] {
            assert_says(&old.remove(&[range]).await.unwrap_err(), "made again");
        }
    }
    for position in 1..=6 {
        let record = new.read(position).await.unwrap();
        assert_eq!(record, Some((position, "new".into())));
    }
}

#[tokio::test]
async fn a_stream_with_our_records_is_ours_whenever_it_says_it_was_created() {
    let server = Server::start();
    let (node, records) = (server.node().await, vec!["ours".into(); 3]);
    let mut store = open(&node, "a").await.unwrap();
    store.append(1, &records).await.unwrap();
    let context = jetstream::new(server.client().await);
    crate::support::delete_stream(&context, store.stream_name()).await;
    let mut copy = open(&node, "a").await.unwrap();
    copy.append(1, &records).await.unwrap();

    store.remove(&[1..2, 2..3]).await.unwrap();
    assert_eq!(store.read(1).await.unwrap(), Some((3, "ours".into())));
}
