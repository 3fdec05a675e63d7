//! What is refused at the start, and what is stored.

use std::time::Duration;

use ackline::{Node, SpawnError};
use async_nats::jetstream::{self, kv::Store, stream};

use crate::{
    fixture::{Act::*, *},
    support::{Server, soon},
};

/// Why a region and a producer are refused.
async fn refusals(node: &Node, shards: u32) -> [SpawnError; 2] {
    let region = soon(Journal::default().try_spawn(region(node).shards(shards))).await;
    let producer = soon(producer_builder(node).shards(shards).spawn()).await;
    [region.unwrap_err(), producer.unwrap_err()]
}

async fn assert_refused(node: &Node, shards: u32, text: &str) {
    for error in refusals(node, shards).await {
        assert!(error.to_string().contains(text), "{error}");
    }
}

async fn bucket(server: &Server) -> Store {
    jetstream::new(server.client().await)
        .get_key_value("ackline-shards")
        .await
        .unwrap()
}

#[tokio::test]
async fn another_shard_count_is_refused() {
    let server = Server::start();
    for node in [server.node().await, Node::in_process()] {
        producer(&node).await;
        for error in refusals(&node, 9).await {
            assert!(
                matches!(
                    error,
                    SpawnError::ShardCount {
                        flow: SHARDS,
                        configured: 9,
                        ..
                    }
                ),
                "{error}"
            );
        }
    }
}

#[tokio::test]
async fn without_jetstream_the_error_says_so() {
    let server = Server::without_jetstream();
    assert_refused(&server.node().await, SHARDS, "JetStream is not enabled").await;
    let server = Server::with_config(
        "accounts { app { users: [{ user: app, password: app }] } }\nno_auth_user: app",
    );
    assert_refused(&server.node().await, SHARDS, "JetStream is not enabled").await;
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused() {
    let (node, journal) = (Node::in_process(), Journal::default());
    assert_refused(&node, 0, "shards must").await;
    assert_refused(&node, 4097, "shards must").await;
    for (builder, setting) in [
        (
            region(&node).lease_timeout(Duration::from_millis(499)),
            "lease_timeout",
        ),
        (region(&node).lease_timeout(Duration::MAX), "lease_timeout"),
        (region(&node).lease_replicas(0), "lease_replicas"),
        (region(&node).max_entities(0), "max_entities"),
        (region(&node).concurrency(2), "concurrency"),
        (
            region(&node).passivate_after(Duration::ZERO),
            "passivate_after",
        ),
        (
            region(&node).handoff_timeout(Duration::MAX),
            "handoff_timeout",
        ),
    ] {
        let error = journal.try_spawn(builder).await.unwrap_err();
        assert!(error.to_string().starts_with(setting), "{error}");
    }
    for builder in [
        producer_builder(&node).key_window(0),
        producer_builder(&node).key_window_bytes(0),
    ] {
        assert!(
            builder
                .spawn()
                .await
                .unwrap_err()
                .to_string()
                .starts_with("key_window")
        );
    }
}

#[tokio::test]
async fn a_bucket_that_would_forget_leases_is_refused() {
    let server = Server::start();
    let config = stream::Config {
        name: "KV_ackline-shards".into(),
        subjects: vec!["$KV.ackline-shards.>".into()],
        storage: stream::StorageType::Memory,
        ..Default::default()
    };
    jetstream::new(server.client().await)
        .create_stream(config)
        .await
        .unwrap();
    assert_refused(&server.node().await, SHARDS, "kept in memory").await;
}

#[tokio::test]
async fn a_table_that_is_damaged_or_newer_is_refused_untouched() {
    let (server, journal) = (Server::start(), Journal::default());
    let node = server.node().await;
    let running = journal
        .spawn(region(&node).lease_timeout(SHORT_LEASE))
        .await;
    spread(&[&running], SHARDS).await;
    let bucket = bucket(&server).await;
    let stranger = r#"{"version":1,"record":{"epoch":1,"members":[],"shards":[{"owner":3,"heir":3,"token":1}]}}"#;
    for (value, text) in [
        (r#"{"version":2,"record":0}"#, "format version 2"),
        ("?", "damaged"),
        (stranger, "damaged"),
    ] {
        bucket.put("table.orders", value.into()).await.unwrap();
        assert_refused(&node, SHARDS, text).await;
        let error = soon(running.stopped()).await.unwrap_err();
        assert!(error.to_string().contains("format version 2"), "{error}");
        assert_eq!(bucket.get("table.orders").await.unwrap().unwrap(), value);
    }
}

#[tokio::test]
async fn records_of_the_first_format_are_taken_over() {
    let (server, journal) = (Server::start(), Journal::default());
    let node = server.node().await;
    producer(&node).await;
    let table = r#"{"version":1,"record":{"epoch":41,
        "members":[{"id":7,"slot":0,"generation":41,"lease_ms":500,"leaving":false}],
        "shards":[{"owner":0,"heir":0,"token":41}]}}"#;
    let lease = r#"{"version":1,"record":{"id":7,"generation":41,"revoked":false}}"#;
    let bucket = bucket(&server).await;
    bucket.put("table.orders", table.into()).await.unwrap();
    bucket.put("lease.0.orders", lease.into()).await.unwrap();

    let _region = journal
        .spawn(region(&node).shards(1).lease_timeout(SHORT_LEASE))
        .await;
    let producer = producer_builder(&node).shards(1).spawn().await.unwrap();
    deliver(&producer, [order("a", 0, Confirm)]).await;
    assert!((42..100).contains(&journal.of("a", |story| story.tokens[0])));
}

#[tokio::test]
async fn flows_under_different_prefixes_do_not_meet() {
    let server = Server::start();
    for (shards, prefix) in (1..).zip(["a.b", "a_b", "a-b", "a_-b"]) {
        let node = Node::builder()
            .prefix(prefix)
            .connect(&server.url())
            .await
            .unwrap();
        let region = Journal::default().spawn(region(&node).shards(shards)).await;
        spread(&[&region], shards).await;
    }
}

#[tokio::test]
async fn a_later_releases_fields_outlast_a_write_of_the_table() {
    let (server, journal) = (Server::start(), Journal::default());
    let node = server.node().await;
    producer(&node).await;
    let table = r#"{"version":1,"record":{"epoch":41,"zones":{"7":"eu"},"members":[],
        "shards":[{"owner":null,"heir":null,"token":41}]}}"#;
    let bucket = bucket(&server).await;
    bucket.put("table.orders", table.into()).await.unwrap();

    spread(&[&journal.spawn(region(&node).shards(1)).await], 1).await;
    let table = bucket.get("table.orders").await.unwrap().unwrap();
    let table: serde_json::Value = serde_json::from_slice(&table).unwrap();
    assert_eq!(table["record"]["shards"][0]["owner"], 0);
    assert_eq!(table["record"]["zones"]["7"], "eu");
}
