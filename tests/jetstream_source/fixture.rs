//! A stream whose message at sequence `n` is the number `n`, and a node that reaches it through a proxy.

use std::{ops::Range, time::Duration};

use ackline::{
    ConsumerController, Delivery, Event, Node,
    consumer::{ConsumerBuilder, Deliveries},
    source::{self, JetStreamSource},
};
use async_nats::{
    Client,
    jetstream::{self, consumer, stream},
};
use futures_util::{TryStreamExt, future::try_join_all};

use crate::{
    probe::Heard,
    support::{Fate, Proxy, Server, soon},
};

pub const STREAM: &str = "NUMBERS";
pub const HEARTBEAT: Duration = Duration::from_millis(100);

pub type Builder = ConsumerBuilder<u64, JetStreamSource>;

pub struct Fixture {
    pub node: Node,
    pub peer: Client,
    pub jetstream: jetstream::Context,
    pub stream: stream::Stream,
    pub proxy: Proxy,
    pub server: Server,
}

fn stream_config() -> stream::Config {
    stream::Config {
        name: STREAM.to_owned(),
        subjects: vec!["numbers.*".to_owned()],
        ..Default::default()
    }
}

impl Fixture {
    pub async fn new() -> Self {
        let server = Server::start();
        let (proxy, peer) = (Proxy::start(&server).await, server.client().await);
        let jetstream = jetstream::new(peer.clone());
        Self {
            node: proxy.node().await,
            stream: jetstream.create_stream(stream_config()).await.unwrap(),
            peer,
            jetstream,
            proxy,
            server,
        }
    }

    pub async fn create_stream(&mut self) {
        self.stream = self.jetstream.create_stream(stream_config()).await.unwrap();
    }

    pub async fn restart(&mut self) {
        self.server.restart();
        self.peer = self.server.client().await;
        self.jetstream = jetstream::new(self.peer.clone());
        self.stream = self.jetstream.get_stream(STREAM).await.unwrap();
    }

    /// A source that a loaded machine cannot make miss its heartbeats.
    pub fn source(&self) -> Builder {
        self.watchful().missed_heartbeats(1000)
    }

    /// A source that soon notices silence.
    pub fn watchful(&self) -> Builder {
        source::consumer(&self.node, STREAM).idle_heartbeat(HEARTBEAT)
    }

    pub async fn open(&self, builder: Builder) -> Source {
        let events = Heard::new();
        let controller = builder.on_event(events.callback()).spawn().await.unwrap();
        Source {
            deliveries: controller.deliveries(),
            controller,
            events,
        }
    }

    /// Stores the numbers on `numbers.even` and `numbers.odd`.
    pub async fn store(&self, numbers: Range<u64>) {
        self.store_padded(numbers, 0).await;
    }

    pub async fn store_padded(&self, numbers: Range<u64>, width: usize) {
        let mut acks = Vec::new();
        for number in numbers {
            let subject = ["numbers.even", "numbers.odd"][number as usize % 2];
            let payload = number.to_string() + &" ".repeat(width);
            let ack = self.jetstream.publish(subject, payload.into()).await;
            acks.push(ack.unwrap().into_future());
        }
        try_join_all(acks).await.unwrap();
    }

    /// Asks for names only: in the full list, 2.9 gives `null` for a consumer that is being deleted.
    pub async fn consumers(&self) -> Vec<String> {
        self.stream.consumer_names().try_collect().await.unwrap()
    }

    pub async fn has_consumers(&self, count: usize) {
        soon(async { while self.consumers().await.len() != count {} }).await;
    }

    /// The consumer of a source that is not replacing it.
    pub async fn consumer_of(&self, source: &ConsumerController<u64>) -> consumer::Info {
        let name = source.status().peers.remove(0);
        self.stream.consumer_info(name).await.unwrap()
    }

    /// Deletes a source's consumer. On a loaded machine a watchful source may be replacing it just then.
    pub async fn delete_a_consumer(&self) {
        soon(async {
            loop {
                if let Some(name) = self.consumers().await.pop()
                    && self.stream.delete_consumer(&name).await.is_ok()
                {
                    return;
                }
            }
        })
        .await;
    }
}

pub struct Source {
    pub controller: ConsumerController<u64>,
    pub deliveries: Deliveries<u64>,
    pub events: Heard<Event>,
}

impl Source {
    pub async fn next(&mut self) -> Delivery<u64> {
        soon(self.deliveries.next()).await.unwrap()
    }

    pub async fn expect(&mut self, numbers: impl IntoIterator<Item = u64>) {
        for number in numbers {
            let delivery = self.next().await;
            assert_eq!((*delivery.message(), delivery.seq_nr()), (number, number));
            delivery.confirm();
        }
    }

    /// A duplicate would come before a message that is stored only now.
    pub async fn expect_nothing_before_the_next(&mut self, nats: &Fixture, next: u64) {
        nats.store(next..next + 1).await;
        self.expect([next]).await;
    }

    /// Skips events until `pick` takes one.
    pub async fn event<T>(&self, pick: impl Fn(Event) -> Option<T>) -> T {
        soon(async {
            loop {
                if let Some(picked) = pick(self.events.next().await) {
                    return picked;
                }
            }
        })
        .await
    }

    pub async fn restart_reason(&self) -> String {
        self.event(|event| match event {
            Event::SourceRestarting { reason, .. } => Some(reason),
            _ => None,
        })
        .await
    }

    pub async fn heartbeat(&self) -> (u64, u64) {
        self.event(|event| match event {
            Event::SourceHeartbeat {
                last_consumer_seq,
                last_stream_seq,
                ..
            } => Some((last_consumer_seq, last_stream_seq)),
            _ => None,
        })
        .await
    }

    #[track_caller]
    pub fn assert_never_restarted(&self) {
        let mut events = self.events.take();
        events.retain(|event| matches!(event, Event::SourceRestarting { .. }));
        assert_eq!(events, []);
    }
}

/// Drops the first stored message, or status from the server, that starts with `text`.
pub fn drop_once(text: &'static str) -> impl FnMut(&str, &[u8]) -> Fate + Send {
    let is_stored = !text.starts_with("NATS/");
    let mut dropped = false;
    move |subject, payload| {
        let matches =
            subject.starts_with("numbers.") == is_stored && payload.starts_with(text.as_bytes());
        match matches && !std::mem::replace(&mut dropped, true) {
            true => Fate::Drop,
            false => Fate::Pass,
        }
    }
}
