//! Stores that earlier releases wrote. Never change a fixture: add one for each new version.
//!
//! Both of version 1 are of the flow `orders` and the producer `checkout`, with raw messages. Numbers 1 to 6 were
//! stored, and 1, 2 and 4 confirmed. Number 5 has a header and spans three records.

use std::{fs, path::Path};

use ackline::{
    ConsumerController, ProducerController, async_nats::jetstream, bytes::Bytes, codec::Raw,
};

use crate::{fixture::*, support::soon};

fn fixture(name: &str) -> Vec<u8> {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/durable/fixtures");
    fs::read(fixtures.join(name)).unwrap()
}

async fn expect_version_1(flow: &Flow) {
    let builder = ProducerController::builder_with_codec(&flow.node, FLOW, Raw);
    let producer = flow.with_store(builder).await.spawn().await.unwrap();
    producer.send(Bytes::from("seven")).await.unwrap();
    let consumer = ConsumerController::<Bytes>::builder_with_codec(&flow.node, FLOW, Raw);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let five = "five ".repeat(500);
    for (number, text) in [(3, "three"), (5, &five), (6, ""), (7, "seven")] {
        let delivery = soon(deliveries.next()).await.unwrap();
        let id = format!("0123456789abcdef-{number}");
        assert_eq!(delivery.id().to_string(), id);
        assert_eq!(delivery.producer_id(), "checkout");
        assert_eq!(delivery.headers().get("trace").is_some(), number == 5);
        assert_eq!(*delivery, text);
        delivery.confirm();
    }
    finish(producer).await;
}

#[tokio::test]
async fn a_disk_store_of_version_1_is_delivered() {
    let flow = Flow::new(Kind::Disk).await;
    let file = flow.directory.path().join("outbox.redb");
    fs::write(file, fixture("v1.redb")).unwrap();
    expect_version_1(&flow).await;
}

/// The fixture holds the stream's messages in order, each after its length in four bytes.
#[tokio::test]
async fn a_jetstream_store_of_version_1_is_delivered() {
    let flow = Flow::new(Kind::JetStream).await;
    let context = jetstream::new(flow.server.client().await);
    let config = crate::jetstream::config("a");
    context.create_stream(config).await.unwrap();
    let mut records = Bytes::from(fixture("v1.records"));
    while !records.is_empty() {
        let len = ackline::bytes::Buf::get_u32_le(&mut records);
        let sent = context.publish("ackline.outbox.a", records.split_to(len as usize));
        sent.await.unwrap().await.unwrap();
    }
    expect_version_1(&flow).await;
}
