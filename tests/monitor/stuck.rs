//! Each reason for which a flow stands still, as `top --once --json` gives it.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use ackline::{
    BoxError, Headers, ProducerController,
    bytes::Bytes,
    codec::Raw,
    durable::{Store, StoreError},
};
use futures_util::StreamExt;
use serde_json::Value;
use tokio::io::AsyncWriteExt;

use crate::{
    fixture::{FLOW, NEVER, consumer, next, producer, send},
    list, monitored, printed_until,
    support::{Process, Server, soon},
    top_until,
};

/// Waits until the one flow is stuck for `reason`, and returns it.
pub async fn stuck_for(url: &str, reason: &str) -> Value {
    let is_it = |top: &Value| top["flows"][0]["stuck"]["reason"] == reason;
    top_until(url, &["--stuck"], is_it).await["flows"][0].take()
}

/// Waits until the flow's producer blames a controller for `reason`, and returns the flow.
pub async fn blamed_for(url: &str, reason: &str) -> Value {
    let is_it = |top: &Value| top["flows"][0]["controllers"][0]["cause"]["reason"] == reason;
    let flow = top_until(url, &[], is_it).await["flows"][0].take();
    assert_eq!(flow["stuck"], flow["controllers"][0]["cause"]);
    flow
}

#[tokio::test]
async fn no_consumer_in_each_pattern_until_one_comes() {
    let check = async |options: &[&str], pattern: &str| {
        let server = Server::start();
        let url = server.url();
        let mut sender = Process::ackline(&url, &[&["send", FLOW], options].concat());
        let mut input = sender.stdin();
        input.write_all(b"tea\n").await.unwrap();
        let flow = stuck_for(&url, "no_consumer").await;
        assert_eq!(flow["pattern"], pattern);

        let _receiver = Process::ackline(&url, &[&["recv", FLOW], options].concat());
        let is_done = |top: &Value| {
            let (flow, done) = (&top["flows"][0], |end: &Value| end["confirmed"] == 1);
            flow["stuck"].is_null()
                && list(&flow["controllers"])
                    .iter()
                    .filter(|end| done(end))
                    .count()
                    == 2
        };
        top_until(&url, &[], is_done).await;
        let calm = top_until(&url, &["--stuck"], |top| list(&top["nodes"]).len() == 2).await;
        assert!(list(&calm["flows"]).is_empty(), "{calm}");
    };
    tokio::join!(
        check(&[], "point_to_point"),
        check(&["--work"], "work_pulling"),
        check(&["--sharded"], "sharding"),
    );
}

#[tokio::test]
async fn a_producer_names_the_process_whose_handler_is_busy_in_each_pattern() {
    let check = async |options: &[&str], role: &str| {
        let server = Server::start();
        let url = server.url();
        let command = Process::command(&url, &[&["recv", FLOW], options].concat());
        let (receiver, _unread) = Process::spawn_unread(command);
        let mut sender = Process::ackline(&url, &[&["send", FLOW, "--whole"], options].concat());
        let message = [&b"key\t"[..], &[b'x'; 2 << 20]].concat();
        soon(sender.stdin().write_all(&message)).await.unwrap();

        let flow = blamed_for(&url, "handler_busy").await;
        assert_eq!(flow["controllers"][0]["stuck"]["reason"], "consumer_busy");
        assert_eq!(flow["stuck"]["role"], role);
        let node = flow["stuck"]["node"].as_str().unwrap();
        assert!(node.ends_with(&format!(":{}", receiver.pid())), "{node}");
        printed_until(&url, &[], |text| {
            text.contains(&format!("handler busy on {node}"))
        })
        .await;
    };
    tokio::join!(
        check(&[], "consumer"),
        check(&["--work"], "worker"),
        check(&["--sharded"], "region")
    );
}

#[tokio::test]
async fn a_consumer_with_no_handler_and_then_a_failing_one() {
    let server = Server::without_jetstream();
    let (shop, depot) = (
        monitored(&server, "shop").await,
        monitored(&server, "depot").await,
    );
    let consumer = consumer(&depot)
        .retry_backoff(NEVER, NEVER)
        .spawn()
        .await
        .unwrap();
    let producer = producer(&shop).spawn().await.unwrap();
    let _receipt = send(&producer, 1).await;
    assert_eq!(
        blamed_for(&server.url(), "no_handler").await["stuck"]["node"],
        "depot"
    );

    let mut deliveries = consumer.deliveries();
    next(&mut deliveries).await.retry();
    blamed_for(&server.url(), "handler_failing").await;
}

/// A store that keeps only its end, and takes no more once `is_loose` is set.
struct Cable {
    end: u64,
    is_loose: Arc<AtomicBool>,
}

impl Store for Cable {
    async fn end(&mut self) -> Result<u64, StoreError> {
        Ok(self.end)
    }

    async fn append(&mut self, _: u64, records: &[Bytes]) -> Result<(), StoreError> {
        if self.is_loose.load(SeqCst) {
            return Err(StoreError::unavailable("the cable is loose"));
        }
        self.end += records.len() as u64;
        Ok(())
    }

    async fn read(&mut self, _: u64) -> Result<Option<(u64, Bytes)>, StoreError> {
        Ok(None)
    }

    async fn remove(&mut self, _: &[Range<u64>]) -> Result<(), StoreError> {
        Ok(())
    }
}

#[tokio::test]
async fn a_failing_store_with_its_error() {
    let server = Server::without_jetstream();
    let node = monitored(&server, "shop").await;
    let is_loose = Arc::<AtomicBool>::default();
    let store = Cable {
        end: 1,
        is_loose: is_loose.clone(),
    };
    let producer = producer(&node).store(store).store_timeout(NEVER);
    let producer = soon(producer.spawn()).await.unwrap();
    is_loose.store(true, SeqCst);
    let _receipt = send(&producer, 1).await;

    let flow = stuck_for(&server.url(), "store_failing").await;
    let message = flow["stuck"]["message"].as_str().unwrap();
    assert!(message.contains("the cable is loose"), "{message}");
}

/// The handler's and the dead-letter handler's errors quote the message, as errors do.
#[tokio::test]
async fn failing_dead_letters_and_no_payload_header_or_key_in_any_answer() {
    let server = Server::start();
    let client = server.client().await;
    let mut answers = client.subscribe("_INBOX.>").await.unwrap();
    let node = monitored(&server, "shop").await;
    let consumer = ackline::ConsumerController::<String>::builder_with_codec(&node, FLOW, Raw);
    let consumer =
        consumer.dead_letters(|_| async { Err(BoxError::from("no room for the secret")) });
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let producer = ProducerController::<String>::builder_with_codec(&node, FLOW, Raw);
    let producer = producer.spawn().await.unwrap();
    let headers = Headers::from_iter([("secret", "secret")]);
    let _receipt = soon(producer.send_with_headers("secret".into(), &headers))
        .await
        .unwrap();
    next(&mut deliveries).await.reject("bad secret");
    blamed_for(&server.url(), "dead_letters_failing").await;

    let command = Process::command(&server.url(), &["recv", "keyed", "--sharded"]);
    let _blocked = Process::spawn_unread(command);
    let mut sender = Process::ackline(&server.url(), &["send", "keyed", "--sharded", "--whole"]);
    soon(sender.stdin().write_all(&b"secret\t".repeat(300_000)))
        .await
        .unwrap();
    let is_busy = |top: &Value| top["flows"][0]["stuck"]["reason"] == "handler_busy";
    top_until(&server.url(), &["keyed"], is_busy).await;

    client.publish("_INBOX.end", "".into()).await.unwrap();
    let mut all = String::new();
    while let Some(answer) = soon(answers.next())
        .await
        .filter(|answer| &*answer.subject != "_INBOX.end")
    {
        all += &String::from_utf8_lossy(&answer.payload);
    }
    assert!(all.contains("dead_letters_failing") && all.contains("handler_busy"));
    assert!(!all.contains("secret"));
}
