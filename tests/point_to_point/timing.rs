//! Time limits, on the paused clock.

use std::{sync::Arc, time::Duration};

use ackline::{Delivery, Node, ProducerController};
use tokio::{
    runtime::{Builder, Handle, Runtime},
    time::{Instant, sleep},
};

use crate::{fixture::*, support::soon};

const SECOND: Duration = Duration::from_secs(1);

/// A runtime that stands still between calls, so that what runs on it dies without a word.
struct Frozen(Option<Arc<Runtime>>);

impl Frozen {
    fn new() -> Self {
        let runtime = Builder::new_current_thread().enable_time().build();
        Self(Some(Arc::new(runtime.unwrap())))
    }

    /// The paused clock waits for this.
    async fn run<R: Send + 'static>(&self, work: impl Future<Output = R> + Send + 'static) -> R {
        let runtime = self.0.clone().unwrap();
        let work = move || runtime.block_on(async { soon(work).await });
        tokio::task::spawn_blocking(work).await.unwrap()
    }

    /// A producer with the numbers up to 10 unconfirmed, and the first as its frozen consumer holds it.
    async fn stall(&self, node: &Node) -> (ProducerController<u64>, Delivery<u64>) {
        let consumer = self.run(consumer(node).spawn()).await.unwrap();
        let producer = producer(node).spawn().await.unwrap();
        drop(send(&producer, 0).await);
        let first = async move { next(&mut consumer.deliveries()).await };
        let held = self.run(first).await;
        send_all(&producer, 1..10).await;
        (producer, held)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let runtime = self.0.take().and_then(Arc::into_inner);
        runtime.into_iter().for_each(Runtime::shutdown_background);
    }
}

#[tokio::test(start_paused = true)]
async fn a_replacement_gets_all_that_is_unconfirmed_within_a_second_of_starting() {
    for downtime in [0, 50, 400, 2_000, 60_000] {
        let (node, frozen) = (Node::in_process(), Frozen::new());
        let _stalled = frozen.stall(&node).await;
        sleep(Duration::from_millis(downtime)).await;

        let start = Instant::now();
        let replacement = consumer(&node).spawn().await.unwrap();
        expect(&mut replacement.deliveries(), 0..10).await;
        let took = start.elapsed();
        assert!(took <= SECOND, "{took:?} after {downtime} ms of downtime");
    }
}

#[tokio::test(start_paused = true)]
async fn a_producer_reports_a_silent_consumer_after_the_liveness_timeout() {
    let (node, frozen) = (Node::in_process(), Frozen::new());
    let (producer, _held) = frozen.stall(&node).await;
    sleep(SECOND * 5 / 2).await;
    assert_eq!(producer.status().peers.len(), 1);
    sleep(SECOND * 6 / 10).await;
    assert_eq!(producer.status().peers.len(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_handler_slower_than_every_timeout_runs_once_and_its_standby_never() {
    let (node, events) = (Node::in_process(), Log::default());
    let first = consumer(&node).on_event(events.sink());
    let first = first.spawn().await.unwrap();
    let producer = producer(&node).on_event(events.sink());
    let producer = producer.spawn().await.unwrap();
    let receipts = send_all(&producer, 0..3).await;
    let mut deliveries = first.deliveries();
    let slow = next(&mut deliveries).await;

    let mut standby = consumer(&node).spawn().await.unwrap().deliveries();
    let either =
        futures_util::future::select(Box::pin(deliveries.next()), Box::pin(standby.next()));
    assert!(tokio::time::timeout(SECOND * 3600, either).await.is_err());
    slow.confirm();
    expect(&mut deliveries, 1..3).await;
    all_confirmed(receipts).await;
    assert_eq!(events.count(|event| !is_connected(event)), 0);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_delivery_comes_again_in_order_after_a_growing_pause() {
    let node = Node::in_process();
    let consumer = consumer(&node).retry_backoff(SECOND, SECOND * 5);
    let consumer = consumer.spawn().await.unwrap();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..3).await;
    let mut deliveries = consumer.deliveries();
    for (attempt, pause) in (1..).zip([0, 1, 2, 4, 5, 5]) {
        let start = Instant::now();
        let delivery = next(&mut deliveries).await;
        assert_eq!((*delivery, delivery.attempt()), (0, attempt));
        assert_eq!(start.elapsed().as_secs(), pause);
    }
    expect(&mut deliveries, 0..3).await;
    all_confirmed(receipts).await;
    assert_eq!(consumer.status().retries, 6);
}

async fn wake_ups_in(time: Duration) -> u64 {
    let naps = || Handle::current().metrics().worker_park_count(0);
    let before = naps();
    sleep(time).await;
    naps() - before
}

#[tokio::test(start_paused = true)]
async fn an_idle_flow_backs_off_and_wakes_at_once() {
    let (node, events) = (Node::in_process(), Log::default());
    let consumer = consumer(&node).on_event(events.sink());
    let consumer = consumer.spawn().await.unwrap();
    let producer = producer(&node).spawn().await.unwrap();
    transfer(&producer, &consumer, 0..10).await;

    let idle = wake_ups_in(SECOND * 1000).await;
    assert_eq!(events.count(is_peer_lost), 0);

    let start = Instant::now();
    transfer(&producer, &consumer, 10..5000).await;
    assert!(start.elapsed() < Duration::from_millis(50));

    // The same hundred heartbeats, at the busy rate. Long timers cost the runtime a few more wake-ups each.
    send_all(&producer, 0..1).await;
    let busy = wake_ups_in(SECOND * 10).await;
    assert!((busy..busy * 10).contains(&idle), "{idle} and {busy}");
}

#[tokio::test(start_paused = true)]
async fn new_demand_goes_out_before_the_window_runs_dry() {
    let node = Node::in_process();
    let consumer = consumer(&node).window(100).spawn().await.unwrap();
    let producer = producer(&node).spawn().await.unwrap();
    send_all(&producer, 0..100).await;
    assert!(stays_pending(producer.request_next()).await);

    let mut deliveries = consumer.deliveries();
    expect(&mut deliveries, 0..25).await;
    let start = Instant::now();
    send_all(&producer, 100..125).await;
    assert_eq!(start.elapsed(), Duration::ZERO);
    assert!(stays_pending(producer.request_next()).await);
}
