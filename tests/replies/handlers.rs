//! Each way of asking and of replying.

use std::collections::BTreeMap;

use ackline::{
    ConsumerController, Node, ProducerController, RequestNext,
    ask::{Answerer, AskError, AskErrorKind, Asker, Call},
    codec::Json,
    producer::SendErrorKind,
};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::{
    app::{ALL, Answer, App, FLOW, Pattern, Question, asker, check_all, question, reply, send_all},
    scaled,
    support::{Server, soon},
};

#[tokio::test(flavor = "multi_thread")]
async fn requests_and_plain_messages_share_a_flow_in_each_pattern() {
    let server = Server::start();
    for pattern in ALL {
        let (app, count) = (App::new(), scaled(3000));
        let serving = app.serve(&server.node().await, pattern).await;
        let (producer, asker) = asker(&server.node().await, pattern).await;
        let (mut pending, mut receipts) = (Vec::new(), Vec::new());
        for number in 0..count {
            match number % 3 {
                0 => receipts.push(soon(producer.send(question(number, 9))).await.unwrap()),
                _ => pending
                    .extend(send_all(&asker, [question(number, number as usize % 700)]).await),
            }
        }
        check_all(pending).await;
        for receipt in receipts {
            soon(receipt).await.unwrap();
        }
        app.assert_ran_once(0..count, pattern);
        assert_eq!(
            (producer.status().confirmed, serving.status().confirmed),
            (count, count)
        );
        assert_eq!(
            (producer.status().unconfirmed, serving.status().unconfirmed),
            (0, 0)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_reply_comes_in_pieces_through_a_small_server() {
    let server = Server::with_config("max_payload: 4096");
    for pattern in ALL {
        let _serving = App::new().serve(&server.node().await, pattern).await;
        let (_producer, asker) = asker(&server.node().await, pattern).await;
        let sizes = [scaled(3_000_000) as usize, 0, 16 << 10, 1, 20_000];
        check_all(
            send_all(
                &asker,
                (0..).zip(sizes).map(|(number, len)| question(number, len)),
            )
            .await,
        )
        .await;
    }
}

#[tokio::test]
async fn streams_and_batches_reply_in_any_order() {
    let node = Node::in_process();
    let consumer = ConsumerController::<Question>::builder(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let (answerer, (_producer, asker)) = (
        Answerer::new(&consumer),
        asker(&node, Pattern::PointToPoint).await,
    );
    let pending = send_all(&asker, (0..100).map(|number| question(number, 5))).await;

    let (request, port) = soon(answerer.calls().next()).await.unwrap().into_parts();
    std::thread::spawn(move || port.reply(request.answer()));
    let (mut batches, mut left) = (answerer.batches(32), 99);
    while left > 0 {
        let batch = soon(batches.next()).await.unwrap();
        left -= batch.len();
        batch.into_iter().rev().for_each(reply);
    }
    check_all(pending).await;
}

enum Msg {
    Permit(RequestNext<Question>),
    Replied(Result<Answer, AskError>),
    Batch(Vec<Call<Question, Answer>>),
}

/// It asks itself, which would never end if it blocked.
struct Both(Asker<Question, Answer>, mpsc::UnboundedSender<u64>);

#[ractor::actor(message = Msg, state = u64, arguments = u64)]
impl Both {
    async fn pre_start(&self, _: ActorRef<Msg>, first: u64) -> Result<u64, ActorProcessingErr> {
        Ok(first)
    }

    async fn handle(
        &self,
        myself: ActorRef<Msg>,
        message: Msg,
        next: &mut u64,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Msg::Permit(permit) if *next < 50 => {
                self.0
                    .send_with_permit(permit, question(*next, 3))?
                    .forward(myself, Msg::Replied);
                *next += 1;
            }
            Msg::Permit(_) => {}
            Msg::Batch(calls) => calls.into_iter().for_each(reply),
            Msg::Replied(answer) => self.1.send(answer?.number)?,
        }
        Ok(())
    }
}

#[tokio::test]
async fn an_actor_gets_replies_in_its_mailbox() {
    let (node, (answered, mut answers)) = (Node::in_process(), mpsc::unbounded_channel());
    let consumer = ConsumerController::builder(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let (producer, asker) = asker(&node, Pattern::PointToPoint).await;
    let (actor, _) = Actor::spawn(None, Both(asker.clone(), answered), 0)
        .await
        .unwrap();
    Answerer::new(&consumer).start_batches(actor.clone(), 8, Msg::Batch);
    producer.start(actor, Msg::Permit);
    let mut numbers = Vec::new();
    while numbers.len() < 50 {
        numbers.push(soon(answers.recv()).await.unwrap());
    }
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..50));

    let other = ProducerController::builder(&node, "other")
        .spawn()
        .await
        .unwrap();
    let refused = asker.send_with_permit(other.request_next().await.unwrap(), question(0, 0));
    assert!(matches!(
        refused.unwrap_err().kind(),
        SendErrorKind::OtherProducer
    ));
}

#[tokio::test]
async fn a_reply_type_may_change_and_be_untidy() {
    #[derive(Serialize, Deserialize)]
    struct New {
        added: Vec<u8>,
        #[serde(flatten)]
        rest: BTreeMap<String, serde_json::Value>,
        total: u32,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Old {
        total: u64,
        note: Option<String>,
        extra: serde_json::Value,
    }
    let server = Server::start();
    let consumer = ConsumerController::<u32>::builder(&server.node().await, FLOW)
        .spawn()
        .await
        .unwrap();
    let mut calls = Answerer::new(&consumer).calls();
    let extra = |total: u32| serde_json::json!({ format!("field {total}"): [total, "text", null] });
    tokio::spawn(async move {
        while let Some(call) = calls.next().await {
            let (total, added) = (*call, vec![1]);
            let rest = BTreeMap::from([("extra".into(), extra(total))]);
            call.reply(New { added, rest, total });
        }
    });
    let producer = ProducerController::builder(&server.node().await, FLOW)
        .spawn()
        .await
        .unwrap();
    for total in 0..100 {
        let old: Old = soon(Asker::new(&producer).ask(total)).await.unwrap();
        assert_eq!(
            (old.total, old.note, old.extra),
            (total.into(), None, extra(total))
        );
    }
    let wrong_type = soon(Asker::<u32, (u8, u8)>::new(&producer).ask(1))
        .await
        .unwrap_err();
    let wrong_codec = soon(Asker::<u32, Old>::with_codec(&producer, Json).ask(1))
        .await
        .unwrap_err();
    for error in [wrong_type, wrong_codec] {
        assert!(
            matches!(error.kind(), AskErrorKind::Undecodable(_)) && error.may_have_run(),
            "{error}"
        );
    }
}
