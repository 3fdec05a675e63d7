//! The handler never gets further ahead than its window, and hears why it must stop.

use std::time::{Duration, Instant};

use ackline::ibus::{SendError, StreamError};
use futures_util::StreamExt;

use crate::{harness::*, support::soon};

#[tokio::test]
async fn by_default_a_send_returns_only_with_its_go_on() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let mut peer = Peer::asking(&server).await;
    let mut writer = desk.next().await.1.stream();
    let sending = tokio::spawn(async move { writer.object("n", &[], &0).await.map(|()| writer) });

    peer.learn_control_inbox().await;
    peer.next().await;
    peer.hears_nothing_from(&node).await;
    assert!(!sending.is_finished());
    peer.send(GO_ON).await;
    assert!(soon(sending).await.unwrap().is_ok());
}

#[tokio::test]
async fn each_go_on_is_one_credit_and_the_close_waits_for_the_last() {
    let (server, node) = start().await;
    let handler = Desk::open(service(&node).window(3)).await.count_to(5);
    let mut peer = Peer::asking(&server).await;
    peer.learn_control_inbox().await;
    for packet in [FIRST_NUMBER, b"\x051", b"\x052"] {
        assert_eq!(peer.next().await, packet);
    }
    for packet in [
        Some(&b"\x053"[..]),
        Some(b"\x054"),
        None,
        None,
        Some(b"\x01"),
    ] {
        peer.hears_nothing_from(&node).await;
        peer.send(GO_ON).await;
        if let Some(packet) = packet {
            assert_eq!(peer.next().await, packet);
        }
    }
    soon(handler).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_window_of_large_elements_stops_at_four_mebibytes() {
    let (server, node) = start().await;
    let serving = service(&node).window(64).spawn(|_, responder| async move {
        let mut writer = responder.stream();
        loop {
            writer.object_raw("blob", &[], vec![7; 1_000_000]).await?;
        }
    });
    let _service = serving.await.unwrap();
    let mut peer = Peer::asking(&server).await;
    peer.learn_control_inbox().await;
    for _ in 0..5 {
        peer.next().await;
    }
    peer.hears_nothing_from(&node).await;
    peer.send(GO_ON).await;
    peer.next().await;
    peer.hears_nothing_from(&node).await;
}

#[tokio::test]
async fn a_dropped_send_neither_widens_the_window_nor_repeats_the_heading() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let mut peer = Peer::asking(&server).await;
    let mut writer = desk.next().await.1.stream();
    let mut array = writer.array("n", &[]).unwrap();
    tokio::select! {
        sent = array.send(&0) => panic!("{sent:?}"),
        () = peer.learn_control_inbox() => {}
    }
    assert_eq!(peer.next().await, FIRST_NUMBER);

    let (sent, ()) = tokio::join!(soon(array.send(&1)), async {
        peer.hears_nothing_from(&node).await;
        peer.send(GO_ON).await;
        assert_eq!(peer.next().await, &b"\x051"[..]);
        peer.send(GO_ON).await;
    });
    sent.unwrap();
}

#[tokio::test]
async fn a_refusal_fails_that_send_and_every_later_one() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    for (answer, expected) in [(NO_CONSUMER, "NoConsumer"), (SLOW_CONSUMER, "SlowConsumer")] {
        let mut peer = Peer::asking(&server).await;
        let mut writer = desk.next().await.1.stream();
        let (first, ()) = tokio::join!(soon(writer.object("n", &[], &0)), async {
            peer.learn_control_inbox().await;
            peer.next().await;
            peer.send(answer).await;
        });
        let second = writer.object("n", &[], &1).await;
        for outcome in [first, second] {
            assert_eq!(format!("{outcome:?}"), format!("Err({expected})"));
        }
        let finished = format!("{:?}", writer.finish().await);
        assert_eq!(finished, format!("Err(Incomplete({expected}))"));
        assert_eq!(peer.next().await, &b"\x01"[..]);
    }
}

#[tokio::test]
async fn a_handler_with_credit_left_hears_a_refusal_at_its_next_send() {
    let (server, node) = start().await;
    let mut desk = Desk::open(service(&node).window(64)).await;
    let mut peer = Peer::asking(&server).await;
    let mut writer = desk.next().await.1.stream();
    writer.object("n", &[], &0).await.unwrap();
    peer.learn_control_inbox().await;
    peer.send(NO_CONSUMER).await;
    peer.reach(&node).await;
    let sent = writer.object("n", &[], &1).await;
    assert!(matches!(sent, Err(SendError::NoConsumer)), "{sent:?}");
}

#[tokio::test]
async fn a_silent_requester_times_the_send_out_after_the_allowance() {
    let (server, node) = start().await;
    let settings = service(&node).base_allowance(BRIEF);
    let mut desk = Desk::open(settings.allowed_kbits_per_sec(80)).await;
    let mut peer = Peer::asking(&server).await;
    let mut writer = desk.next().await.1.stream();

    let started = Instant::now();
    let sent = soon(writer.object_raw("blob", &[], vec![0; 5000])).await;
    assert!(matches!(sent, Err(SendError::TimedOut)), "{sent:?}");
    // Half a second for the length, and half a second for the answer to travel.
    assert!(started.elapsed() >= BRIEF + Duration::from_secs(1));

    writer.finish().await.unwrap_err();
    peer.learn_control_inbox().await;
    peer.next().await;
    let close = b"\x01the requester did not answer within the allowance";
    assert_eq!(peer.next().await, &close[..]);
}

#[tokio::test]
async fn go_on_is_said_only_when_the_application_takes_the_element() {
    let (server, node) = start().await;
    let (mut peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    peer.send(FIRST_NUMBER).await;
    peer.send(b"\x051").await;
    peer.hears_nothing_from(&node).await;
    let mut array = next_array(&mut sections).await;
    for _ in 0..2 {
        peer.hears_nothing_from(&node).await;
        soon(array.next()).await.unwrap().unwrap();
        assert_eq!(peer.next().await, GO_ON);
    }
}

#[tokio::test]
async fn an_element_left_past_its_allowance_is_a_slow_consumer() {
    let (server, node) = start().await;
    let settings = requester(&node).base_allowance(BRIEF);
    let (mut peer, mut sections) =
        Peer::streaming(&server, settings.allowed_kbits_per_sec(80)).await;

    let started = Instant::now();
    peer.send(&[FIRST_NUMBER, &[b' '; 5000]].concat()).await;
    assert_eq!(peer.next().await, SLOW_CONSUMER);
    assert!(started.elapsed() >= BRIEF + Duration::from_millis(500));

    peer.send(b"\x01").await;
    let slow = Err(StreamError::SlowConsumer);
    assert_eq!(numbers(&mut sections).await, (vec![], slow));
    assert!(sections.next().await.is_none());
}

#[tokio::test]
async fn dropping_or_cancelling_says_no_consumer_without_waiting_for_a_packet() {
    let (server, node) = start().await;
    let (mut peer, sections) = Peer::streaming(&server, requester(&node)).await;
    drop(sections);
    assert_eq!(peer.next().await, NO_CONSUMER);

    let (mut peer, mut sections) = Peer::streaming(&server, requester(&node)).await;
    peer.send(FIRST_NUMBER).await;
    let mut array = next_array(&mut sections).await;
    sections.cancel();
    assert_eq!(peer.next().await, NO_CONSUMER);
    assert_eq!(array.next().await, Some(Err(StreamError::Cancelled)));
    assert_eq!(numbers(&mut sections).await.1, Err(StreamError::Cancelled));
    drop(sections);
    peer.hears_nothing_from(&node).await;
}

#[tokio::test]
async fn a_request_dropped_before_its_reply_turns_the_handler_away() {
    let (server, node) = start().await;
    let (mut peer, asking) = Peer::asked(&server, requester(&node)).await;
    asking.abort();
    asking.await.unwrap_err();
    peer.name_control_inbox().await;
    assert_eq!(peer.next().await, NO_CONSUMER);
}

#[tokio::test]
async fn a_long_stream_fits_through_a_subscription_as_small_as_the_window() {
    let (server, node) = start().await;
    for window in [1, 64] {
        // The control inbox takes one more place.
        let options = async_nats::ConnectOptions::new().subscription_capacity(window + 1);
        let small = ackline::Node::builder().options(options);
        let small = small.connect(&server.url()).await.unwrap();
        let mut desk = Desk::open(service(&node).window(window)).await;
        let (sent, received) = tokio::join!(
            async { send_numbers(desk.next().await.1, 1000).await },
            async { numbers(&mut sections(ask(&small).await)).await },
        );
        sent.unwrap();
        assert_eq!(received, ((0..1000).collect(), Ok(())));
        desk.service.shutdown(NEVER).await.unwrap();
    }
}
