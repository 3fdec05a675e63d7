//! A store that takes its time, on a paused clock.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use ackline::{
    ConsumerController, Node, ProducerController,
    bytes::Bytes,
    codec::Raw,
    durable::{Store, StoreError},
};
use parking_lot::Mutex;

use crate::{
    fixture::{FLOW, finish, leave},
    support::soon,
};

/// Takes a second to read a record.
#[derive(Clone, Default)]
struct Slow(Arc<Mutex<BTreeMap<u64, Bytes>>>);

impl Store for Slow {
    async fn end(&mut self) -> Result<u64, StoreError> {
        Ok(self.0.lock().keys().last().map_or(1, |last| last + 1))
    }

    async fn append(&mut self, position: u64, records: &[Bytes]) -> Result<(), StoreError> {
        self.0.lock().extend((position..).zip(records.to_vec()));
        Ok(())
    }

    async fn read(&mut self, from: u64) -> Result<Option<(u64, Bytes)>, StoreError> {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let records = self.0.lock();
        let found = records.range(from..).next();
        Ok(found.map(|(&at, record)| (at, record.clone())))
    }

    async fn remove(&mut self, ranges: &[Range<u64>]) -> Result<(), StoreError> {
        let is_removed = |at: &u64| ranges.iter().any(|range| range.contains(at));
        self.0.lock().retain(|at, _| !is_removed(at));
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_may_take_longer_to_read_than_the_store_timeout_and_holds_no_write_up() {
    let (node, store) = (Node::in_process(), Slow::default());
    let start = async || {
        let builder = ProducerController::<Vec<u8>>::builder_with_codec(&node, FLOW, Raw);
        let builder = builder.store_timeout(Duration::from_secs(15));
        builder.store(store.clone()).spawn().await.unwrap()
    };
    // 33 records.
    let mut large = vec![0; 8 << 20];
    fastrand::Rng::with_seed(1).fill(&mut large);
    let first = start().await;
    let receipt = first.send(large.clone()).await.unwrap();
    receipt.stored().await.unwrap();
    assert_eq!(leave(first).await, 1);

    let second = start().await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    let stored = second.send(vec![7]).await.unwrap().stored();
    let stored = tokio::time::timeout(Duration::from_secs(15), stored).await;
    stored.unwrap().unwrap();

    let consumer = ConsumerController::<Vec<u8>>::builder_with_codec(&node, FLOW, Raw);
    let mut deliveries = consumer.spawn().await.unwrap().deliveries();
    for message in [large, vec![7]] {
        let delivery = soon(deliveries.next()).await.unwrap();
        assert!(*delivery == message);
        delivery.confirm();
    }
    finish(second).await;
    assert_eq!(store.0.lock().len(), 1);
}
