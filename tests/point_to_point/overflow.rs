//! A subscription with a pending limit of 8.

use ackline::{ConsumerController, Event, Node, ProducerController, async_nats, codec::Raw};

use crate::{
    fixture::*,
    logs,
    support::{round_trip, soon, until},
};

const WINDOW: usize = 64;

fn tight() -> async_nats::ConnectOptions {
    Node::default_options().subscription_capacity(8)
}

/// Sends each number in a frame of its own.
async fn trickle(rig: &Rig, producer: &ProducerController<u64>, numbers: std::ops::Range<u64>) {
    for number in numbers {
        drop(send(producer, number).await);
        round_trip(rig.sending.client().unwrap()).await;
    }
}

fn is_slow_consumer(event: &Event) -> bool {
    matches!(event, Event::SlowConsumer { .. })
}

#[tokio::test]
async fn the_flow_that_overflows_reports_it_shrinks_repairs_and_grows_back() {
    let rig = Rig::start().await;
    let (events, bystander_events) = (Log::default(), Log::default());
    let node = Node::builder().options(tight());
    let node = node.connect(&rig.proxy.url()).await.unwrap();
    let bystander = ConsumerController::<u64>::builder(&node, "calm");
    let bystander = bystander.on_event(bystander_events.sink()).spawn().await;
    let calm = ProducerController::builder(&rig.sending, "calm")
        .spawn()
        .await;
    transfer(&calm.unwrap(), &bystander.unwrap(), 0..3).await;
    let consumer = consumer(&node).window(WINDOW).on_event(events.sink());
    let consumer = consumer.spawn().await.unwrap();
    let producer = rig.producer().await;

    trickle(&rig, &producer, 0..30).await;
    events
        .gets(|event| matches!(event, Event::SlowConsumer { window: 32, .. }))
        .await;
    let status = consumer.status();
    assert_eq!((status.window, status.unconfirmed), (WINDOW as u64 / 2, 0));
    assert!(status.slow_consumer_signals > 0);

    expect(&mut consumer.deliveries(), 0..30).await;
    assert!(consumer.status().resends > 0);
    let mut sent = 30;
    while consumer.status().window < WINDOW as u64 {
        assert!(sent < 2000, "{:?}", consumer.status());
        transfer(&producer, &consumer, sent..sent + 4).await;
        sent += 4;
    }
    assert_eq!(bystander_events.count(is_slow_consumer), 0);
}

#[tokio::test]
async fn overflow_after_overflow_neither_livelocks_nor_floods_the_log() {
    logs::capture();
    let (rig, events) = (Rig::start().await, Log::default());
    let node = Node::builder().options(tight());
    let node = node.connect(&rig.proxy.url()).await.unwrap();
    let consumer = ConsumerController::<Vec<u8>>::builder_with_codec(&node, FLOW, Raw);
    let consumer = consumer.on_event(events.sink()).spawn().await.unwrap();
    let producer = ProducerController::builder_with_codec(&rig.sending, FLOW, Raw);
    let producer = producer.spawn().await.unwrap();
    let start = std::time::Instant::now();

    // Each of these fills a frame, so a resend overflows the subscription again.
    let sending = async {
        for number in 0..=255 {
            drop(send(&producer, vec![number; 64 << 10]).await);
        }
        soon(producer.shutdown(NEVER)).await.unwrap();
    };
    let receiving = async {
        events.gets(is_slow_consumer).await;
        let mut deliveries = consumer.deliveries();
        for number in 0..=255 {
            let delivery = next(&mut deliveries).await;
            assert_eq!(delivery[0], number);
            round_trip(rig.sending.client().unwrap()).await;
            delivery.confirm();
        }
    };
    tokio::join!(sending, receiving);

    let warnings = logs::lines_with("slow consumer").into_iter();
    let warnings = warnings.filter(|line| line.contains("WARN")).count() as u64;
    assert!(events.count(is_slow_consumer) > 1);
    assert!(
        (1..=1 + start.elapsed().as_secs() / 10).contains(&warnings),
        "{warnings}"
    );
}

#[tokio::test]
async fn a_borrowed_client_repairs_an_overflow_that_it_is_not_told_of() {
    let rig = Rig::start().await;
    let client = tight().connect(rig.proxy.url()).await.unwrap();
    let consumer = consumer(&Node::from_client(client.clone())).spawn().await;
    let (producer, consumer) = (rig.producer().await, consumer.unwrap());
    trickle(&rig, &producer, 0..30).await;
    round_trip(&client).await;

    expect(&mut consumer.deliveries(), 0..30).await;
    until(|| producer.status().confirmed == 30).await;
    let status = consumer.status();
    assert!(
        status.resends > 0 && status.slow_consumer_signals == 0,
        "{status:?}"
    );
}
