//! The answering side: a handler on some partitions of a queue.

mod acceptor;
mod error;
mod exchange;
mod responder;
mod window;
mod writer;

use std::{collections::BTreeSet, time::Duration};

use async_nats::{RequestErrorKind, Subject};
use tokio::{task::JoinHandle, time::timeout};
use tokio_util::sync::DropGuard;

pub use error::{ReplyError, SendError, ServeError};
pub use responder::Responder;
pub use writer::{ArrayWriter, MapWriter, SectionWriter};

use super::{
    Request,
    link::{Link, LinkBuilder, link_settings, require},
    request::subject,
};
use crate::{BoxError, Node};
use acceptor::{Acceptor, Partition, STOP_LIMIT};

const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PARTITIONS: usize = 4096;
/// Well within what a requester's subscription holds by default.
const MAX_WINDOW: usize = 4096;

/// A running handler. Dropping this stops it as [`stop`](Self::stop) does, in the background.
#[derive(Debug)]
#[must_use = "dropping a service stops it"]
pub struct Service {
    stop_on_drop: DropGuard,
    acceptor: JoinHandle<()>,
}

impl Service {
    /// Starts a service for up to 4,096 `partitions` of `queue`, on a node that is connected to NATS.
    ///
    /// Services that have the same partition share its requests.
    pub fn builder(
        node: &Node,
        queue: &str,
        partitions: impl IntoIterator<Item = u32>,
    ) -> ServiceBuilder {
        ServiceBuilder {
            link: LinkBuilder::new(node),
            queue: queue.to_owned(),
            partitions: partitions.into_iter().take(MAX_PARTITIONS + 1).collect(),
            window: 1,
            max_concurrent_requests: 1024,
        }
    }

    /// Stops the service, in at most 10 s.
    ///
    /// Requests that have not started get a 503. Running ones have 9 s to finish; then their handlers are dropped
    /// and they get a 503, or a close with an error once streaming.
    pub async fn stop(self) {
        drop(self.stop_on_drop);
        // The acceptor keeps the limit by itself, unless a handler blocks its thread.
        let _ = timeout(STOP_LIMIT, self.acceptor).await;
    }
}

/// Settings for a [`Service`].
#[derive(Debug)]
#[must_use]
pub struct ServiceBuilder {
    link: LinkBuilder,
    queue: String,
    partitions: Vec<u32>,
    window: usize,
    max_concurrent_requests: usize,
}

impl ServiceBuilder {
    /// How many elements a handler may send ahead of the requester, from 1 to 4,096. Default: 1.
    ///
    /// The bytes on the wire stay the same, so the requester needs no setting. Whatever the window, a send waits
    /// while 4 MiB or more are unanswered.
    pub fn window(mut self, elements: usize) -> Self {
        self.window = elements;
        self
    }

    /// How many requests are handled at once. Further ones wait in their subscriptions. Default: 1,024.
    pub fn max_concurrent_requests(mut self, requests: usize) -> Self {
        self.max_concurrent_requests = requests;
        self
    }

    link_settings!();

    /// Starts serving, and returns once the server has the subscriptions.
    ///
    /// `handler` is called with each partition's requests in order, and the futures that it returns run
    /// concurrently. It may pass the [`Responder`] on, to an actor for instance. If it panics or returns an error
    /// before the reply is complete, the requester gets a 500, or a close with an error once streaming. The
    /// requester sees an error's text, but not a panic's.
    pub async fn spawn<H, F>(self, handler: H) -> Result<Service, ServeError>
    where
        H: FnMut(Request, Responder) -> F + Send + 'static,
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        require(
            (1..=MAX_PARTITIONS).contains(&self.partitions.len()),
            "a service has 1 to 4,096 partitions",
        )?;
        require(
            (1..=MAX_WINDOW).contains(&self.window),
            "window must be 1 to 4,096",
        )?;
        require(
            self.max_concurrent_requests > 0,
            "max_concurrent_requests must not be zero",
        )?;
        let partitions = BTreeSet::from_iter(self.partitions).into_iter();
        let subjects = partitions.map(|partition| subject(&self.queue, partition));
        let subjects = subjects.collect::<Result<_, _>>()?;
        let link = self.link.build()?;

        let subscribing = timeout(SUBSCRIBE_TIMEOUT, subscribe(&link, subjects));
        let subscribed = link.closed.run_until_cancelled(subscribing).await;
        let subscribed = subscribed.ok_or(ServeError::NodeClosed)?;
        let partitions = subscribed.ok().flatten().ok_or(ServeError::Unconfirmed)?;

        let acceptor = Acceptor::new(link, partitions, self.window, self.max_concurrent_requests);
        Ok(Service {
            stop_on_drop: acceptor.stopping().drop_guard(),
            acceptor: tokio::spawn(acceptor.run(handler)),
        })
    }
}

async fn subscribe(link: &Link, subjects: Vec<Subject>) -> Option<Vec<Partition>> {
    let mut partitions = Vec::new();
    for subject in subjects {
        partitions.push(Partition::subscribe(link, subject).await?);
    }
    // Only a round trip shows that the server has them. A client without echo hears "no responders" instead.
    let inbox = link.client().new_inbox();
    let echo = async_nats::Request::new().inbox(inbox.clone());
    match link.client().send_request(inbox, echo.timeout(None)).await {
        Err(error) if error.kind() != RequestErrorKind::NoResponders => None,
        _ => Some(partitions),
    }
}
