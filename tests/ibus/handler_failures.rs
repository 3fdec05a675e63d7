//! However a handler ends, its requester hears of it.

use std::future::Ready;

use ackline::{
    BoxError,
    ibus::{Responder, Response, SendError, StreamError},
};

use crate::{harness::*, support::soon};

fn handler_error(text: &str) -> Result<(), StreamError> {
    Err(StreamError::Handler(text.to_owned()))
}

/// Runs `fail` in a handler before its reply, and in another after one element.
async fn assert_reported(fail: fn() -> Result<(), BoxError>, text: &str) {
    let (_server, node) = start().await;
    let mut streaming = true;
    let serving = service(&node).spawn(move |_, responder| {
        streaming = !streaming;
        async move {
            if !streaming {
                let _held = responder;
                return fail();
            }
            let mut writer = responder.stream();
            writer.array("n", &[])?.send(&0).await?;
            fail()
        }
    });
    let _service = serving.await.unwrap();
    assert_eq!(response(ask(&node).await), Response::from_text(500, text));
    let streamed = numbers(&mut sections(ask(&node).await)).await;
    assert_eq!(streamed, (vec![0], handler_error(text)));
}

#[tokio::test]
async fn a_panic_gives_a_500_or_a_close_with_an_error() {
    assert_reported(|| panic!("a secret"), "the handler panicked").await;
}

#[tokio::test]
async fn a_returned_error_keeps_its_text_from_the_requester() {
    assert_reported(|| Err("a secret".into()), "the handler failed").await;
}

#[tokio::test]
async fn returning_without_an_end_is_an_error() {
    assert_reported(|| Ok(()), "the handler dropped its reply unfinished").await;
}

#[tokio::test]
async fn a_panic_before_the_handlers_future_leaves_the_service_running() {
    let (_server, node) = start().await;
    let handler = |_, _: Responder| -> Ready<Result<(), BoxError>> { panic!("at once") };
    let _service = service(&node).spawn(handler).await.unwrap();
    for _ in 0..2 {
        assert_eq!(response(ask(&node).await).status(), 500);
    }
}

#[tokio::test]
async fn a_writer_dropped_by_a_handler_that_runs_on_closes_at_once() {
    let (_server, node) = start().await;
    let serving = service(&node).spawn(|_, responder| async move {
        drop(responder.stream());
        std::future::pending().await
    });
    let _service = serving.await.unwrap();
    let (_, outcome) = numbers(&mut sections(ask(&node).await)).await;
    let dropped = handler_error("the handler dropped its reply unfinished");
    assert_eq!(outcome, dropped);
}

#[tokio::test]
async fn a_responder_dropped_on_another_thread_gives_a_500() {
    let (_server, node) = start().await;
    let mut desk = Desk::open(service(&node)).await;
    let (reply, _) = tokio::join!(ask(&node), async {
        let request = desk.next().await;
        std::thread::spawn(move || drop(request))
    });
    assert_eq!(response(reply).status(), 500);
}

#[tokio::test]
async fn a_writer_that_outlives_its_failed_handler_sends_nothing() {
    let (_server, node) = start().await;
    let (sender, mut writers) = tokio::sync::mpsc::unbounded_channel();
    let serving = service(&node).spawn(move |_, responder| {
        sender.send(responder.stream()).unwrap();
        async { Err("gave up".into()) }
    });
    let _service = serving.await.unwrap();
    let (_, outcome) = numbers(&mut sections(ask(&node).await)).await;
    assert_eq!(outcome, handler_error("the handler failed"));
    let sent = soon(writers.recv().await.unwrap().object("n", &[], &0)).await;
    assert!(matches!(sent, Err(SendError::Stopped)), "{sent:?}");
}

#[tokio::test]
async fn an_error_without_text_does_not_pass_for_success() {
    let (_server, node) = start().await;
    let serving =
        service(&node).spawn(|_, responder| async move { Ok(responder.stream().fail("").await?) });
    let _service = serving.await.unwrap();
    let (_, outcome) = numbers(&mut sections(ask(&node).await)).await;
    assert_eq!(outcome, handler_error("unknown error"));
}

#[tokio::test]
async fn an_error_that_quotes_the_request_is_cut_to_fit_a_packet() {
    let (server, node) = start_with("max_payload: 1001").await;
    let _desk = Desk::open(service(&node)).await;
    let json = format!(r#"{{"WSID":"{}"}}"#, "é".repeat(490));
    let packet = Peer::asking_with(&server, json.as_bytes())
        .await
        .next()
        .await;
    let text = packet.strip_prefix(b"\x00\x0atext/plain\x90\x01").unwrap();
    assert!(str::from_utf8(text).unwrap().ends_with('é'));
}
