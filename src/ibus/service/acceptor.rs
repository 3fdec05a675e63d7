//! Takes requests from the partitions while there is room for them, and winds the service down.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use async_nats::Message;
use futures_util::FutureExt;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Responder, Service,
    exchange::{Exchange, Failure},
    partitions::Partitions,
};
use crate::{
    BoxError,
    ibus::{Request, link::Link},
    subscription::{Life, StopError},
};

/// How long running requests may go on after a stop.
const GRACE: Duration = Duration::from_secs(9);
/// How long it may take after that to tell their requesters.
const FAREWELL: Duration = Duration::from_millis(500);

pub(super) struct Acceptor {
    link: Arc<Link>,
    partitions: Partitions,
    window: usize,
    max_running: usize,
    running: JoinSet<()>,
    /// Ends the running requests.
    aborting: CancellationToken,
}

impl Acceptor {
    pub(super) fn new(
        link: Arc<Link>,
        partitions: Partitions,
        life: &Life,
        window: usize,
        max_running: usize,
    ) -> Self {
        Self {
            link,
            partitions,
            window,
            max_running,
            running: JoinSet::new(),
            aborting: life.aborting().clone(),
        }
    }

    pub(super) async fn run<F>(
        mut self,
        service: Service,
        life: Life,
        handler: impl FnMut(Request, Responder) -> F,
    ) where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let served = life.run(self.serve(&service.closing, handler)).await;
        if let Err(error @ (StopError::Denied(_) | StopError::ConnectionClosed)) = &served {
            tracing::warn!(%error, "an ibus service stops");
            service.stop();
        }
        let wound_up = life.run(self.wind_up(&service.hurrying)).await;
        self.aborting.cancel();
        if timeout(FAREWELL, self.drain()).await.is_err() {
            let replies = self.running.len();
            tracing::warn!(replies, "stopped with replies open; they will time out");
        }
        drop(self);
        life.end(served.and(wound_up));
    }

    async fn serve<F>(
        &mut self,
        closing: &CancellationToken,
        mut handler: impl FnMut(Request, Responder) -> F,
    ) -> Result<(), StopError>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let denials = self.partitions.denials();
        loop {
            tokio::select! {
                biased;
                () = closing.cancelled() => return Ok(()),
                denied = denials.next() => return Err(StopError::Denied(denied)),
                Some(_) = self.running.join_next() => {}
                message = self.partitions.next(), if self.running.len() < self.max_running => {
                    self.start(message.ok_or(StopError::ConnectionClosed)?, &mut handler);
                }
            }
        }
    }

    async fn wind_up(&mut self, hurrying: &CancellationToken) -> Result<(), StopError> {
        let finishing = async {
            self.refuse_the_waiting().await;
            self.drain().await;
        };
        tokio::select! {
            () = finishing => Ok(()),
            () = hurrying.cancelled().then(|()| sleep(GRACE)) => Err(StopError::TimedOut),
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
        self.partitions.close().await;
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
