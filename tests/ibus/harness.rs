//! Our two sides with patient settings, and scripted peers that speak raw bytes.

use std::time::Duration;

use ackline::{
    Node,
    ibus::{
        ArraySection, Method, Reply, Request, Requester, RequesterBuilder, Responder, Response,
        Section, Sections, SendError, Service, ServiceBuilder, StreamError,
    },
};
use async_nats::{Client, Subject, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tokio::{sync::mpsc, task::JoinHandle};

use crate::support::{Server, round_trip, soon};

/// For the one timer that a test lets run out.
pub const BRIEF: Duration = Duration::from_millis(100);
/// For all the others.
pub const NEVER: Duration = Duration::MAX;

pub const GO_ON: &[u8] = &[0];
pub const NO_CONSUMER: &[u8] = &[1];
pub const SLOW_CONSUMER: &[u8] = &[2];
/// An array section of type `n`, without a path, whose first element is `0`.
pub const FIRST_NUMBER: &[u8] = b"\x03\x00\x01n0";

pub fn request() -> Request {
    Request::new(Method::Get, "parts", 0, "list")
}

pub fn requester(node: &Node) -> RequesterBuilder {
    let requester = Requester::builder(node);
    requester.timeout(NEVER).base_allowance(NEVER)
}

pub fn service(node: &Node) -> ServiceBuilder {
    Service::builder(node, "parts", 0..1).base_allowance(NEVER)
}

pub async fn ask(node: &Node) -> Reply {
    let requester = requester(node).build().unwrap();
    soon(requester.request(&request())).await.unwrap()
}

#[track_caller]
pub fn sections(reply: Reply) -> Sections {
    match reply {
        Reply::Sections(sections) => sections,
        other => panic!("not a stream: {other:?}"),
    }
}

#[track_caller]
pub fn response(reply: Reply) -> Response {
    match reply {
        Reply::Response(response) => response,
        other => panic!("not a response: {other:?}"),
    }
}

pub async fn next_array(sections: &mut Sections) -> ArraySection {
    match soon(sections.next()).await {
        Some(Ok(Section::Array(array))) => array,
        other => panic!("not an array: {other:?}"),
    }
}

/// Reads arrays of numbers to the end of the stream.
pub async fn numbers(sections: &mut Sections) -> (Vec<u32>, Result<(), StreamError>) {
    let mut numbers = Vec::new();
    let outcome = soon(async {
        while let Some(section) = sections.try_next().await? {
            let Section::Array(mut array) = section else {
                panic!("not an array: {section:?}");
            };
            while let Some(element) = array.try_next().await? {
                numbers.push(element.json().unwrap());
            }
        }
        Ok(())
    })
    .await;
    (numbers, outcome)
}

/// Sends the numbers below `count`, and finishes even if that fails.
pub async fn send_numbers(responder: Responder, count: u32) -> Result<(), SendError> {
    let mut writer = responder.stream();
    let mut array = writer.array("n", &[]).unwrap();
    for number in 0..count {
        let _ = array.send(&number).await;
    }
    writer.finish().await.map_err(|error| match error {
        ackline::ibus::ReplyError::Incomplete(error) => error,
        other => panic!("not closed: {other}"),
    })
}

/// Our service, handing each request to the test.
pub struct Desk {
    pub service: Service,
    requests: mpsc::UnboundedReceiver<(Request, Responder)>,
}

impl Desk {
    pub async fn open(builder: ServiceBuilder) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let serving = builder.spawn(move |request, responder| {
            let _ = sender.send((request, responder));
            async { Ok(()) }
        });
        let service = serving.await.unwrap();
        Self { service, requests }
    }

    pub async fn next(&mut self) -> (Request, Responder) {
        soon(self.requests.recv()).await.unwrap()
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// Answers the next request with [`send_numbers`], and gives its outcome.
    pub fn count_to(mut self, count: u32) -> JoinHandle<Result<(), SendError>> {
        tokio::spawn(async move { send_numbers(self.next().await.1, count).await })
    }
}

impl Drop for Desk {
    fn drop(&mut self) {
        self.service.stop();
    }
}

/// The other side of one request, played by the test.
pub struct Peer {
    pub client: Client,
    incoming: Subscriber,
    to: Subject,
}

impl Peer {
    /// Sends `json` to partition 0 as a requester.
    pub async fn asking_with(server: &Server, json: &[u8]) -> Self {
        let client = server.client().await;
        let inbox = client.new_inbox();
        let incoming = client.subscribe(inbox.clone()).await.unwrap();
        let json = Bytes::copy_from_slice(json);
        let asking = client.publish_with_reply("parts0", inbox, json);
        asking.await.unwrap();
        let to = "unknown".into();
        Self {
            client,
            incoming,
            to,
        }
    }

    pub async fn asking(server: &Server) -> Self {
        Self::asking_with(server, br#"{"QueueID":"parts"}"#).await
    }

    /// Expects the control inbox, and sends there from now on.
    pub async fn learn_control_inbox(&mut self) {
        let packet = self.next().await;
        assert!(packet.starts_with(b"\x06_INBOX."), "{packet:?}");
        self.to = str::from_utf8(&packet[1..]).unwrap().into();
    }

    /// Plays the handler for a request of `requester`'s, which goes on in the returned task.
    pub async fn asked(server: &Server, requester: RequesterBuilder) -> (Self, Asking) {
        let client = server.client().await;
        let mut requests = client.subscribe("parts0").await.unwrap();
        let incoming = client.subscribe("_INBOX.control").await.unwrap();
        round_trip(&client).await;
        let requester = requester.build().unwrap();
        let asking = tokio::spawn(async move { requester.request(&request()).await });
        let to = soon(requests.next()).await.unwrap().reply.unwrap();
        let peer = Self {
            client,
            incoming,
            to,
        };
        (peer, asking)
    }

    /// Plays a handler that has named its control inbox.
    pub async fn streaming(server: &Server, requester: RequesterBuilder) -> (Self, Sections) {
        let (peer, asking) = Self::asked(server, requester).await;
        peer.name_control_inbox().await;
        (peer, sections(soon(asking).await.unwrap().unwrap()))
    }

    pub async fn name_control_inbox(&self) {
        self.send(b"\x06_INBOX.control").await;
    }

    pub async fn send(&self, packet: &[u8]) {
        let packet = Bytes::copy_from_slice(packet);
        self.client.publish(self.to.clone(), packet).await.unwrap();
    }

    pub async fn next(&mut self) -> Bytes {
        soon(self.incoming.next()).await.unwrap().payload
    }

    /// Asserts that `node`, having seen all that we sent, has published nothing more.
    pub async fn hears_nothing_from(&mut self, node: &Node) {
        self.reach(node).await;
        round_trip(node.client().unwrap()).await;
        round_trip(&self.client).await;
        let heard = self.incoming.next().now_or_never();
        assert!(heard.is_none(), "{heard:?}");
    }

    /// Returns once `node`'s client has read all that we sent.
    pub async fn reach(&self, node: &Node) {
        round_trip(&self.client).await;
        round_trip(node.client().unwrap()).await;
    }
}

pub type Asking = JoinHandle<Result<Reply, ackline::ibus::RequestError>>;

pub async fn start() -> (Server, Node) {
    start_with("").await
}

pub async fn start_with(config: &str) -> (Server, Node) {
    let server = Server::launch(false, config).unwrap();
    let node = server.node().await;
    (server, node)
}
