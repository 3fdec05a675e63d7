//! What the codecs put on the wire.

use ackline::{
    ConsumerController, ProducerController,
    bytes::Bytes,
    codec::{Bincode, Codec, CodecError, Json, Raw},
    producer::SendErrorKind,
};
use serde::{Deserialize, Serialize};

use crate::{fixture::*, support::soon};

/// It is not `Clone`, and need not be.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    item: String,
    count: u32,
}

fn order() -> Order {
    Order {
        item: "tea".to_owned(),
        count: 3,
    }
}

async fn assert_travels_as<T>(codec: impl Codec<T> + Copy, message: impl Fn() -> T, wire: &[u8])
where
    T: PartialEq + std::fmt::Debug + Send + 'static,
{
    let rig = Rig::start().await;
    let opens = rig.watch(Kind::Open);
    let producer = ProducerController::builder_with_codec(&rig.sending, FLOW, codec);
    let consumer = ConsumerController::builder_with_codec(&rig.receiving, FLOW, codec);
    drop(send(&producer.spawn().await.unwrap(), message()).await);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    assert_eq!(*next(&mut deliveries).await, message());
    assert!(opens.take()[0].ends_with(wire));
}

#[tokio::test]
async fn each_shipped_codec_carries_its_own_format() {
    assert_travels_as(Bincode, order, b"\x03tea\x03").await;
    assert_travels_as(Json, order, br#"{"item":"tea","count":3}"#).await;
    assert_travels_as(Raw, || Bytes::from_static(b"\xff\r\n\0"), b"\xff\r\n\0").await;
}

/// Takes numbers below 256.
#[derive(Clone, Copy)]
struct OneByte;

impl Codec<u64> for OneByte {
    fn encode(&self, number: &u64, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.push(u8::try_from(*number).map_err(CodecError::new)?);
        Ok(())
    }

    fn decode(&self, payload: &Bytes) -> Result<u64, CodecError> {
        Ok(payload[0].into())
    }
}

#[tokio::test]
async fn a_message_that_does_not_encode_comes_back_and_leaves_no_gap() {
    let node = ackline::Node::in_process();
    let producer = ProducerController::builder_with_codec(&node, FLOW, OneByte);
    let consumer = ConsumerController::builder_with_codec(&node, FLOW, OneByte);
    let (producer, consumer) = (
        producer.spawn().await.unwrap(),
        consumer.spawn().await.unwrap(),
    );
    let permit = soon(producer.request_next()).await.unwrap();
    let refused = permit.send(256).unwrap_err();
    assert!(matches!(refused.kind(), SendErrorKind::Encode(_)));
    assert_eq!(refused.into_message(), 256);

    drop(send(&producer, 255).await);
    let delivery = next(&mut consumer.deliveries()).await;
    assert_eq!((*delivery, delivery.seq_nr()), (255, 1));
}
