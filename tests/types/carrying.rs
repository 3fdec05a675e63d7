//! Shapes reach the consumer, whatever their size and number and whatever the link does.

use std::time::Duration;

use ackline::{
    ConsumerController, Node, ProducerController,
    codec::{Bincode, Codec, Raw},
    producer::ReceiptError,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    fixture::*,
    support::{Server, soon, until},
    versions::{New, Old, Version},
};

/// Its shape changes with each bit of the number, and grows with `width`.
fn untidy(number: u64, width: u64) -> Value {
    let element = |bit: u64| match number >> (bit % 12) & 1 {
        0 => json!(number),
        _ => json!({ "text": "x".repeat(bit as usize % 5), "none": null }),
    };
    (0..width).map(element).collect()
}

async fn carry_untidy_values(rig: Rig, count: u64, width: impl Fn(u64) -> u64) {
    lose_at_random(&rig.proxy, 20);
    let consumer = ConsumerController::<Value>::builder(&rig.receiving, FLOW)
        .spawn()
        .await
        .unwrap();
    let producer = ProducerController::builder(&rig.sending, FLOW)
        .spawn()
        .await
        .unwrap();
    let sending = async {
        for number in 0..count {
            send(&producer, untidy(number, width(number))).await;
        }
    };
    let receiving = async {
        let mut deliveries = consumer.deliveries();
        for number in 0..count {
            let delivery = next(&mut deliveries).await;
            assert!(*delivery == untidy(number, width(number)), "{number}");
            delivery.confirm();
        }
    };
    tokio::join!(sending, receiving);
    soon(producer.shutdown(NEVER)).await.unwrap();
    assert_eq!(
        (producer.status().unchecked, consumer.status().unchecked),
        (0, 0)
    );
}

#[tokio::test]
async fn thousands_of_shapes_cross_a_lossy_link() {
    let width = |number| if number % 500 == 1 { 50_000 } else { 12 };
    carry_untidy_values(Rig::start().await, 3000, width).await;
}

#[tokio::test]
async fn so_do_shapes_that_are_larger_than_a_frame() {
    let rig = Rig::on(Server::with_config("max_payload: 1024")).await;
    carry_untidy_values(rig, 60, |number| (number + 1) % 6 * 300 + 1).await;
}

#[tokio::test]
async fn a_shape_crosses_once_and_not_with_each_frame() {
    let rig = Rig::start().await;
    let frames = rig.watch(Kind::Data);
    let mut deliveries = ConsumerController::<New>::builder(&rig.receiving, FLOW)
        .spawn()
        .await
        .unwrap()
        .deliveries();
    let producer = ProducerController::builder(&rig.sending, FLOW)
        .spawn()
        .await
        .unwrap();
    for amount in 0..50 {
        let receipt = send(&producer, Old::of((false, 7, amount))).await;
        let delivery = next(&mut deliveries).await;
        assert_eq!(delivery.meaning(), (false, 7, amount));
        delivery.confirm();
        soon(receipt).await.unwrap();
    }
    let names_a_field = |frame: &Vec<u8>| frame.windows(6).any(|bytes| bytes == b"amount");
    assert_eq!((frames.count(names_a_field), frames.len()), (1, 49));
}

#[tokio::test]
async fn a_flow_that_does_not_resend_survives_the_loss_of_the_frame_that_had_the_shape() {
    let rig = Rig::start().await;
    let consumer = ConsumerController::<New>::builder(&rig.receiving, FLOW).resend_lost(false);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let producer = ProducerController::builder(&rig.sending, FLOW)
        .spawn()
        .await
        .unwrap();
    let lost = rig.lose(Kind::Data, 0..1);
    send(&producer, Old::of((false, 7, 0))).await;
    next(&mut deliveries).await.confirm();
    send(&producer, Old::of((false, 7, 1))).await;
    lost.reaches(1).await;
    send(&producer, Old::of((false, 7, 2))).await;
    assert_eq!(next(&mut deliveries).await.meaning(), (false, 7, 2));
}

#[tokio::test(start_paused = true)]
async fn a_flow_with_one_end_that_has_no_shapes_is_read_as_plain_bincode_and_counted_as_unchecked()
{
    let (node, message, mut plain) = (Node::in_process(), Old::of((false, 1, 2)), Vec::new());
    Bincode.encode(&message, &mut plain).unwrap();

    let typed = ConsumerController::<Old>::builder(&node, "to")
        .spawn()
        .await
        .unwrap();
    send(
        &ProducerController::builder_with_codec(&node, "to", Raw)
            .spawn()
            .await
            .unwrap(),
        plain.clone(),
    )
    .await;
    assert_eq!(*next(&mut typed.deliveries()).await, message);
    assert_eq!(typed.status().unchecked, 1);

    let typed = ProducerController::builder(&node, "from")
        .spawn()
        .await
        .unwrap();
    let raw = ConsumerController::<Vec<u8>>::builder_with_codec(&node, "from", Raw)
        .spawn()
        .await
        .unwrap();
    send(&typed, message).await;
    let (payload, confirmer) = next(&mut raw.deliveries()).await.into_parts();
    assert_eq!(payload, plain);
    confirmer.confirm();
    until(|| typed.status().unchecked == 1).await;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Note { text: String },
}

#[tokio::test(start_paused = true)]
async fn a_message_that_is_handed_back_is_read_along_its_shape() {
    let (node, note) = (
        Node::in_process(),
        Tagged::Note {
            text: "x".repeat(200),
        },
    );
    let producer = ProducerController::builder(&node, "nobody")
        .spawn()
        .await
        .unwrap();
    send(&producer, note.clone()).await;
    let left = producer.shutdown(Duration::ZERO).await.unwrap_err();
    assert_eq!(left.messages().next().unwrap().unwrap(), note);

    let receipt = send(
        &ProducerController::builder(&node, FLOW)
            .spawn()
            .await
            .unwrap(),
        note.clone(),
    )
    .await;
    let small = ConsumerController::<Tagged>::builder(&node, FLOW).max_message_size(100);
    small.spawn().await.unwrap().start(actor().await, job(drop));
    assert_eq!(soon(receipt).await, Err(ReceiptError::TooLarge(vec![note])));
}
