//! The open end of a subscription: its backlog, its slow-consumer signal, and the steps by which it ends.

use std::{
    task::{Context, Poll, ready},
    time::Duration,
};

use async_nats::{Subject, Subscriber};
use futures_util::{FutureExt, StreamExt, future::BoxFuture};
use tokio::task::coop;

use super::{ErrorKind, Reporter, SetupError, StopError, SubscriptionError, barrier};
use crate::{
    Operation,
    transport::{Connection, Denials, Overflows},
};

/// How long an ended subscription still claims its slow-consumer events, which the client delivers from another task.
const LATE_SIGNALS: Duration = Duration::from_secs(5);

/// One of async-nats' streams of messages.
pub(crate) trait Inlet: Send + 'static {
    /// What it takes to answer a message.
    type Ticket: Send;

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Arrival<Self>>>;

    /// Has the server send nothing more, if that can be done without losing what is on its way.
    fn leave(&mut self) {}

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

    fn leave(&mut self) {
        // A client that has no room for this has no server either.
        let _ = coop::unconstrained(barrier::leave(self)).now_or_never();
    }

    fn stop(&mut self) -> impl Future {
        self.unsubscribe()
    }
}

enum InflowPhase {
    Open,
    /// A drain waits for what the server has already accepted. async-nats' own `drain` would cut that off.
    CatchingUp(BoxFuture<'static, ()>),
    /// The client has not yet had room for the command to unsubscribe.
    Stopping,
    Stopped,
}

pub(crate) struct Inflow<I> {
    /// `None` once the backlog is used up or discarded.
    inlet: Option<I>,
    phase: InflowPhase,
    overflows: Option<Overflows>,
    /// Of the subscription, and of its replies.
    denials: Denials,
    /// Why it ends, if not because it was asked to.
    fault: Option<StopError>,
    connection: Connection,
    subject: Subject,
    reporter: Reporter,
}

impl Inflow<Subscriber> {
    pub(super) async fn subscribe(
        connection: &Connection,
        subject: Subject,
        group: Option<String>,
        reporter: Reporter,
    ) -> Result<Self, SetupError> {
        let denials = connection.denials(&[], &[&subject]);
        let watched = connection.subscribe(subject.clone(), group).await;
        let watched = watched.map_err(|_| SetupError::NodeClosed)?;
        let (inlet, overflows) = (watched.subscriber, watched.overflows);
        Ok(Self::new(
            inlet, overflows, denials, connection, subject, reporter,
        ))
    }
}

impl<I: Inlet> Inflow<I> {
    pub(crate) fn new(
        inlet: I,
        overflows: Overflows,
        denials: Denials,
        connection: &Connection,
        subject: Subject,
        reporter: Reporter,
    ) -> Self {
        Self {
            inlet: Some(inlet),
            phase: InflowPhase::Open,
            overflows: Some(overflows),
            denials,
            fault: None,
            connection: connection.clone(),
            subject,
            reporter,
        }
    }

    /// Waits until the server has the subscription, if there is a server.
    pub(crate) fn confirm(&self) -> impl Future<Output = Result<(), SetupError>> + Send + '_ {
        barrier::confirm(&self.connection, &self.denials)
    }

    /// Begins to end: [`poll_next`](Self::poll_next) gives the backlog, then `None`.
    pub(super) fn drain(&mut self) {
        if self.is_open() {
            self.inlet.iter_mut().for_each(I::leave);
            self.phase =
                InflowPhase::CatchingUp(barrier::round_trip(self.connection.clone()).boxed());
        }
    }

    /// Ends now.
    pub(super) fn discard(&mut self) {
        (self.inlet, self.phase) = (None, InflowPhase::Stopped);
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self.phase, InflowPhase::Open)
    }

    /// Whether nothing more will be added to the backlog.
    pub(super) fn is_ending(&self) -> bool {
        matches!(self.phase, InflowPhase::Stopping | InflowPhase::Stopped)
    }

    /// Call it when the messages have run out. If nobody asked for that, the connection has closed.
    pub(super) fn handle_end(&mut self) {
        if self.is_open() {
            self.fault = Some(StopError::ConnectionClosed);
            self.report_own(ErrorKind::ConnectionClosed);
        }
    }

    pub(super) fn outcome(&self) -> Result<(), StopError> {
        self.fault.clone().map_or(Ok(()), Err)
    }

    pub(super) fn inlet(&mut self) -> Option<&mut I> {
        self.inlet.as_mut()
    }

    /// Does all that must go on while no message is taken. Returns how many drops it has just reported.
    pub(super) fn tend(&mut self, cx: &mut Context<'_>) -> u64 {
        if let InflowPhase::CatchingUp(barrier) = &mut self.phase
            && barrier.poll_unpin(cx).is_ready()
        {
            self.phase = InflowPhase::Stopping;
        }
        if let (InflowPhase::Stopping, Some(inlet)) = (&self.phase, &mut self.inlet)
            && coop::unconstrained(inlet.stop()).now_or_never().is_some()
        {
            self.phase = InflowPhase::Stopped;
        }
        let dropped = self.overflows.as_ref().map_or(0, |o| o.take(cx.waker()));
        if dropped > 0 {
            self.report_own(ErrorKind::SlowConsumer { dropped });
        }
        dropped
    }

    /// It takes a lock, so call it before waiting and not for each message.
    pub(super) fn hear_denials(&mut self, cx: &mut Context<'_>) {
        let Some(denied) = self.denials.take(cx.waker()) else {
            return;
        };
        if denied.operation() == Operation::Publish {
            self.report_own(ErrorKind::Reply(denied.into()));
        } else if !self.is_ending() {
            (self.phase, self.fault) = (
                InflowPhase::Stopping,
                Some(StopError::Denied(denied.clone())),
            );
            self.report_own(ErrorKind::Denied(denied));
        }
    }

    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Arrival<I>>> {
        while let Some(inlet) = &mut self.inlet {
            let polled = inlet.poll_next(cx);
            if polled.is_pending() {
                self.hear_denials(cx);
            }
            match polled {
                Poll::Ready(Some((message, _))) if barrier::is_probe(&message) => {}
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

impl<I> Drop for Inflow<I> {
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
