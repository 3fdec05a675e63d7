//! A store that was restored from a backup or cloned, and gives used numbers to new messages.

use std::{fs, ops::Range, path::Path};

use ackline::{
    ConsumerController, Delivery, MessageId, Node, ProducerController, Receipt, SpawnError,
    durable::{DiskStore, DurableError},
    producer::{ProducerBuilder, ProducerError},
    sharding,
};
use ractor::Actor;
use tempfile::TempDir;

use crate::{
    assert_says,
    fixture::{FLOW, crash, finish, leave},
    flows::{Log, Runner, actor, all_confirmed, job, send_all},
    support::{Server, soon},
};

pub fn copy(store: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    fs::copy(store.join("outbox.redb"), copy.path().join("outbox.redb")).unwrap();
    copy
}

struct Setting {
    node: Node,
    is_sharded: bool,
    got: Log<u64>,
    original: TempDir,
    _server: Server,
}

impl Setting {
    /// With a consumer that confirms everything.
    async fn new(is_sharded: bool) -> Self {
        let (server, got) = (Server::start(), Log::default());
        let (node, record) = (server.node().await, got.sink());
        let wrap = job(move |delivery: Delivery<u64>| {
            record(*delivery);
            delivery.confirm();
        });
        if is_sharded {
            let region = sharding::region(&node, FLOW).shards(4);
            region
                .spawn(|_| Actor::spawn(None, Runner, ()), wrap)
                .await
                .unwrap();
        } else {
            let consumer = ConsumerController::builder(&node, FLOW).spawn().await;
            consumer.unwrap().start(actor().await, wrap);
        }
        Self {
            node,
            is_sharded,
            got,
            original: tempfile::tempdir().unwrap(),
            _server: server,
        }
    }

    async fn spawn(
        &self,
        node: &Node,
        store: &TempDir,
        new_epoch: bool,
    ) -> ProducerController<u64> {
        self.try_spawn(node, store, new_epoch).await.unwrap()
    }

    async fn try_spawn(
        &self,
        node: &Node,
        store: &TempDir,
        new_epoch: bool,
    ) -> Result<ProducerController<u64>, SpawnError> {
        fn tune<P>(
            builder: ProducerBuilder<u64, P>,
            store: DiskStore,
            new_epoch: bool,
        ) -> ProducerBuilder<u64, P> {
            match new_epoch {
                true => builder.store(store).new_epoch(),
                false => builder.store(store),
            }
        }
        let store = DiskStore::open(store).await.unwrap();
        if self.is_sharded {
            let builder = sharding::producer(node, FLOW, |_| "key".into()).shards(4);
            tune(builder, store, new_epoch).spawn().await
        } else {
            tune(ProducerController::builder(node, FLOW), store, new_epoch)
                .spawn()
                .await
        }
    }

    async fn producer(&self, store: &TempDir) -> ProducerController<u64> {
        self.spawn(&self.node, store, false).await
    }

    async fn deliver(&self, store: &TempDir, numbers: Range<u64>) {
        let producer = self.producer(store).await;
        send_all(&producer, numbers).await;
        finish(producer).await;
    }

    /// Stores the numbers where no consumer is in reach.
    async fn only_store(&self, store: &TempDir, numbers: Range<u64>) {
        let producer = self.spawn(&Node::in_process(), store, false).await;
        send_all(&producer, numbers).await;
        leave(producer).await;
    }

    /// Follows the way out, which must deliver exactly `numbers`, and leave a store that works as usual.
    async fn recover(&self, store: &TempDir, numbers: Range<u64>) {
        self.got.take();
        leave(self.spawn(&Node::in_process(), store, true).await).await;
        self.deliver(store, 0..0).await;
        self.deliver(store, numbers.end..numbers.end + 1).await;
        assert_eq!(self.got.take(), Vec::from_iter(numbers.start..=numbers.end));
    }
}

async fn assert_diverges(producer: ProducerController<u64>, receipts: Vec<Receipt<u64>>) {
    let error = soon(producer.stopped()).await.unwrap_err();
    assert!(
        matches!(error, ProducerError::Store(DurableError::Diverged { .. })),
        "{error}"
    );
    assert_says(&error, "new_epoch");
    for receipt in receipts {
        soon(receipt.stored()).await.unwrap();
        soon(receipt).await.unwrap_err();
    }
    assert_eq!(producer.status().confirmed, 0);
}

#[track_caller]
fn assert_refused(spawned: Result<ProducerController<u64>, SpawnError>) {
    let error = spawned.unwrap_err();
    assert!(
        matches!(error, SpawnError::Store(DurableError::Diverged { .. })),
        "{error}"
    );
}

#[tokio::test]
async fn new_messages_in_a_restored_store_are_kept_and_never_called_confirmed() {
    for is_sharded in [false, true] {
        let setting = Setting::new(is_sharded).await;
        setting.deliver(&setting.original, 0..1).await;
        let restored = copy(setting.original.path());
        setting.deliver(&setting.original, 1..4).await;

        let producer = setting.producer(&restored).await;
        let receipt = producer
            .request_batch(2)
            .await
            .unwrap()
            .send(vec![100, 101]);
        assert_diverges(producer, vec![receipt.unwrap()]).await;
        assert_refused(setting.try_spawn(&setting.node, &restored, false).await);
        setting.recover(&restored, 100..102).await;
    }
}

#[tokio::test]
async fn so_are_those_that_earlier_starts_only_stored_however_far_they_reach() {
    for (is_sharded, count) in [(false, 1), (false, 30), (true, 30)] {
        let setting = Setting::new(is_sharded).await;
        setting.deliver(&setting.original, 0..1).await;
        let restored = copy(setting.original.path());
        setting.deliver(&setting.original, 1..4).await;
        for number in 100..100 + count {
            setting.only_store(&restored, number..number + 1).await;
        }
        assert_diverges(setting.producer(&restored).await, Vec::new()).await;
        setting.recover(&restored, 100..100 + count).await;
    }
}

#[tokio::test]
async fn of_two_clones_that_run_at_once_the_one_that_is_second_stops() {
    let setting = Setting::new(false).await;
    let first = setting.producer(&setting.original).await;
    all_confirmed(send_all(&first, 0..1).await).await;
    first.shutdown(crate::support::PATIENCE).await.unwrap();
    let clone = copy(setting.original.path());
    let (first, second) = (
        setting.producer(&setting.original).await,
        setting.producer(&clone).await,
    );
    all_confirmed(send_all(&first, 1..2).await).await;

    let receipts = send_all(&second, 100..101).await;
    assert_diverges(second, receipts).await;
    all_confirmed(send_all(&first, 2..4).await).await;
    assert_eq!(setting.got.take(), [0, 1, 2, 3]);
}

#[tokio::test]
async fn a_store_that_only_moved_or_crashed_raises_no_alarm_and_repeats_nothing() {
    for is_sharded in [false, true] {
        let setting = Setting::new(is_sharded).await;
        let mut store = tempfile::tempdir().unwrap();
        for round in 0..5 {
            setting.only_store(&store, round * 4..round * 4 + 2).await;
            let producer = setting.producer(&store).await;
            all_confirmed(send_all(&producer, round * 4 + 2..round * 4 + 4).await).await;
            crash(producer).await;
            drop(DiskStore::open(&store).await.unwrap());
            store = copy(store.path());
        }
        setting.deliver(&store, 0..0).await;
        assert_eq!(setting.got.take(), Vec::from_iter(0..20));
    }
}

#[tokio::test]
async fn a_consumer_that_resumes_after_a_number_that_the_store_never_sent_is_noticed() {
    let (node, store) = (Node::in_process(), tempfile::tempdir().unwrap());
    let builder =
        ProducerController::builder(&node, FLOW).store(DiskStore::open(&store).await.unwrap());
    let producer = builder.spawn().await.unwrap();
    let receipts = send_all(&producer, 0..5).await;
    let consumer = ConsumerController::<u64>::builder(&node, FLOW);
    let resumed = MessageId::new(producer.next_id().epoch(), 1);
    let _consumer = consumer.resume_after(resumed).spawn().await.unwrap();
    assert_diverges(producer, receipts).await;

    // By now an earlier start has stored past that number, which alone would pass for agreement.
    let builder = ProducerController::builder(&node, FLOW);
    assert_refused(
        builder
            .store(DiskStore::open(&store).await.unwrap())
            .spawn()
            .await,
    );
}
