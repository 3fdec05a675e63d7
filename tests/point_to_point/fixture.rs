//! Flows of numbers through a proxy, for the targets that test the controllers.

// Each target uses a part of this.
#![allow(dead_code)]

use std::{ops::Range, sync::Arc, time::Duration};

use ackline::{
    ConsumerController, Delivery, Event, Node, ProducerController, Receipt,
    consumer::{ConsumerBuilder, Deliveries},
    producer::ProducerBuilder,
};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use ractor::{Actor, ActorRef};

use crate::support::{Fate, Proxy, Server, soon, until};

pub const FLOW: &str = "orders";
/// A timeout that no test reaches.
pub const NEVER: Duration = Duration::from_secs(3600);

/// The fourth byte of a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Open = 1,
    Data,
    Heartbeat,
    Request,
    Resend,
    Close,
    Closed,
}

impl Kind {
    pub fn matches(self, frame: &[u8]) -> bool {
        frame.starts_with(b"AK") && frame.get(3) == Some(&(self as u8))
    }
}

/// A connection for producers and one for consumers, both through one proxy.
pub struct Rig {
    pub sending: Node,
    pub receiving: Node,
    pub proxy: Proxy,
    pub server: Server,
}

impl Rig {
    pub async fn start() -> Self {
        Self::on(Server::without_jetstream()).await
    }

    pub async fn on(server: Server) -> Self {
        let proxy = Proxy::start(&server).await;
        Self {
            sending: proxy.node().await,
            receiving: proxy.node().await,
            proxy,
            server,
        }
    }

    pub async fn producer(&self) -> ProducerController<u64> {
        producer(&self.sending).spawn().await.unwrap()
    }

    pub async fn consumer(&self) -> ConsumerController<u64> {
        consumer(&self.receiving).spawn().await.unwrap()
    }

    /// Both ends with default settings.
    pub async fn flow(&self) -> (ProducerController<u64>, ConsumerController<u64>) {
        (self.producer().await, self.consumer().await)
    }

    /// From now on, drops the frames of `kind` whose turn, counted from 0, is in `turns`. Logs their sizes.
    pub fn lose(&self, kind: Kind, turns: Range<usize>) -> Log<usize> {
        let (lost, mut seen) = (Log::default(), 0);
        let record = lost.sink();
        self.proxy.set_rule(move |_, frame| {
            seen += usize::from(kind.matches(frame));
            if kind.matches(frame) && turns.contains(&(seen - 1)) {
                record(frame.len());
                return Fate::Drop;
            }
            Fate::Pass
        });
        lost
    }

    /// From now on, passes everything, and logs the frames of `kind`.
    pub fn watch(&self, kind: Kind) -> Log<Vec<u8>> {
        let frames = Log::default();
        let record = frames.sink();
        self.proxy.set_rule(move |_, frame| {
            if kind.matches(frame) {
                record(frame.to_vec());
            }
            Fate::Pass
        });
        frames
    }

    /// Returns once several heartbeats have been answered, so that whatever was under way has arrived.
    pub async fn let_heartbeats_pass(&self) {
        self.watch(Kind::Request).reaches(5).await;
    }

    pub fn heal(&self) {
        self.proxy.set_rule(|_, _| Fate::Pass);
    }
}

/// Drops one frame in `one_in`, of any kind.
pub fn lose_at_random(proxy: &Proxy, one_in: u32) {
    let mut rng = fastrand::Rng::with_seed(one_in.into());
    proxy.set_rule(move |_, _| match rng.u32(..one_in) {
        0 => Fate::Drop,
        _ => Fate::Pass,
    });
}

pub fn producer(node: &Node) -> ProducerBuilder<u64> {
    ProducerController::builder(node, FLOW)
}

pub fn consumer(node: &Node) -> ConsumerBuilder<u64> {
    ConsumerController::builder(node, FLOW)
}

pub async fn send<T: Send + 'static>(producer: &ProducerController<T>, message: T) -> Receipt<T> {
    soon(producer.send(message)).await.unwrap()
}

pub async fn send_all(
    producer: &ProducerController<u64>,
    numbers: Range<u64>,
) -> Vec<Receipt<u64>> {
    let mut receipts = Vec::new();
    for number in numbers {
        receipts.push(send(producer, number).await);
    }
    receipts
}

pub async fn all_confirmed<T: 'static>(receipts: Vec<Receipt<T>>) {
    for receipt in receipts {
        soon(receipt).await.unwrap();
    }
}

pub async fn next<T>(deliveries: &mut Deliveries<T>) -> Delivery<T> {
    soon(deliveries.next()).await.expect("the consumer runs")
}

/// Confirms exactly these numbers, in this order.
pub async fn expect(deliveries: &mut Deliveries<u64>, numbers: Range<u64>) {
    for number in numbers {
        let delivery = next(deliveries).await;
        assert_eq!(*delivery, number);
        delivery.confirm();
    }
}

/// Checks that the numbers arrive once and in order, and that each receipt says so.
pub async fn transfer(
    producer: &ProducerController<u64>,
    consumer: &ConsumerController<u64>,
    numbers: Range<u64>,
) {
    let mut deliveries = consumer.deliveries();
    let (receipts, ()) = tokio::join!(
        send_all(producer, numbers.clone()),
        expect(&mut deliveries, numbers)
    );
    soon(async {
        tokio::select! {
            () = all_confirmed(receipts) => {}
            extra = deliveries.next() => panic!("one too many: {extra:?}"),
        }
    })
    .await;
}

/// Whether `future` is still waiting after a minute. For the paused clock.
pub async fn stays_pending(future: impl Future) -> bool {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .is_err()
}

/// What a callback has been given.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Send + 'static> Log<T> {
    pub fn sink(&self) -> impl Fn(T) + Clone + Send + Sync + use<T> {
        let items = self.0.clone();
        move |item| items.lock().push(item)
    }

    pub fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub fn count(&self, is_it: impl Fn(&T) -> bool) -> usize {
        self.0.lock().iter().filter(|item| is_it(item)).count()
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock())
    }

    #[track_caller]
    pub fn reaches(&self, len: usize) -> impl Future<Output = ()> {
        until(move || self.len() >= len)
    }

    #[track_caller]
    pub fn gets(&self, is_it: impl Fn(&T) -> bool) -> impl Future<Output = ()> {
        until(move || self.count(&is_it) > 0)
    }
}

impl<T> Default for Log<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

pub fn is_connected(event: &Event) -> bool {
    matches!(event, Event::Connected { .. })
}

pub fn is_peer_lost(event: &Event) -> bool {
    matches!(event, Event::PeerLost { .. })
}

/// A message that tells its actor what to do.
pub struct Job(Box<dyn FnOnce(ActorRef<Job>) -> BoxFuture<'static, ()> + Send>);

impl Job {
    pub fn new(work: impl FnOnce() + Send + 'static) -> Self {
        Self::awaiting(async |_| work())
    }

    /// `work` is given the actor.
    pub fn awaiting<F: Future<Output = ()> + Send + 'static>(
        work: impl FnOnce(ActorRef<Job>) -> F + Send + 'static,
    ) -> Self {
        Self(Box::new(|myself| Box::pin(work(myself))))
    }
}

#[cfg(feature = "cluster")]
impl ractor::Message for Job {}

/// Wraps permits or deliveries so that the actor calls `handle` with each.
pub fn job<I: Send + 'static>(
    handle: impl Fn(I) + Send + Sync + 'static,
) -> impl Fn(I) -> Job + Send + Sync {
    let handle = Arc::new(handle);
    move |item| {
        let handle = handle.clone();
        Job::new(move || handle(item))
    }
}

/// Has the actor log each number and confirm it.
pub fn confirm_into(log: &Log<u64>) -> impl Fn(Delivery<u64>) -> Job + Send + Sync + use<> {
    let record = log.sink();
    job(move |delivery: Delivery<u64>| {
        record(*delivery);
        delivery.confirm();
    })
}

pub struct Runner;

#[ractor::actor(message = Job)]
impl Runner {
    async fn handle(
        &self,
        myself: ActorRef<Job>,
        job: Job,
        _state: &mut (),
    ) -> Result<(), ractor::ActorProcessingErr> {
        job.0(myself).await;
        Ok(())
    }
}

pub async fn actor() -> ActorRef<Job> {
    Actor::spawn(None, Runner, ()).await.unwrap().0
}
