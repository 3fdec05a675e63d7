//! Text that travels beside a message.

use ackline::{Headers, Node, producer::SendErrorKind};

use crate::{fixture::*, support::soon};

#[tokio::test]
async fn headers_arrive_as_they_were_sent_and_only_with_their_message() {
    let rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    let headers = Headers::from_iter([
        ("trace", "1"),
        ("trace", "2"),
        ("", ""),
        ("a: b\r\n", "ü\0\r\n\r\n"),
    ]);
    soon(producer.send_with_headers(0, &headers)).await.unwrap();
    send_all(&producer, 1..2).await;
    let permit = soon(producer.request_batch(2)).await.unwrap();
    permit.send_with_headers(vec![2, 3], &headers).unwrap();

    let mut deliveries = consumer.deliveries();
    for expected in [&headers, &Headers::new(), &headers, &headers] {
        let delivery = next(&mut deliveries).await;
        assert_eq!(delivery.headers(), expected);
        delivery.confirm();
    }
}

#[tokio::test]
async fn a_message_without_headers_takes_two_bytes_beside_its_payload() {
    let rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..2).await;
    let frames = rig.watch(Kind::Data);
    for count in [1, 101] {
        let permit = soon(producer.request_batch(count)).await.unwrap();
        let receipt = permit.send(vec![7; count]).unwrap();
        let mut deliveries = consumer.deliveries();
        for _ in 0..count {
            expect(&mut deliveries, 7..8).await;
        }
        soon(receipt).await.unwrap();
    }
    let [one, many] = frames.take().try_into().unwrap();
    assert_eq!((many.len() - one.len()) / 100, 1 + 2);
}

#[tokio::test]
async fn headers_count_toward_the_limits() {
    let producer = producer(&Node::in_process()).max_message_size(2000);
    let producer = producer.spawn().await.unwrap();
    let many = Headers::from_iter([("a", "b"); Headers::MAX_COUNT + 1]);
    let refused = producer.send_with_headers(0, &many).await.unwrap_err();
    assert!(matches!(refused.kind(), SendErrorKind::TooManyHeaders));
    let long = Headers::from_iter([("a", "b".repeat(2000))]);
    let refused = producer.send_with_headers(0, &long).await.unwrap_err();
    assert!(matches!(refused.kind(), SendErrorKind::TooLarge { .. }));
}
