//! Stores that something else has changed.

use std::fs;

use ackline::{
    BoxError, ConsumerController, Node, ProducerController, async_nats::jetstream,
    durable::DiskStore,
};

use crate::{assert_says, fixture::*, support::soon};

#[tokio::test]
async fn a_record_deleted_from_the_stream_is_reported_as_the_messages_it_held() {
    let flow = Flow::new(Kind::JetStream).await;
    let first = flow.producer().await;
    for number in 1..=5 {
        store(&first, number..=number).await;
    }
    leave(first).await;
    let context = jetstream::new(flow.server.client().await);
    let stream = context.get_stream("ackline~outbox~a").await.unwrap();
    stream.delete_message(4).await.unwrap();

    let second = flow.producer().await;
    let error = soon(second.stopped()).await.unwrap_err();
    assert_says(&error, "messages 3 to 3 are missing");

    stream.purge().await.unwrap();
    let error = flow.builder().await.spawn().await.unwrap_err();
    assert_says(&error, "record 7 of the store is damaged");
}

fn message(number: u64) -> String {
    format!("message {number} {}", "x".repeat(3000))
}

/// The file of a store that holds ten messages, in a record each.
async fn ten_messages() -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let store = DiskStore::open(&directory).await.unwrap();
    let producer = ProducerController::builder(&Node::in_process(), FLOW).store(store);
    let producer = producer.spawn().await.unwrap();
    for number in 1..=10 {
        let receipt = producer.send(message(number)).await.unwrap();
        soon(receipt.stored()).await.unwrap();
    }
    leave(producer).await;
    fs::read(directory.path().join("outbox.redb")).unwrap()
}

/// Delivers all ten or fails. Panics on any other message.
async fn deliver(file: &[u8]) -> Result<(), BoxError> {
    let (directory, node) = (tempfile::tempdir()?, Node::in_process());
    fs::write(directory.path().join("outbox.redb"), file)?;
    let store = DiskStore::open(&directory).await?;
    let consumer = ConsumerController::<String>::builder(&node, FLOW);
    let mut deliveries = consumer.spawn().await?.deliveries();
    let producer = ProducerController::<String>::builder(&node, FLOW).store(store);
    let producer = producer.spawn().await?;
    for number in 1..=10 {
        tokio::select! {
            Some(delivery) = soon(deliveries.next()) => {
                assert!(*delivery == message(number));
                delivery.confirm();
            }
            end = producer.stopped() => return Err(end.unwrap_err().into()),
        }
    }
    producer.shutdown(crate::support::PATIENCE).await?;
    Ok(producer.stopped().await?)
}

#[tokio::test]
async fn a_changed_byte_in_a_message_names_its_record() {
    let mut file = ten_messages().await;
    for at in 0..file.len() {
        if file[at..].starts_with(b"message 4 ") {
            file[at] ^= 1;
        }
    }
    let error = deliver(&file).await.unwrap_err();
    assert_says(&*error, "record 5 of the store is damaged: its checksum");
}

#[tokio::test]
async fn damage_anywhere_in_the_file_is_reported_or_harmless() {
    let file = ten_messages().await;
    let mut reported = 0;
    for (number, page) in file.chunks(4096).enumerate() {
        if page.iter().all(|&byte| byte == 0) {
            continue;
        }
        let start = number * 4096;
        let (mut zeroed, mut flipped) = (file.clone(), file.clone());
        zeroed[start..start + page.len()].fill(0);
        flipped[start + 2 + number % 12] ^= 1;
        for damaged in [&zeroed[..], &flipped, &file[..start]] {
            if let Err(error) = deliver(damaged).await {
                let text = crate::explain(&*error);
                assert!(
                    text.contains("damaged") || text.contains("missing"),
                    "{text}"
                );
                reported += 1;
            }
        }
    }
    assert!(reported > 20);
}
