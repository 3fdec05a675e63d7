//! Today's controllers against a peer that speaks wire format 1 from literal bytes and subjects.
//!
//! The bytes are frozen. If a change makes these tests fail, it breaks every peer that is already running.

#[path = "../support/mod.rs"]
mod support;

use ackline::{
    ConsumerController, Delivery, Headers, Node, ProducerController,
    producer::ProducerBuilder,
    sharding::{self, Key},
    work_pulling,
};
use async_nats::{Client, Subscriber};
use futures_util::StreamExt;
use ractor::{Actor, ActorRef};
use support::{PATIENCE, Server, round_trip, soon};
use tokio::sync::mpsc;

type Order = (String, u32);

const OPEN: u8 = 1;
const DATA: u8 = 2;
const HEARTBEAT: u8 = 3;
const REQUEST: u8 = 4;
const CLOSE: u8 = 6;
const CLOSED: u8 = 7;

const RUN: [u8; 8] = [0xab, 1, 0, 0, 0, 0, 0, 0];
const RUN_AS_TEXT: &str = "00000000000001ab";

/// Message 1: `("tea", 300)` with the header `k: v`.
const PLAIN: &[u8] = b"\x1c\x06\x02\x04\x01k\x01v\x03tea\xfb\x2c\x01";
/// The same under the key `123456789`.
const KEYED: &[u8] = b"\x32\x11\x01\x09123456789\x02\x04\x01k\x01v\x03tea\xfb\x2c\x01";

/// A pattern's subject for `Open`s, its lane and its message.
struct Pattern(&'static str, u32, &'static [u8]);

const POINT_TO_POINT: Pattern = Pattern("ackline.open.flow.orders", 0, PLAIN);
const WORK_PULLING: Pattern = Pattern("ackline.open.work.orders", 0, PLAIN);
const SHARDING: Pattern = Pattern("ackline.open.shard-38.orders", 38, KEYED);

/// `ends` is the session and the consumer's run.
fn frame(kind: u8, ends: &[u8], fields: &[u8], messages: &[u8]) -> Vec<u8> {
    [
        b"AK\x01",
        &[kind][..],
        ends,
        &[fields.len() as u8],
        fields,
        messages,
    ]
    .concat()
}

fn run_as_text(run: &[u8]) -> String {
    format!("{:016x}", u64::from_le_bytes(run.try_into().unwrap()))
}

/// A frame's fields, if they are all numbers.
fn numbers(frame: &[u8]) -> Vec<u64> {
    let numbers = frame[29..][..frame[28].into()].split_inclusive(|byte| byte & 0x80 == 0);
    let read = |bytes: &[u8]| {
        bytes
            .iter()
            .rfold(0, |n, byte| n << 7 | u64::from(byte & 0x7f))
    };
    numbers.map(read).collect()
}

async fn publish(client: &Client, subject: &str, frame: Vec<u8>) {
    client
        .publish(subject.to_owned(), frame.into())
        .await
        .unwrap();
}

async fn hear(subscriber: &mut Subscriber, kind: u8) -> async_nats::Message {
    let mut frames = subscriber.filter(|message| std::future::ready(message.payload[3] == kind));
    soon(frames.next()).await.unwrap()
}

async fn play_producer(
    client: Client,
    Pattern(opens, lane, message): Pattern,
    delivery: impl Future<Output = Option<Delivery<Order>>>,
) {
    let own = format!("ackline.producer.{RUN_AS_TEXT}.orders");
    let mut answers = client.subscribe(own).await.unwrap();
    let session = [&RUN[..], &lane.to_le_bytes(), &[1, 0, 0, 0]].concat();
    let open = frame(
        OPEN,
        &[&session[..], &[0; 8]].concat(),
        b"\x09\0\0\0\0\0\0\0\x04till\0",
        b"",
    );
    let repeat = async {
        loop {
            publish(&client, opens, open.clone()).await;
            round_trip(&client).await;
        }
    };
    let answer = tokio::select! {
        answer = hear(&mut answers, REQUEST) => answer.payload,
        never = repeat => never,
    };
    let (ends, consumer) = (&answer[4..28], run_as_text(&answer[20..28]));
    let control = format!("ackline.consumer.{consumer}.orders");
    // The next one is due in 100 s.
    publish(
        &client,
        &control,
        frame(HEARTBEAT, ends, b"\0\x01\x01\0\xa0\x8d\x06", b""),
    )
    .await;

    let feed = async {
        while !matches!(
            numbers(&hear(&mut answers, REQUEST).await.payload)[..],
            [(2..), 1, (1..), ..]
        ) {}
        let data = format!("ackline.data.{consumer}-{RUN_AS_TEXT}-{lane}-1.orders");
        publish(
            &client,
            &data,
            frame(DATA, ends, b"\0\x01\x01\x01", message),
        )
        .await;
    };
    let delivery = tokio::join!(feed, soon(delivery)).1.unwrap();
    assert_eq!(*delivery, ("tea".to_owned(), 300));
    assert_eq!(delivery.id().to_string(), "0000000000000009-1");
    assert_eq!(
        (delivery.producer_id(), delivery.headers().get("k")),
        ("till", Some("v"))
    );
    delivery.confirm();

    while numbers(&hear(&mut answers, REQUEST).await.payload)[7..] != [1, 0, 0] {}
    publish(&client, &control, frame(CLOSE, ends, b"\0\0\0", b"")).await;
    assert_eq!(
        hear(&mut answers, CLOSED).await.payload,
        frame(CLOSED, ends, b"", b"")
    );
}

async fn play_consumer(
    client: Client,
    Pattern(opens, lane, message): Pattern,
    producer: ProducerController<Order>,
) {
    let mut frames = client.subscribe("ackline.>").await.unwrap();
    round_trip(&client).await;
    let headers = Headers::from_iter([("k", "v")]);
    let send = async |number| {
        let sent = producer.send_with_headers(("tea".to_owned(), number), &headers);
        sent.await.unwrap().await.unwrap();
    };
    let consume = async {
        let open = hear(&mut frames, OPEN).await;
        assert_eq!(
            (open.subject.as_str(), &open.payload[12..16]),
            (opens, &lane.to_le_bytes()[..])
        );
        let (ends, run) = (
            [&open.payload[4..20], &RUN].concat(),
            run_as_text(&open.payload[4..12]),
        );
        let control = format!("ackline.producer.{run}.orders");
        let request = |nr, confirmed| {
            frame(
                REQUEST,
                &ends,
                &[nr, 0, 100, 0x80, 0x20, 100, 1, 0, confirmed, 0, 0],
                b"",
            )
        };
        publish(&client, &control, request(1, 0)).await;
        let beat = hear(&mut frames, HEARTBEAT).await;
        assert_eq!(
            *beat.subject,
            format!("ackline.consumer.{RUN_AS_TEXT}.orders")
        );

        // Only a pool's first message does not come with the `Open`.
        let is_in_open = open.payload.ends_with(message);
        assert_eq!(is_in_open, opens != WORK_PULLING.0);
        if is_in_open {
            publish(&client, &control, request(2, 1)).await;
        }
        let data = hear(&mut frames, DATA).await;
        assert_eq!(
            *data.subject,
            format!("ackline.data.{RUN_AS_TEXT}-{run}-{lane}-1.orders")
        );
        if !is_in_open {
            assert_eq!(data.payload, frame(DATA, &ends, b"\0\x01\x01\x01", message));
            publish(&client, &control, request(2, 1)).await;
            hear(&mut frames, DATA).await;
        }
        publish(&client, &control, request(3, 2)).await;
    };
    let produce = async {
        send(300).await;
        send(301).await;
    };
    soon(async { tokio::join!(consume, produce) }).await;
    assert_eq!(producer.status().confirmed, 2);
}

async fn start() -> (Node, Client, Server) {
    let server = Server::start();
    (server.node().await, server.client().await, server)
}

/// The played consumer answers no heartbeat, and must not be doubted for that.
fn patient<P>(producer: ProducerBuilder<Order, P>) -> ProducerBuilder<Order, P> {
    producer
        .heartbeat_interval(PATIENCE)
        .liveness_timeout(PATIENCE * 3)
}

struct Relay(mpsc::UnboundedSender<Delivery<Order>>);

#[ractor::actor(message = Delivery<Order>)]
impl Relay {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Order>>,
        order: Delivery<Order>,
        _: &mut (),
    ) -> Result<(), ractor::ActorProcessingErr> {
        Ok(self.0.send(order).map_err(|_| "the test has ended")?)
    }
}

#[tokio::test]
async fn a_consumer_understands_version_1() {
    let (node, client, _server) = start().await;
    let consumer = ConsumerController::builder(&node, "orders").spawn().await;
    play_producer(
        client,
        POINT_TO_POINT,
        consumer.unwrap().deliveries().next(),
    )
    .await;
}

#[tokio::test]
async fn a_worker_understands_version_1() {
    let (node, client, _server) = start().await;
    let worker = work_pulling::worker(&node, "orders").spawn().await;
    play_producer(client, WORK_PULLING, worker.unwrap().deliveries().next()).await;
}

#[tokio::test]
async fn a_region_understands_version_1() {
    let (node, client, _server) = start().await;
    let (relay, mut orders) = mpsc::unbounded_channel();
    let factory = move |_| Actor::spawn(None, Relay(relay.clone()), ());
    let region = sharding::region(&node, "orders").spawn(factory, |order| order);
    let _region = region.await.unwrap();
    play_producer(client, SHARDING, orders.recv()).await;
}

#[tokio::test]
async fn a_producer_speaks_version_1() {
    let (node, client, _server) = start().await;
    let producer = ProducerController::builder(&node, "orders");
    play_consumer(
        client,
        POINT_TO_POINT,
        patient(producer).spawn().await.unwrap(),
    )
    .await;
}

#[tokio::test]
async fn a_work_producer_speaks_version_1() {
    let (node, client, _server) = start().await;
    let producer = work_pulling::producer(&node, "orders");
    play_consumer(
        client,
        WORK_PULLING,
        patient(producer).spawn().await.unwrap(),
    )
    .await;
}

#[tokio::test]
async fn a_sharded_producer_speaks_version_1() {
    let (node, client, _server) = start().await;
    let producer = sharding::producer(&node, "orders", |_| Key::from(123_456_789));
    play_consumer(client, SHARDING, patient(producer).spawn().await.unwrap()).await;
}
