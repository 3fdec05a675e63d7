//! One store, one producer.

use std::fs;

use ackline::{
    ProducerController, SpawnError,
    durable::{DiskStore, DurableError, Store, StoreError},
    producer::{NotStored, ProducerError},
};

use crate::{assert_says, fixture::*, jetstream, support::soon};

fn assert_fenced(end: Result<(), ProducerError>) {
    let fenced = matches!(end, Err(ProducerError::Store(DurableError::Fenced)));
    assert!(fenced, "{end:?}");
}

#[tokio::test]
async fn on_disk_a_second_producer_is_refused_and_the_first_goes_on() {
    let flow = Flow::new(Kind::Disk).await;
    let first = flow.producer().await;
    let second = DiskStore::open(&flow.directory).await;
    assert!(matches!(second, Err(StoreError::InUse)));
    store(&first, 1..=3).await;
    expect(&flow.consumer().await, 1..=3).await;
}

#[tokio::test]
async fn in_jetstream_a_second_producer_fences_the_first() {
    let flow = Flow::new(Kind::JetStream).await;
    let first = flow.producer().await;
    store(&first, 1..=3).await;
    let permit = first.request_next().await.unwrap();
    let second = flow.producer().await;

    // It fails here if the first has already noticed.
    if let Ok(receipt) = permit.send(999) {
        assert!(matches!(
            soon(receipt.stored()).await,
            Err(NotStored::Stopped(_))
        ));
    }
    assert_fenced(soon(first.stopped()).await);
    store(&second, 4..=6).await;
    expect(&flow.consumer().await, 1..=6).await;
    finish(second).await;
}

#[tokio::test]
async fn a_fenced_producer_stops_even_if_it_sends_nothing() {
    let flow = Flow::new(Kind::JetStream).await;
    let (first, _second) = (flow.producer().await, flow.producer().await);
    assert_fenced(soon(first.stopped()).await);
}

#[tokio::test]
async fn a_store_of_another_flow_pattern_or_producer_is_refused_untouched() {
    for kind in BOTH {
        let flow = Flow::new(kind).await;
        let owner = flow.builder().await.producer_id("checkout");
        let owner = owner.spawn().await.unwrap();
        store(&owner, 1..=3).await;
        leave(owner).await;
        let content = async || match kind {
            Kind::Disk => fs::read(flow.directory.path().join("outbox.redb")).unwrap(),
            Kind::JetStream => {
                let mut store = jetstream::open(&flow.node, "a").await.unwrap();
                store.end().await.unwrap().to_le_bytes().into()
            }
        };
        let before = content().await;

        for (name, id, text) in [
            ("refunds", "checkout", r#"flow "orders", not "refunds""#),
            (FLOW, "till", r#"producer "checkout", not "till""#),
        ] {
            let builder = ProducerController::<u64>::builder(&flow.node, name).producer_id(id);
            let error = flow.with_store(builder).await.spawn().await.unwrap_err();
            assert!(matches!(
                error,
                SpawnError::Store(DurableError::Foreign { .. })
            ));
            assert_says(&error, text);
            assert!(content().await == before);
        }
        let builder = ackline::work_pulling::producer::<u64>(&flow.node, FLOW);
        let error = flow.with_store(builder).await.spawn().await.unwrap_err();
        assert_says(&error, r#"pattern "point-to-point", not "work-pulling""#);
        assert!(content().await == before);
    }
}
