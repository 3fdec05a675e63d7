//! The open end of a subscription: its backlog, its slow-consumer signal, and the steps by which it ends.

use std::{
    task::{Context, Poll, ready},
    time::Duration,
};

use async_nats::{Client, Subject, Subscriber};
use futures_util::{FutureExt, StreamExt, future::BoxFuture};
use tokio::task::coop;

use super::{ErrorKind, Reporter, SubscribeError, SubscriptionError, link};
use crate::transport::{Connection, Overflows};

/// How long an ended subscription still claims its slow-consumer events, which the client delivers from another task.
const LATE_SIGNALS: Duration = Duration::from_secs(5);

/// One of async-nats' streams of messages.
pub(crate) trait Inlet: Send + 'static {
    /// What it takes to answer a message.
    type Ticket: Send;

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Arrival<Self>>>;

    /// Unsubscribes and keeps the backlog. Cancel-safe.
    fn stop(&mut self) -> impl Future;
}

pub(crate) type Arrival<I> = (async_nats::Message, <I as Inlet>::Ticket);

impl Inlet for Subscriber {
    type Ticket = ();

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Arrival<Self>>> {
        let message = ready!(self.poll_next_unpin(cx));
        Poll::Ready(message.map(|message| (message, ())))
    }

    fn stop(&mut self) -> impl Future {
        self.unsubscribe()
    }
}

enum Phase {
    Open,
    /// A drain waits for what the server has already accepted. async-nats' own `drain` would cut that off.
    CatchingUp(BoxFuture<'static, ()>),
    /// The client has not yet had room for the command to unsubscribe.
    Stopping,
    Stopped,
}

pub(crate) struct Intake<I> {
    /// `None` once the backlog is used up or discarded.
    inlet: Option<I>,
    phase: Phase,
    overflows: Option<Overflows>,
    client: Client,
    subject: Subject,
    reporter: Reporter,
}

impl Intake<Subscriber> {
    pub(super) async fn subscribe(
        connection: &Connection,
        subject: Subject,
        group: Option<String>,
        reporter: Reporter,
    ) -> Result<Self, SubscribeError> {
        let watched = connection.subscribe(subject.clone(), group).await;
        let watched = watched.map_err(|_| SubscribeError::NodeClosed)?;
        let (inlet, overflows) = (watched.subscriber, watched.overflows);
        Ok(Self::new(inlet, overflows, connection, subject, reporter))
    }
}

impl<I: Inlet> Intake<I> {
    pub(crate) fn new(
        inlet: I,
        overflows: Overflows,
        connection: &Connection,
        subject: Subject,
        reporter: Reporter,
    ) -> Self {
        Self {
            inlet: Some(inlet),
            phase: Phase::Open,
            overflows: Some(overflows),
            client: connection.client().clone(),
            subject,
            reporter,
        }
    }

    /// Begins to end: [`poll_next`](Self::poll_next) gives the backlog, then `None`.
    pub(super) fn drain(&mut self) {
        if self.is_open() {
            self.phase = Phase::CatchingUp(link::round_trip(self.client.clone()).boxed());
        }
    }

    /// Ends now.
    pub(super) fn discard(&mut self) {
        (self.inlet, self.phase) = (None, Phase::Stopped);
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }

    /// Whether nothing more will be added to the backlog.
    pub(super) fn is_ending(&self) -> bool {
        matches!(self.phase, Phase::Stopping | Phase::Stopped)
    }

    pub(super) fn inlet(&mut self) -> Option<&mut I> {
        self.inlet.as_mut()
    }

    /// Does all that must go on while no message is taken. Returns how many drops it has just reported.
    pub(super) fn tend(&mut self, cx: &mut Context<'_>) -> u64 {
        if let Phase::CatchingUp(barrier) = &mut self.phase
            && barrier.poll_unpin(cx).is_ready()
        {
            self.phase = Phase::Stopping;
        }
        if let (Phase::Stopping, Some(inlet)) = (&self.phase, &mut self.inlet)
            && coop::unconstrained(inlet.stop()).now_or_never().is_some()
        {
            self.phase = Phase::Stopped;
        }
        let dropped = self.overflows.as_ref().map_or(0, |o| o.take(cx.waker()));
        if dropped > 0 {
            self.report_own(ErrorKind::SlowConsumer { dropped });
        }
        dropped
    }

    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Arrival<I>>> {
        while let Some(inlet) = &mut self.inlet {
            match inlet.poll_next(cx) {
                Poll::Ready(Some((message, _))) if link::is_probe(&message) => {}
                Poll::Ready(Some(arrival)) => return Poll::Ready(Some(arrival)),
                Poll::Ready(None) => self.inlet = None,
                // With budget left, `Pending` means empty: a drain need not wait for a client that has no server.
                Poll::Pending if self.is_ending() && coop::has_budget_remaining() => self.discard(),
                Poll::Pending => return Poll::Pending,
            }
        }
        Poll::Ready(None)
    }

    pub(super) fn report(&self, error: SubscriptionError) {
        self.reporter.report(error);
    }

    /// Reports an error that is about no one message.
    pub(super) fn report_own(&self, kind: ErrorKind) {
        self.report(SubscriptionError::new(self.subject.clone(), kind));
    }
}

impl<I> Drop for Intake<I> {
    fn drop(&mut self) {
        let overflows = self.overflows.take();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                tokio::time::sleep(LATE_SIGNALS).await;
                drop(overflows);
            });
        }
    }
}
