//! Keys: what they may be, their order, and their limits.

use ackline::{
    Node,
    producer::SendErrorKind,
    sharding::{MAX_KEY_LEN, ShardRegion},
};
use futures_util::FutureExt;

use crate::{
    fixture::{Act::*, *},
    support::{Fate, Proxy, Server, soon, until},
};

#[tokio::test]
async fn any_bytes_are_a_key_with_an_entity_of_its_own() {
    let (server, journal) = (Server::start(), Journal::default());
    let region = journal.region(&server.node().await).await;
    let producer = producer(&server.node().await).await;
    let longest = [b'x'; MAX_KEY_LEN];
    let keys: [&[u8]; 10] = [
        b"",
        b" ",
        b"a b",
        b"a.b",
        b"*",
        b">",
        b"\r\n\0",
        "ключ".as_bytes(),
        b"\xff",
        &longest,
    ];
    deliver(
        &producer,
        (0..).zip(keys).map(|(nr, key)| order(key, nr, Confirm)),
    )
    .await;
    for (nr, key) in (0..).zip(keys) {
        assert_eq!(journal.handled(key), [nr]);
    }
    assert_eq!(region.status().entities, keys.len() as u64);

    let too_long = order([b'x'; MAX_KEY_LEN + 1], 0, Confirm);
    let error = producer.send(too_long.clone()).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "the key has 1025 bytes, and the limit is 1024"
    );
    assert_eq!(error.into_message(), too_long);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_producers_order_holds_for_each_key_on_a_lossy_link() {
    let (server, journal) = (Server::start(), Journal::default());
    let proxy = Proxy::start(&server).await;
    let regions = [
        journal.region(&proxy.node().await).await,
        journal.region(&proxy.node().await).await,
    ];
    let producers = [
        producer(&proxy.node().await).await,
        producer(&proxy.node().await).await,
    ];
    spread(&[&regions[0], &regions[1]], SHARDS).await;
    let mut rng = fastrand::Rng::with_seed(1);
    proxy.set_rule(move |subject, _| match rng.u8(..10) {
        0 if subject.starts_with("ackline") => Fate::Drop,
        1 => Fate::Repeat(2),
        _ => Fate::Pass,
    });

    let orders =
        |first: u32| (0..6000u32).map(move |n| order([(n % 20) as u8], first + n / 20, Confirm));
    tokio::join!(
        deliver(&producers[0], orders(0)),
        deliver(&producers[1], orders(1000))
    );
    for key in 0..20 {
        let (first, second): (Vec<_>, Vec<_>) = journal
            .handled([key])
            .into_iter()
            .partition(|&nr| nr < 1000);
        assert!(first.into_iter().eq(0..300) && second.into_iter().eq(1000..1300));
    }
}

/// Fills `key` behind a message that waits, and returns how many it took.
async fn fill(producer: &ackline::ProducerController<Order>, key: &str, padding: usize) -> u32 {
    for nr in 0.. {
        let order = Order {
            padding: vec![0; padding].into(),
            ..order(key, nr, Wait)
        };
        if let Err(error) = soon(producer.request_next()).await.unwrap().send(order) {
            assert!(matches!(error.kind(), SendErrorKind::KeyFull));
            return error.into_message().nr;
        }
    }
    unreachable!()
}

async fn assert_neighbour_flows(
    producer: &ackline::ProducerController<Order>,
    region: &ShardRegion<Order>,
    held: u32,
) {
    deliver(
        producer,
        (0..3000).map(|nr| order(key_in(0, 1), nr, Confirm)),
    )
    .await;
    assert_eq!(region.status().unconfirmed, u64::from(held));
}

#[tokio::test]
async fn a_stuck_key_fills_up_while_its_shard_flows_on() {
    let (server, journal) = (Server::start(), Journal::default());
    let region = journal
        .spawn(region(&server.node().await).window(512))
        .await;
    let producer = producer(&server.node().await).await;
    let stuck = key_in(0, 0);
    assert_eq!(fill(&producer, &stuck, 0).await, 256);
    assert_neighbour_flows(&producer, &region, 256).await;
    assert_eq!(journal.of(&stuck, |story| story.waiting), 1);

    let mut waiting = Box::pin(producer.send(order(&stuck, 256, Confirm)));
    assert!(waiting.as_mut().now_or_never().is_none());
    journal.open_gate();
    soon(soon(waiting).await.unwrap()).await.unwrap();
    assert!(journal.handled(&stuck).into_iter().eq(0..=256));
}

#[tokio::test]
async fn a_key_stuck_on_a_message_larger_than_the_window_holds_back_no_other() {
    let (server, journal) = (Server::start(), Journal::default());
    let region = journal.region(&server.node().await).await;
    let producer = producer(&server.node().await).await;
    let stuck = key_in(0, 0);
    assert_eq!(fill(&producer, &stuck, 9 << 20).await, 1);
    assert_neighbour_flows(&producer, &region, 1).await;
    journal.open_gate();
    until(|| journal.handled(&stuck) == [0]).await;
}

#[tokio::test]
async fn a_producer_without_regions_holds_a_bounded_number_of_messages() {
    let node = Node::in_process();
    let producer = producer(&node).await;
    let mut sent = 0u32;
    while producer.status().demand > 0 {
        let permit = producer.request_batch(4096).await.unwrap();
        let keys = sent..sent + permit.capacity() as u32;
        sent = keys.end;
        permit
            .send(
                keys.map(|key| order(key.to_be_bytes(), key, Confirm))
                    .collect(),
            )
            .unwrap();
    }
    assert_eq!(sent, 65_536);
    let unconfirmed = producer
        .shutdown(std::time::Duration::ZERO)
        .await
        .unwrap_err();
    assert!(
        unconfirmed
            .messages()
            .map(|order| order.unwrap().nr)
            .eq(0..sent)
    );
}
