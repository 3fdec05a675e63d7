//! Each way in which a request ends without a reply.

use std::time::Duration;

use ackline::{
    ConsumerController, Node,
    ask::{Answerer, AskErrorKind, Asker},
};
use serde::{Deserialize, Serialize, ser::Error};

use crate::{
    app::{ALL, Answer, App, FLOW, Pattern, Question, asker, producer, question, reply},
    support::{Server, soon, until},
};

#[tokio::test]
async fn a_failed_attempt_is_repeated_and_a_dead_letter_is_an_error() {
    for pattern in ALL {
        let node = Node::in_process();
        let mut app = App::with(|call| async {
            match (call.number, call.attempt()) {
                (0, _) => call.reject("no"),
                (_, 1) => call.fail("not yet"),
                (_, 2) => drop(call),
                _ => reply(call),
            }
        });
        app.takes_dead_letters = true;
        let (_serving, (_producer, asker)) =
            (app.serve(&node, pattern).await, asker(&node, pattern).await);
        let error = soon(asker.ask(question(0, 1))).await.unwrap_err();
        assert!(matches!(error.kind(), AskErrorKind::DeadLettered) && error.may_have_run());
        assert_eq!(soon(asker.ask(question(1, 1))).await.unwrap().number, 1);
        assert_eq!(app.runs(), [0, 1, 1, 1]);
    }
}

#[tokio::test]
async fn a_stopped_producer_says_whether_it_had_the_request() {
    for pattern in ALL {
        let (node, app) = (
            Node::in_process(),
            App::with(|call| async { std::mem::forget(call) }),
        );
        let (_serving, (producer, asker)) =
            (app.serve(&node, pattern).await, asker(&node, pattern).await);
        let reply = soon(asker.send(question(0, 1))).await.unwrap();
        until(|| app.runs() == [0]).await;
        soon(producer.shutdown(Duration::ZERO)).await.unwrap_err();
        let errors = [soon(reply).await, asker.ask(question(1, 1)).await].map(Result::unwrap_err);
        assert!(
            errors
                .iter()
                .all(|it| matches!(it.kind(), AskErrorKind::Stopped(_)))
        );
        assert_eq!(errors.map(|it| it.may_have_run()), [true, false]);
    }
}

#[tokio::test]
async fn a_handler_that_only_confirms_is_named_as_the_cause() {
    let node = Node::in_process();
    let consumer = ConsumerController::<Question>::builder(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let (_producer, asker) = asker(&node, Pattern::PointToPoint).await;
    let reply = soon(asker.send(question(0, 1))).await.unwrap();
    soon(consumer.deliveries().next()).await.unwrap().confirm();
    let error = soon(reply).await.unwrap_err();
    assert!(matches!(error.kind(), AskErrorKind::NoReply) && error.may_have_run());
}

#[tokio::test]
async fn a_reply_past_either_limit_is_an_error_and_the_flow_goes_on() {
    let server = Server::start();
    for pattern in ALL {
        let (mut app, node) = (App::new(), server.node().await);
        app.max_message_size = Some(500_000);
        let _serving = app.serve(&node, pattern).await;
        let asker = Asker::<_, Answer>::new(&producer!(&node, pattern, .max_message_size(50_000)));
        for (number, len, expected) in [(0, 600_000, 500_000), (1, 400_000, 50_000)] {
            let error = soon(asker.ask(question(number, len))).await.unwrap_err();
            let AskErrorKind::ReplyTooLarge { size, limit, .. } = *error.kind() else {
                panic!("{error}")
            };
            assert!(
                size > len && limit == expected && error.may_have_run(),
                "{error}"
            );
        }
        assert!(
            soon(asker.ask(question(2, 40_000))).await.unwrap() == question(2, 40_000).answer()
        );
        app.assert_ran_once(0..3, pattern);
    }
}

#[tokio::test]
async fn a_request_past_the_consumers_limit_has_not_run() {
    for pattern in ALL {
        let (mut app, node) = (App::new(), Node::in_process());
        app.max_message_size = Some(1);
        let (_serving, (_producer, asker)) =
            (app.serve(&node, pattern).await, asker(&node, pattern).await);
        for number in 0..2 {
            let error = soon(asker.ask(question(number, 1))).await.unwrap_err();
            assert!(
                matches!(error.kind(), AskErrorKind::RequestTooLarge) && !error.may_have_run(),
                "{error}"
            );
        }
        assert_eq!(app.runs(), [0u64; 0]);
    }
}

#[tokio::test]
async fn a_reply_that_does_not_encode_settles_its_request() {
    #[derive(Debug, Deserialize)]
    struct Broken;
    impl Serialize for Broken {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(S::Error::custom("out of ink"))
        }
    }
    let node = Node::in_process();
    let consumer = ConsumerController::<Question>::builder(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let asker = Asker::<_, Broken>::new(&producer!(&node, Pattern::PointToPoint));
    let reply = soon(asker.send(question(0, 1))).await.unwrap();
    soon(Answerer::new(&consumer).calls().next())
        .await
        .unwrap()
        .reply(Broken);
    let error = soon(reply).await.unwrap_err();
    assert!(
        matches!(error.kind(), AskErrorKind::Unencodable(text) if text.contains("out of ink")),
        "{error}"
    );
}

#[tokio::test]
async fn a_request_that_is_refused_after_its_caller_has_gone_does_not_stop_the_producer() {
    let (mut app, node) = (App::new(), Node::in_process());
    app.max_message_size = Some(10);
    let _serving = app.serve(&node, Pattern::WorkPulling).await;
    let (producer, asker) = asker(&node, Pattern::WorkPulling).await;
    drop(soon(asker.send(question(u64::MAX, 1))).await.unwrap());
    until(|| producer.status().lost == 1).await;
    let unread = soon(asker.send(question(u64::MAX, 1))).await.unwrap();
    until(|| producer.status().unconfirmed == 0).await;
    drop(unread);
    until(|| producer.status().lost == 2).await;
    assert_eq!(soon(asker.ask(question(1, 1))).await.unwrap().number, 1);
}

#[tokio::test]
async fn a_poisonous_call_takes_no_other_of_its_batch_with_it() {
    let node = Node::in_process();
    let consumer = ConsumerController::<Question>::builder(&node, FLOW).max_attempts(1);
    let consumer = consumer
        .dead_letters(|_| async { Ok(()) })
        .spawn()
        .await
        .unwrap();
    let (_producer, asker) = asker(&node, Pattern::PointToPoint).await;
    let pending = crate::app::send_all(&asker, (0..10).map(|number| question(number, 1))).await;
    until(|| consumer.status().backlog >= 9).await;
    let mut batches = Answerer::new(&consumer).batches(10);
    tokio::spawn(async move {
        while let Some(batch) = batches.next().await {
            if batch
                .iter()
                .all(|call: &crate::app::Asked| call.number != 6)
            {
                batch.into_iter().for_each(reply);
            }
        }
    });
    for (question, reply) in pending {
        assert_eq!(
            soon(reply).await.is_ok(),
            question.number != 6,
            "{question:?}"
        );
    }
}
