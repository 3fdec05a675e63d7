//! How `send` fails.

use ackline::{ConsumerController, ProducerController, codec::Raw, consumer::ConsumerBuilder};
use tempfile::NamedTempFile;

use crate::{
    assert_fails,
    fixture::{FLOW, next},
    numbered, send,
    support::{Process, Server, soon, until},
};

async fn consumer(server: &Server) -> ConsumerBuilder<String> {
    ConsumerController::builder_with_codec(&server.node().await, FLOW, Raw)
}

/// A file is all there from the start, however late this process gets to run.
fn send_file(server: &Server, timeout: &str, lines: u32) -> (Process, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, numbered(0..lines)).unwrap();
    let options = [file.path().to_str().unwrap(), "--timeout", timeout];
    (send(&server.url(), &options, ""), file)
}

#[tokio::test]
async fn with_no_consumer_it_times_out_and_counts_all_of_its_input() {
    let server = Server::without_jetstream();
    let (mut sender, _file) = send_file(&server, "0.2", 5);
    assert_fails(&mut sender, "no consumer: 5 unconfirmed, 0 confirmed").await;
}

/// When the timeout strikes is tested beside its code, on a paused clock.
#[tokio::test]
async fn a_consumer_that_stops_confirming_is_given_up_on_with_all_input_accounted_for() {
    let server = Server::without_jetstream();
    let mut deliveries = consumer(&server).await.spawn().await.unwrap().deliveries();
    let _holder = tokio::spawn(async move {
        for _ in 0..25 {
            next(&mut deliveries).await.confirm();
        }
        (next(&mut deliveries).await, deliveries)
    });
    let (mut sender, _file) = send_file(&server, "1", 40);
    assert_fails(&mut sender, "gave up after 1s").await;
    let said = sender.stderr();
    let counts = |done| format!(" {} unconfirmed, {done} confirmed", 40 - done);
    assert!((0..=25).any(|done| said.contains(&counts(done))), "{said}");
}

#[tokio::test]
async fn a_signal_ends_it_with_the_count_of_what_is_unconfirmed() {
    let server = Server::without_jetstream();
    let mut deliveries = consumer(&server).await.spawn().await.unwrap().deliveries();
    let mut sender = send(&server.url(), &[], numbered(0..5));
    let _held = next(&mut deliveries).await;
    sender.signal("INT");
    assert_fails(&mut sender, "interrupted: 5 unconfirmed").await;
}

#[tokio::test]
async fn a_dead_letter_is_no_success() {
    let server = Server::without_jetstream();
    let consumer = consumer(&server).await.dead_letters(|_| async { Ok(()) });
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let mut sender = send(&server.url(), &[], "bad\n");
    next(&mut deliveries).await.reject("no stock");
    assert_fails(&mut sender, "1 dead letter").await;
}

#[tokio::test]
async fn a_line_over_the_consumers_limit_fails_after_those_before_it() {
    let server = Server::without_jetstream();
    let consumer = consumer(&server).await.max_message_size(5);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let mut sender = send(&server.url(), &[], "one\ntwo\nfar too long\nfour\n");
    for line in ["one", "two"] {
        let delivery = next(&mut deliveries).await;
        assert_eq!(*delivery, line);
        delivery.confirm();
    }
    assert_fails(&mut sender, "the limit is 5").await;
}

#[tokio::test]
async fn a_producer_that_fails_still_accounts_for_a_long_input() {
    let server = Server::without_jetstream();
    let consumer = consumer(&server).await.max_message_size(0);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let _reader = tokio::spawn(async move { deliveries.next().await });
    let (mut sender, _file) = send_file(&server, "600", 60_000);
    assert_fails(&mut sender, " 0 confirmed").await;
    let said = sender.stderr();
    let is_whole = said.contains(" 60000 unconfirmed, 0 confirmed");
    assert!(is_whole || said.contains("there is more input"), "{said}");
}

#[tokio::test]
async fn input_that_cannot_be_read_is_named() {
    let server = Server::without_jetstream();
    for (file, cause) in [("no-such-file", "no-such-file"), ("src", "\"src\"")] {
        assert_fails(&mut send(&server.url(), &[file], ""), cause).await;
    }
}

/// `--timeout` counts on this.
#[tokio::test]
async fn the_chunks_of_one_large_message_show_as_progress() {
    let server = Server::without_jetstream();
    let node = server.node().await;
    let consumer = ConsumerController::<Vec<u8>>::builder_with_codec(&node, FLOW, Raw);
    let consumer = consumer.window_bytes(4096).spawn().await.unwrap();
    let mut deliveries = consumer.deliveries();
    let producer = ProducerController::<Vec<u8>>::builder_with_codec(&node, FLOW, Raw);
    let producer = producer.spawn().await.unwrap();
    soon(producer.send(vec![0; 1 << 20])).await.unwrap();
    let _held = next(&mut deliveries).await;
    until(|| producer.status().settled_bytes > 0).await;
    assert_eq!(producer.status().confirmed, 0);
}
