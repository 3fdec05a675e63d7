//! An actor reads a JetStream stream from a saved sequence, and loses nothing when its consumer is deleted.

mod support;

use std::time::Duration;

use ackline::{
    BoxError, Delivery, Node,
    codec::Raw,
    source::{self, StartAt},
};
use ractor::{Actor, ActorRef};

struct Journal;

enum JournalMsg {
    Delivery(Delivery<String>),
}

#[cfg(feature = "cluster")]
impl ractor::Message for JournalMsg {}

#[ractor::actor(message = JournalMsg)]
impl Journal {
    #[ractor::message(JournalMsg::Delivery(delivery))]
    fn delivery(&self, myself: ActorRef<JournalMsg>, delivery: Delivery<String>) {
        // An application saves the sequence together with the message's effects.
        println!("{}: {}", delivery.seq_nr(), delivery.message());
        if delivery.message() == "closed" {
            myself.stop(None);
        }
        delivery.confirm();
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let nats = support::nats()?;
    let jetstream = async_nats::jetstream::new(async_nats::connect(&nats.url).await?);
    let stream = jetstream.get_or_create_stream("ackline-example").await?;
    let store = async |text: &'static str| -> Result<u64, BoxError> {
        let ack = jetstream.publish("ackline-example", text.into()).await?;
        Ok(ack.await?.sequence)
    };
    let saved = store("handled in an earlier run").await?;
    store("opened").await?;

    let node = Node::connect(&nats.url).await?;
    let source = source::consumer_with_codec(&node, "ackline-example", Raw)
        .start_at(StartAt::After(saved))
        .idle_heartbeat(Duration::from_millis(100))
        .on_event(|event| println!("({event})"))
        .spawn()
        .await?;
    let (journal, finished) = Actor::spawn(None, Journal, ()).await?;
    source.start(journal, JournalMsg::Delivery);

    for consumer in source.status().peers {
        stream.delete_consumer(&consumer).await?;
    }
    store("paid").await?;
    store("closed").await?;

    finished.await?;
    source.shutdown(Duration::from_secs(1)).await?;
    Ok(())
}
