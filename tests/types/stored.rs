//! What one version of a type has stored, the next one reads.

use std::time::Duration;

use ackline::{
    ConsumerController, Node, ProducerController,
    codec::{Bincode, Codec, Raw},
    consumer::JetStreamDeadLetters,
    durable::{DiskStore, JetStreamStore, Store},
};
use futures_util::TryStreamExt;

use crate::{
    fixture::{FLOW, NEVER, next, send},
    support::{Server, soon},
    versions::{Meaning, New, Old, Pattern, Receiver, Settings, Version},
};

async fn store<T: Send + 'static>(
    codec: impl Codec<T>,
    store: impl Store,
    messages: impl IntoIterator<Item = T>,
) {
    let builder = ProducerController::builder_with_codec(&Node::in_process(), FLOW, codec);
    let producer = builder.store(store).spawn().await.unwrap();
    for message in messages {
        send(&producer, message).await;
    }
    producer.shutdown(Duration::ZERO).await.unwrap_err();
}

async fn several_versions_in_one_store<S: Store>(node: &Node, open: impl AsyncFn() -> S) {
    let meanings = |from: u32, has_refunds: bool| {
        (from..from + 3000).map(move |nr| (has_refunds && nr % 2 == 0, 7, nr))
    };
    let (shapeless, mut plain): (Meaning, _) = ((true, 7, 9000), Vec::new());
    Bincode.encode(&New::of(shapeless), &mut plain).unwrap();
    store(Bincode, open().await, meanings(0, false).map(Old::of)).await;
    store(Bincode, open().await, meanings(3000, true).map(New::of)).await;
    store(Bincode, open().await, meanings(6000, false).map(Old::of)).await;
    store(Raw, open().await, [plain]).await;

    let consumer = Receiver::start::<New>(node, Pattern::PointToPoint, Settings::default()).await;
    let producer = ProducerController::<New>::builder(node, FLOW).store(open().await);
    soon(producer.spawn().await.unwrap().shutdown(NEVER))
        .await
        .unwrap();
    let sent = meanings(0, false)
        .chain(meanings(3000, true))
        .chain(meanings(6000, false));
    assert!(consumer.got.take().into_iter().eq(sent.chain([shapeless])));
    assert_eq!((consumer.status)().unchecked, 1);
}

#[tokio::test]
async fn an_outbox_on_disk_holds_several_versions() {
    let directory = tempfile::tempdir().unwrap();
    let open = async || DiskStore::open(&directory).await.unwrap();
    several_versions_in_one_store(&Node::in_process(), open).await;
}

#[tokio::test]
async fn so_does_one_in_jetstream() {
    let server = Server::start();
    let node = server.node().await;
    several_versions_in_one_store(&node, async || {
        JetStreamStore::open(&node, "till").await.unwrap()
    })
    .await;
}

#[tokio::test]
async fn a_stored_dead_letter_is_read_by_the_next_version_and_still_by_plain_bincode() {
    let server = Server::start();
    let node = server.node().await;
    let store = JetStreamDeadLetters::open(&node, FLOW).await.unwrap();
    let consumer = ConsumerController::<Old>::builder(&node, FLOW).dead_letters(store.clone());
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let producer = ProducerController::builder(&node, FLOW)
        .spawn()
        .await
        .unwrap();
    let receipt = send(&producer, Old::of((false, 1, 2))).await;
    next(&mut deliveries).await.reject("no funds");
    soon(receipt).await.unwrap_err();

    let letter = store.letters().try_next().await.unwrap().unwrap();
    assert_eq!(letter.decode::<New>().unwrap().meaning(), (false, 1, 2));
    assert_eq!(
        Bincode.decode(&letter.payload).ok(),
        Some(Old::of((false, 1, 2)))
    );
}
