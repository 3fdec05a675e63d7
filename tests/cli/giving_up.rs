//! How `send` fails.

use std::time::Duration;

use ackline::{ConsumerController, codec::Raw, consumer::ConsumerBuilder};

use crate::{
    assert_fails,
    fixture::{FLOW, next},
    numbered, send,
    support::{Process, Proxy, Server},
};

async fn consumer(server: &Server) -> ConsumerBuilder<String> {
    ConsumerController::builder_with_codec(&server.node().await, FLOW, Raw)
}

#[tokio::test]
async fn with_no_consumer_it_times_out_and_counts_all_of_its_input() {
    let server = Server::without_jetstream();
    let mut sender = send(&server.url(), &["--timeout", "0.2"], numbered(0..5));
    assert_fails(&mut sender, "no consumer: 5 unconfirmed, 0 confirmed").await;
}

#[tokio::test]
async fn the_timeout_counts_from_the_last_confirmation() {
    let server = Server::without_jetstream();
    let mut deliveries = consumer(&server).await.spawn().await.unwrap().deliveries();
    let mut sender = send(&server.url(), &["--timeout", "2"], numbered(0..40));
    // Together these take longer than the timeout.
    for _ in 0..25 {
        next(&mut deliveries).await.confirm();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_fails(&mut sender, "15 unconfirmed, 25 confirmed").await;
}

#[tokio::test]
async fn time_in_which_it_stands_still_is_no_timeout() {
    let server = Server::without_jetstream();
    let mut deliveries = consumer(&server).await.spawn().await.unwrap().deliveries();
    let mut sender = send(&server.url(), &["--timeout", "2"], "one\n");
    let delivery = next(&mut deliveries).await;
    // It gets a moment to look at its clock before and after.
    for (signal, millis) in [("CONT", 100), ("STOP", 2500), ("CONT", 100)] {
        sender.signal(signal);
        tokio::time::sleep(Duration::from_millis(millis)).await;
    }
    delivery.confirm();
    sender.succeeds().await;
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
async fn bad_arguments_are_named() {
    let server = Server::without_jetstream();
    for (args, cause) in [
        (&["send", FLOW, "no-such-file"][..], "no-such-file"),
        (&["send", FLOW, "src"], "\"src\""),
        (&["send", "a b"], "not a valid name"),
        (&["recv", "a.>"], "not a valid name"),
        (&["send", FLOW, "--timeout", "0"], "--timeout"),
        (&["send", FLOW, "--timeout", "NaN"], "--timeout"),
        (&["recv", FLOW, "--count", "many"], "--count"),
    ] {
        assert_fails(&mut Process::ackline(&server.url(), args), cause).await;
    }
}

#[tokio::test]
async fn the_chunks_of_one_large_message_count_as_progress() {
    let server = Server::without_jetstream();
    let proxy = Proxy::start(&server).await;
    let consumer =
        ConsumerController::<Vec<u8>>::builder_with_codec(&proxy.node().await, FLOW, Raw);
    let consumer = consumer.window_bytes(4096).spawn().await.unwrap();
    let mut deliveries = consumer.deliveries();
    proxy.pause(true);
    let mut sender = send(
        &server.url(),
        &["--whole", "--timeout", "2"],
        vec![0; 1 << 20],
    );
    // Each moment of an open link lets a few small windows through, and together they outlast the timeout.
    let trickle = async {
        for _ in 0..30 {
            tokio::time::sleep(Duration::from_millis(100)).await;
            proxy.pause(false);
            tokio::time::sleep(Duration::from_millis(2)).await;
            proxy.pause(true);
        }
        proxy.pause(false);
    };
    tokio::join!(trickle, async { next(&mut deliveries).await.confirm() });
    sender.succeeds().await;
}
