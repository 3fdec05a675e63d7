//! A server, a node on it, and a peer that knows nothing of ackline.

use std::ops::Range;

use ackline::{
    Node,
    subscription::{PullSubscription, PullSubscriptionBuilder, Subscription, SubscriptionBuilder},
};
use async_nats::{Client, ConnectOptions, Event, RequestErrorKind};

use crate::{
    probe::Heard,
    support::{Server, round_trip, soon},
};

pub const SUBJECT: &str = "numbers";

pub struct Fixture {
    pub node: Node,
    pub peer: Client,
    pub events: Heard<Event>,
    pub server: Server,
}

impl Fixture {
    pub async fn new() -> Self {
        Self::with_options(ConnectOptions::new()).await
    }

    pub async fn with_options(options: ConnectOptions) -> Self {
        let (server, events) = (Server::without_jetstream(), Heard::new());
        let node = Node::builder().options(options);
        let node = node.on_connection_event(events.callback());
        Self {
            node: node.connect(&server.url()).await.unwrap(),
            peer: server.client().await,
            events,
            server,
        }
    }

    /// The node borrows a client that buffers `limit` messages a subscription.
    pub async fn borrowed(limit: usize) -> Self {
        let mut fixture = Self::new().await;
        let options = ConnectOptions::new().subscription_capacity(limit);
        fixture.node = Node::from_client(options.connect(fixture.server.url()).await.unwrap());
        fixture
    }

    pub fn handled(&self) -> SubscriptionBuilder<u32> {
        Subscription::builder(&self.node, SUBJECT)
    }

    pub fn pulled(&self) -> PullSubscriptionBuilder<u32> {
        PullSubscription::builder(&self.node, SUBJECT)
    }

    /// Returns once the numbers have reached the node's own connection.
    pub async fn publish(&self, numbers: Range<u32>) {
        publish(&self.peer, SUBJECT, numbers).await;
        round_trip(self.node.client().unwrap()).await;
    }

    /// Asks the server, by sending a message that nobody answers.
    pub async fn has_subscriber(&self) -> bool {
        let wait = Some(std::time::Duration::from_millis(100));
        let request = async_nats::Request::new().payload("0".into()).timeout(wait);
        let error = self.peer.send_request(SUBJECT, request).await.unwrap_err();
        error.kind() != RequestErrorKind::NoResponders
    }

    pub async fn has_no_subscriber(&self) {
        soon(async { while self.has_subscriber().await {} }).await;
    }
}

/// Returns once the server has the numbers.
pub async fn publish(client: &Client, subject: &'static str, numbers: Range<u32>) {
    for number in numbers {
        let payload = number.to_string().into();
        client.publish(subject, payload).await.unwrap();
    }
    round_trip(client).await;
}

pub fn numbers(range: Range<u32>) -> Vec<u32> {
    range.collect()
}

pub async fn read_to_end(subscription: &PullSubscription<u32>) -> Vec<u32> {
    let mut read = Vec::new();
    while let Some(message) = soon(subscription.next_message()).await {
        read.push(message.unwrap().into_payload());
    }
    read
}
