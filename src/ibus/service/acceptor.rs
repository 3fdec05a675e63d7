//! Takes requests from the partitions while there is room for them, and winds the service down.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use async_nats::{Message, Subject};
use futures_util::{FutureExt, Stream, StreamExt, stream::SelectAll};
use tokio::{task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    Responder,
    exchange::{Exchange, Failure},
};
use crate::{
    BoxError,
    ibus::{Request, link::Link},
    transport::WatchedSubscriber,
};

/// How long running requests may go on after a stop.
const GRACE: Duration = Duration::from_secs(9);
/// How long it may take after that to tell their requesters.
const FAREWELL: Duration = Duration::from_millis(500);
/// Leaves room for late timers within the promised 10 s.
pub(super) const STOP_LIMIT: Duration = Duration::from_millis(9750);

pub(super) struct Acceptor {
    link: Arc<Link>,
    partitions: SelectAll<Partition>,
    window: usize,
    max_running: usize,
    running: JoinSet<()>,
    /// Ends the running requests. Closing the node cancels it.
    aborting: CancellationToken,
    /// Ends the taking of requests. `aborting` cancels it.
    stopping: CancellationToken,
}

impl Acceptor {
    pub(super) fn new(
        link: Arc<Link>,
        partitions: Vec<Partition>,
        window: usize,
        max_running: usize,
    ) -> Self {
        let aborting = link.closed.child_token();
        Self {
            link,
            partitions: partitions.into_iter().collect(),
            window,
            max_running,
            running: JoinSet::new(),
            stopping: aborting.child_token(),
            aborting,
        }
    }

    pub(super) fn stopping(&self) -> CancellationToken {
        self.stopping.clone()
    }

    pub(super) async fn run<F>(mut self, mut handler: impl FnMut(Request, Responder) -> F)
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        loop {
            tokio::select! {
                biased;
                () = self.stopping.cancelled() => break,
                Some(_) = self.running.join_next() => {}
                message = self.partitions.next(), if self.running.len() < self.max_running => {
                    let Some(message) = message else { break };
                    self.start(message, &mut handler);
                }
            }
        }
        let _ = timeout(GRACE, async {
            self.refuse_the_waiting().await;
            self.drain().await;
        })
        .await;
        self.aborting.cancel();
        if timeout(FAREWELL, self.drain()).await.is_err() {
            let replies = self.running.len();
            tracing::warn!(replies, "stopped with replies open; they will time out");
        }
    }

    fn start<F>(&mut self, message: Message, handler: &mut impl FnMut(Request, Responder) -> F)
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let Some(exchange) = self.exchange(&message) else {
            return;
        };
        let request = match Request::parse(&message.payload) {
            Ok(request) => request,
            Err(error) => {
                let refusal = async move { exchange.fail(Failure::BadRequest(error)).await };
                self.running.spawn(refusal);
                return;
            }
        };
        let (responder, released) = Responder::new(exchange.clone(), self.window);
        let called = catch_unwind(AssertUnwindSafe(|| handler(request, responder)));
        let handling = async move {
            let handling = called.map_err(|_| Failure::Panicked)?;
            let outcome = AssertUnwindSafe(handling).catch_unwind().await;
            let outcome = outcome.map_err(|_| Failure::Panicked)?;
            outcome.map_err(Failure::Returned)
        };
        self.running.spawn(exchange.supervise(handling, released));
    }

    fn exchange(&self, message: &Message) -> Option<Arc<Exchange>> {
        let Message { subject, reply, .. } = message;
        let Some(reply_to) = reply
            .clone()
            .filter(|reply| self.link.inboxes.contains(reply))
        else {
            let reply = reply.as_deref();
            tracing::warn!(%subject, ?reply, "request ignored: its reply subject is no inbox; see `peer_inbox_prefix`");
            return None;
        };
        let (link, aborting) = (self.link.clone(), self.aborting.clone());
        Some(Exchange::new(link, subject.clone(), reply_to, aborting))
    }

    async fn refuse_the_waiting(&mut self) {
        for partition in self.partitions.iter_mut() {
            let _ = partition.requests.subscriber.unsubscribe().await;
        }
        while let Some(message) = self.partitions.next().await {
            if let Some(exchange) = self.exchange(&message) {
                exchange.fail(Failure::Stopped).await;
            }
        }
    }

    /// Waits for the running requests, and then for their last packets to be written.
    async fn drain(&mut self) {
        while self.running.join_next().await.is_some() {}
        if self.link.connection.is_connected() {
            let _ = self.link.client().flush().await;
        }
    }
}

/// The requests to one partition.
pub(super) struct Partition {
    subject: Subject,
    requests: WatchedSubscriber,
}

impl Partition {
    pub(super) async fn subscribe(link: &Link, subject: Subject) -> Option<Self> {
        let group = Some(subject.to_string());
        let requests = link.connection.subscribe(subject.clone(), group);
        let requests = requests.await.ok()?;
        Some(Self { subject, requests })
    }
}

impl Stream for Partition {
    type Item = Message;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        let dropped = self.requests.overflows.take(cx.waker());
        if dropped > 0 {
            tracing::warn!(subject = %self.subject, dropped, "too many waiting requests; some will time out");
        }
        self.requests.subscriber.poll_next_unpin(cx)
    }
}
