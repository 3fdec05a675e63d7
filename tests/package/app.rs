//! An application with actors on both ends of each pattern. It also uses all that needs JetStream, because only here
//! is async-nats built without its `server_*` features.

use std::time::Duration;

use ackline::{
    BoxError, ConsumerController, Delivery, Node, ProducerController, RequestNext,
    async_nats::jetstream, codec::Raw, durable::JetStreamStore, sharding, source, work_pulling,
};
use ractor::{Actor, ActorProcessingErr, ActorRef};

const PATIENCE: Duration = Duration::from_secs(30);

/// Sends one item and stops.
struct Sender(&'static str);
struct Next(RequestNext<String>);

#[ractor::actor(message = Next)]
impl Sender {
    async fn handle(
        &self,
        myself: ActorRef<Next>,
        Next(permit): Next,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        drop(permit.send(self.0.to_owned())?);
        myself.stop(None);
        Ok(())
    }
}

/// Prints one item and stops.
struct Printer(&'static str);
struct Item(Delivery<String>);

#[ractor::actor(message = Item)]
impl Printer {
    async fn handle(
        &self,
        myself: ActorRef<Item>,
        Item(item): Item,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        println!("{}: {}", self.0, *item);
        item.confirm();
        myself.stop(None);
        Ok(())
    }
}

#[cfg(feature = "cluster")]
impl ractor::Message for Next {}
#[cfg(feature = "cluster")]
impl ractor::Message for Item {}

async fn send(producer: ProducerController<String>, item: &'static str) -> Result<(), BoxError> {
    let (sender, has_sent) = Actor::spawn(None, Sender(item), ()).await?;
    producer.start(sender, Next);
    has_sent.await?;
    Ok(producer.shutdown(PATIENCE).await?)
}

async fn print(consumer: ConsumerController<String>, label: &'static str) -> Result<(), BoxError> {
    let (printer, has_printed) = Actor::spawn(None, Printer(label), ()).await?;
    consumer.start(printer, Item);
    has_printed.await?;
    Ok(consumer.shutdown(PATIENCE).await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let url = std::env::var("NATS_URL")?;
    let node = Node::connect(&url).await?;

    let store = JetStreamStore::builder(&node, "outbox").open().await?;
    let producer = ProducerController::builder(&node, "orders").store(store);
    let producer = producer.spawn().await?;
    let consumer = ConsumerController::builder(&node, "orders").spawn().await?;
    tokio::try_join!(send(producer, "tea"), print(consumer, "durable"))?;

    let producer = work_pulling::producer(&node, "jobs").spawn().await?;
    let worker = work_pulling::worker(&node, "jobs").spawn().await?;
    tokio::try_join!(send(producer, "milk"), print(worker, "worker"))?;

    let entity = |_| Actor::spawn(None, Printer("entity"), ());
    let _region = sharding::region(&node, "keys").spawn(entity, Item).await?;
    let producer = sharding::producer(&node, "keys", |item: &String| item.as_str().into());
    send(producer.spawn().await?, "scones").await?;

    let jetstream = jetstream::new(ackline::async_nats::connect(&url).await?);
    jetstream.create_stream("journal").await?;
    jetstream.publish("journal", "jam".into()).await?.await?;
    let source = source::consumer_with_codec(&node, "journal", Raw);
    print(source.spawn().await?, "source").await
}
