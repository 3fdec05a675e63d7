//! An application's own store, which watches nothing itself, is changed. The clock is paused.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use ackline::{
    Node, ProducerController,
    bytes::Bytes,
    durable::{Store, StoreError},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::store_each;
use crate::{assert_says, fixture::*, support::soon};

type Work = Box<dyn FnOnce() + Send>;

#[derive(Clone, Default)]
struct Table {
    rows: Arc<Mutex<BTreeMap<u64, Bytes>>>,
    on_close: Arc<Mutex<Option<Work>>>,
}

impl Store for Table {
    async fn end(&mut self) -> Result<u64, StoreError> {
        Ok(self.rows.lock().keys().last().map_or(1, |last| last + 1))
    }

    async fn append(&mut self, position: u64, records: &[Bytes]) -> Result<(), StoreError> {
        if self.end().await? != position {
            return Err(StoreError::Conflict);
        }
        self.rows.lock().extend((position..).zip(records.to_vec()));
        Ok(())
    }

    async fn read(&mut self, from: u64) -> Result<Option<(u64, Bytes)>, StoreError> {
        let rows = self.rows.lock();
        let found = rows.range(from..).next();
        Ok(found.map(|(&at, record)| (at, record.clone())))
    }

    async fn remove(&mut self, ranges: &[Range<u64>]) -> Result<(), StoreError> {
        let is_removed = |at: &u64| ranges.iter().any(|range| range.contains(at));
        self.rows.lock().retain(|at, _| !is_removed(at));
        Ok(())
    }

    fn close(self) -> impl Future<Output = ()> + Send {
        if let Some(work) = self.on_close.lock().take() {
            work();
        }
        async {}
    }
}

async fn running() -> (Table, ProducerController<u64>) {
    let table = Table::default();
    let builder = ProducerController::builder(&Node::in_process(), FLOW).store(table.clone());
    let producer = builder.spawn().await.unwrap();
    store_each(&producer, 1..=3).await;
    (table, producer)
}

#[tokio::test(start_paused = true)]
async fn other_records_or_a_lost_checkpoint_stop_an_idle_or_a_busy_producer_within_two_seconds() {
    for (is_busy, is_replaced) in [(false, false), (false, true), (true, false), (true, true)] {
        let ((table, producer), (other, _its_producer)) = (running().await, running().await);
        let cause = if is_replaced {
            *table.rows.lock() = other.rows.lock().clone();
            "another producer wrote it"
        } else {
            table.rows.lock().remove(&1);
            "it is the checkpoint, and is gone"
        };
        let changed = Instant::now();
        let is_in_time = || changed.elapsed() <= Duration::from_millis(2100);
        while is_busy
            && let Ok(receipt) = producer.send(9).await
            && receipt.stored().await.is_ok()
        {
            assert!(is_in_time());
            sleep(Duration::from_millis(50)).await;
        }
        assert_says(&soon(producer.stopped()).await.unwrap_err(), cause);
        assert!(is_in_time());
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_may_use_its_producer_while_it_closes() {
    let (table, producer) = running().await;
    let (handle, (done, is_done)) = (producer.clone(), std::sync::mpsc::channel());
    // From another thread, so that a held lock fails the test and does not hang it.
    *table.on_close.lock() = Some(Box::new(move || {
        let (answer, answers) = std::sync::mpsc::channel();
        std::thread::spawn(move || answer.send(handle.status().unconfirmed));
        let _ = done.send(answers.recv_timeout(Duration::from_secs(10)));
    }));
    leave(producer).await;
    assert_eq!(is_done.try_recv(), Ok(Ok(3)));
}
