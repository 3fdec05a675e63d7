//! A service called `calc`, and a peer that knows nothing of ackline.

use std::ops::Range;

use ackline::{
    Node,
    service::{Caller, Endpoint, Service, ServiceBuilder},
    subscription::SubscriptionError,
};
use async_nats::{Client, ConnectOptions, Event, RequestErrorKind, Subscriber};
use futures_util::StreamExt;
use serde_json::Value;

use crate::{
    probe::{Gate, Heard},
    support::{PATIENCE, Server, round_trip, soon},
};

pub struct Fixture {
    pub service: Service,
    pub errors: Heard<SubscriptionError>,
    pub events: Heard<Event>,
    pub node: Node,
    pub peer: Client,
    pub server: Server,
}

impl Fixture {
    pub async fn new() -> Self {
        Self::with(ConnectOptions::new(), |service| service).await
    }

    pub async fn with(
        options: ConnectOptions,
        configure: impl FnOnce(ServiceBuilder) -> ServiceBuilder,
    ) -> Self {
        let (server, errors, events) = (Server::without_jetstream(), Heard::new(), Heard::new());
        let node = Node::builder().options(options);
        let node = node.on_connection_event(events.callback());
        let node = node.connect(&server.url()).await.unwrap();
        let service = Service::builder(&node, "calc", "1.2.3").on_error(errors.callback());
        Self {
            service: configure(service).spawn().await.unwrap(),
            peer: server.client().await,
            errors,
            events,
            node,
            server,
        }
    }

    /// An endpoint whose subject is its name.
    pub async fn endpoint(&self, name: &str) -> Endpoint<u32, u32> {
        self.service.endpoint(name, name).await.unwrap()
    }

    /// An endpoint that replies with the request once `gate` lets it.
    pub async fn echo(&self, name: &str, gate: &Gate) {
        let (endpoint, gate) = (self.endpoint(name).await, gate.clone());
        endpoint.start_fn(move |request| gate.clone().pass(request.into_payload()));
    }

    pub fn caller(&self, subject: &str) -> Caller<u32, u32> {
        let caller = Caller::new(&self.node, subject).unwrap();
        caller.with_timeout(PATIENCE)
    }

    /// Sends requests without waiting for their replies, and returns once the server has them.
    pub async fn send(&self, subject: &'static str, numbers: Range<u32>) -> Subscriber {
        let inbox = self.peer.new_inbox();
        let replies = self.peer.subscribe(inbox.clone()).await.unwrap();
        for number in numbers {
            let (inbox, payload) = (inbox.clone(), number.to_string().into());
            let sent = self.peer.publish_with_reply(subject, inbox, payload);
            sent.await.unwrap();
        }
        round_trip(&self.peer).await;
        replies
    }

    pub async fn ask(&self, subject: &str) -> Value {
        let reply = self.peer.request(subject.to_owned(), "".into()).await;
        serde_json::from_slice(&reply.unwrap().payload).unwrap()
    }

    /// The statistics of the only endpoint, which async-nats brings up to date just after each reply.
    pub async fn stats_after(&self, requests: u64) -> Value {
        soon(async {
            loop {
                let stats = self.ask("$SRV.STATS.calc").await["endpoints"][0].take();
                if stats["num_requests"] == requests {
                    return stats;
                }
            }
        })
        .await
    }

    pub async fn has_no_responders(&self, subject: &'static str) {
        let wait = Some(std::time::Duration::from_millis(100));
        let request = || async_nats::Request::new().payload("0".into()).timeout(wait);
        let failure = async || self.peer.send_request(subject, request()).await.err();
        let expected = Some(RequestErrorKind::NoResponders);
        soon(async { while failure().await.map(|error| error.kind()) != expected {} }).await;
    }
}

pub async fn replies(replies: &mut Subscriber, count: usize) -> Vec<u32> {
    let numbers = replies.map(|reply| serde_json::from_slice::<u32>(&reply.payload).unwrap());
    soon(numbers.take(count).collect()).await
}
