//! Messages that travel in chunks.

use ackline::{
    ConsumerController, Node, ProducerController,
    bytes::Bytes,
    codec::Raw,
    consumer::{ConsumerBuilder, Deliveries},
    producer::{ProducerBuilder, ReceiptError},
};

use crate::{
    fixture::*,
    support::{Fate, Server, soon, until},
};

/// The chunk size under the server's default `max_payload`.
const CHUNK: usize = 256 << 10;
/// What a frame keeps free of a smaller `max_payload`.
const FRAME_OVERHEAD: usize = 240;

pub fn sender(node: &Node) -> ProducerBuilder<Bytes> {
    ProducerController::builder_with_codec(node, "blobs", Raw)
}

pub fn receiver(node: &Node) -> ConsumerBuilder<Bytes> {
    ConsumerController::builder_with_codec(node, "blobs", Raw)
}

/// Bytes that differ with the length, and repeat at a distance that divides no chunk size.
pub fn blob(len: usize) -> Bytes {
    let mut block = vec![0; 10_007];
    fastrand::Rng::with_seed(len as u64).fill(&mut block);
    Bytes::from(block.repeat(len.div_ceil(block.len()))).slice(..len)
}

pub async fn expect_blob(deliveries: &mut Deliveries<Bytes>, len: usize) {
    let delivery = next(deliveries).await;
    assert_eq!(delivery.len(), len);
    assert!(*delivery == blob(len), "{len} bytes arrived changed");
    delivery.confirm();
}

async fn transfer_blobs(
    producer: &ProducerController<Bytes>,
    consumer: &ConsumerController<Bytes>,
    lengths: &[usize],
) {
    let sending = async {
        let mut receipts = Vec::new();
        for &len in lengths {
            receipts.push(send(producer, blob(len)).await);
        }
        let seq_nrs = Vec::from_iter(receipts.iter().map(|receipt| receipt.id().seq_nr()));
        assert!(seq_nrs.windows(2).all(|pair| pair[0] + 1 == pair[1]));
        all_confirmed(receipts).await;
    };
    let receiving = async {
        let mut deliveries = consumer.deliveries();
        for &len in lengths {
            expect_blob(&mut deliveries, len).await;
        }
    };
    tokio::join!(sending, receiving);
}

async fn assert_sizes_pass(rig: &Rig, c: usize) {
    let consumer = receiver(&rig.receiving).spawn().await.unwrap();
    let producer = sender(&rig.sending).spawn().await.unwrap();
    // A body has one byte more than its payload.
    let lengths = [0, 1, c - 2, c - 1, c, c + 1, 3 * c + 7, 0, 20 * c];
    transfer_blobs(&producer, &consumer, &lengths).await;
    // A first message starts in the frame that finds the consumer.
    for len in lengths.into_iter().chain(2046..2050) {
        let producer = sender(&rig.sending).spawn().await.unwrap();
        transfer_blobs(&producer, &consumer, &[len]).await;
        soon(producer.shutdown(NEVER)).await.unwrap();
    }
}

#[tokio::test]
async fn sizes_around_the_chunk_size_pass() {
    assert_sizes_pass(&Rig::start().await, CHUNK).await;
}

#[tokio::test]
async fn chunks_fit_a_small_max_payload_without_any_setting() {
    let rig = Rig::on(Server::with_config("max_payload: 1024")).await;
    assert_sizes_pass(&rig, 1024 - FRAME_OVERHEAD).await;
}

#[tokio::test]
async fn a_message_larger_than_the_window_passes_a_lossy_link() {
    let rig = Rig::start().await;
    lose_at_random(&rig.proxy, 15);
    let consumer = receiver(&rig.receiving).window(2).window_bytes(16 << 10);
    let (producer, consumer) = (sender(&rig.sending).spawn().await, consumer.spawn().await);
    transfer_blobs(&producer.unwrap(), &consumer.unwrap(), &[5, 1 << 20, 6]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_largest_message_passes_while_another_flow_keeps_moving() {
    let (rig, order) = (Rig::start().await, Log::default());
    let (small_producer, small_consumer) = rig.flow().await;
    let record = order.sink();
    rig.proxy.set_rule(move |subject, frame| {
        if Kind::Data.matches(frame) {
            record(subject.ends_with(FLOW));
        }
        Fate::Pass
    });
    let consumer = receiver(&rig.receiving).spawn().await.unwrap();
    let producer = sender(&rig.sending).spawn().await.unwrap();
    let chatter = async {
        for number in 0.. {
            transfer(&small_producer, &small_consumer, number..number + 1).await;
        }
    };
    tokio::select! {
        () = transfer_blobs(&producer, &consumer, &[64 << 20]) => {}
        () = chatter => {}
    }
    let turns = order.take().chunk_by(|a, b| a == b).count();
    assert!(turns > 6, "the flows took {turns} turns");
}

/// Lets the first two chunks of a large message reach `consumer`, and no more.
async fn send_in_part(
    rig: &Rig,
    producer: &ProducerController<Bytes>,
    consumer: &ConsumerController<Bytes>,
) -> ackline::Receipt<Bytes> {
    transfer_blobs(producer, consumer, &[1]).await;
    rig.lose(Kind::Data, 2..usize::MAX);
    let receipt = send(producer, blob(5 * CHUNK)).await;
    let mut deliveries = consumer.deliveries();
    tokio::select! {
        () = until(|| consumer.status().resends + consumer.status().lost > 0) => receipt,
        _ = deliveries.next() => panic!("part of a message was delivered"),
    }
}

#[tokio::test]
async fn the_replacement_of_a_consumer_that_dies_in_mid_message_gets_all_of_it() {
    let rig = Rig::start().await;
    let first = receiver(&rig.receiving).spawn().await.unwrap();
    let producer = sender(&rig.sending).spawn().await.unwrap();
    let receipt = send_in_part(&rig, &producer, &first).await;
    first.actor().kill();
    soon(first.stopped()).await.unwrap_err();
    rig.heal();

    let second = receiver(&rig.receiving).spawn().await.unwrap();
    expect_blob(&mut second.deliveries(), 5 * CHUNK).await;
    soon(receipt).await.unwrap();
}

#[tokio::test]
async fn a_producer_that_dies_in_mid_message_leaves_no_part_of_it() {
    let rig = Rig::start().await;
    let consumer = receiver(&rig.receiving).spawn().await.unwrap();
    let first = sender(&rig.sending)
        .producer_id("camera")
        .spawn()
        .await
        .unwrap();
    let receipt = send_in_part(&rig, &first, &consumer).await;
    first.actor().kill();
    assert!(matches!(soon(receipt).await, Err(ReceiptError::Stopped(_))));
    let unconfirmed = soon(first.shutdown(NEVER)).await.unwrap_err();
    assert!(
        unconfirmed
            .messages()
            .map(Result::unwrap)
            .eq([blob(5 * CHUNK)])
    );
    rig.heal();

    let second = sender(&rig.sending)
        .producer_id("camera")
        .spawn()
        .await
        .unwrap();
    transfer_blobs(&second, &consumer, &[1, 3 * CHUNK]).await;
}

#[tokio::test]
async fn without_resends_a_message_that_lacks_a_chunk_is_lost_whole() {
    let rig = Rig::start().await;
    let consumer = receiver(&rig.receiving)
        .resend_lost(false)
        .spawn()
        .await
        .unwrap();
    let producer = sender(&rig.sending).spawn().await.unwrap();
    transfer_blobs(&producer, &consumer, &[1]).await;
    rig.lose(Kind::Data, 1..2);
    let receipt = send(&producer, blob(5 * CHUNK)).await;
    transfer_blobs(&producer, &consumer, &[2 * CHUNK]).await;
    assert_eq!(soon(receipt).await, Err(ReceiptError::Lost));
}

#[tokio::test]
async fn chunks_are_cut_anew_for_a_server_with_a_smaller_max_payload() {
    let (mut large, small) = (
        Server::without_jetstream(),
        Server::with_config("max_payload: 8192"),
    );
    let connect = || {
        let options = Node::default_options().retain_servers_order();
        let urls = format!("{},{}", large.url(), small.url());
        async move {
            Node::builder()
                .options(options)
                .connect(&urls)
                .await
                .unwrap()
        }
    };
    let (sending, receiving) = (connect().await, connect().await);
    let consumer = receiver(&receiving).spawn().await.unwrap();
    let producer = sender(&sending).spawn().await.unwrap();
    transfer_blobs(&producer, &consumer, &[1]).await;

    large.kill();
    transfer_blobs(&producer, &consumer, &[100_000, 1]).await;
}

#[tokio::test(start_paused = true)]
async fn held_messages_leave_room_for_the_chunks_of_the_next() {
    let node = Node::in_process();
    let consumer = receiver(&node).window_bytes(16 << 10).concurrency(4);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    let (producer, mut held) = (sender(&node).spawn().await.unwrap(), Vec::new());
    // Once the first has opened the window, the next two take more than half of it.
    for len in [1, 5000, 5000, 100_000] {
        drop(send(&producer, blob(len)).await);
        held.push(next(&mut deliveries).await);
    }
    assert!(*held[3] == blob(100_000));
}
