//! The loop that gives a handler one message at a time, for subscriptions and service endpoints alike.

use std::{
    fmt,
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use async_nats::Subscriber;
use futures_util::FutureExt;
use tokio::sync::mpsc;

use super::{
    Ending, ErrorKind, Handler, Inflow, Inlet, Life, Message, StopError, SubscriptionError,
    handler::Outcome,
};
use crate::codec::Codec;

/// An inlet whose messages are answered with an `R`.
pub(crate) trait Answer<R>: Inlet {
    /// Refuses a message that must be neither handled nor answered.
    fn admit(_: &Self::Ticket) -> Result<(), ErrorKind> {
        Ok(())
    }

    /// Tells the sender how its message fared, and returns what `on_error` should hear.
    fn answer(
        ticket: Self::Ticket,
        result: Result<R, ErrorKind>,
    ) -> impl Future<Output = Result<(), ErrorKind>> + Send;
}

impl Answer<()> for Subscriber {
    async fn answer((): (), result: Result<(), ErrorKind>) -> Result<(), ErrorKind> {
        result
    }
}

enum Command<T, R> {
    Start(Handler<T, R>),
    Drain,
    Unsubscribe,
}

/// The application's side of a [`Dispatcher`].
pub(crate) struct Control<T, R> {
    /// Read whenever the dispatcher's task runs, however long the handler takes.
    commands: mpsc::UnboundedSender<Command<T, R>>,
    pub(crate) ending: Ending,
}

impl<T, R> Control<T, R> {
    pub(crate) fn start(&self, handler: Handler<T, R>) {
        let _ = self.commands.send(Command::Start(handler));
    }

    /// Aborts the handler after `timeout`.
    pub(crate) async fn drain(&self, timeout: Duration) -> Result<(), StopError> {
        let _ = self.commands.send(Command::Drain);
        self.ending.within(timeout).await
    }

    pub(crate) fn unsubscribe(&self) {
        let _ = self.commands.send(Command::Unsubscribe);
    }
}

impl<T, R> Clone for Control<T, R> {
    fn clone(&self) -> Self {
        let (commands, ending) = (self.commands.clone(), self.ending.clone());
        Self { commands, ending }
    }
}

impl<T, R> fmt::Debug for Control<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.ending.has_come() {
            "stopped"
        } else {
            "running"
        })
    }
}

pub(crate) struct Dispatcher<I, T, R> {
    inflow: Inflow<I>,
    codec: Arc<dyn Codec<T>>,
    /// Takes over before the next message.
    successor: Option<Handler<T, R>>,
    unsubscribed: bool,
    /// Every [`Control`] is gone, so no successor can come.
    orphaned: bool,
    commands: mpsc::UnboundedReceiver<Command<T, R>>,
}

impl<I: Answer<R>, T: Send + 'static, R: Send + 'static> Dispatcher<I, T, R> {
    /// Runs until the subscription ends or `life` is aborted, which cuts a running handler short.
    pub(crate) fn spawn(inflow: Inflow<I>, codec: Arc<dyn Codec<T>>, life: Life) -> Control<T, R> {
        let (sender, commands) = mpsc::unbounded_channel();
        let mut dispatcher = Self {
            inflow,
            codec,
            successor: None,
            unsubscribed: false,
            orphaned: false,
            commands,
        };
        let ending = life.ending();
        tokio::spawn(async move {
            let outcome = life.run(dispatcher.run().map(Ok)).await;
            let outcome = dispatcher.inflow.outcome().and(outcome);
            // The subscription is gone when a handle sees the end.
            drop(dispatcher);
            life.end(outcome);
        });
        Control {
            commands: sender,
            ending,
        }
    }

    async fn run(&mut self) {
        let Some(mut handler) = self.next_handler().await else {
            return self.give_up(0).await;
        };
        while let Some((raw, ticket)) = self.next_message().await {
            if let Err(kind) = I::admit(&ticket) {
                self.inflow
                    .report(SubscriptionError::new(raw.subject, kind));
                continue;
            }
            let (subject, result) = match Message::decode(raw, &*self.codec) {
                Ok(message) => {
                    let subject = message.subject.clone();
                    match self.deliver(&mut handler, message).await {
                        Some(result) => (subject, result),
                        None => return self.give_up(1).await,
                    }
                }
                Err(error) => (error.subject().into(), Err(error.into_kind())),
            };
            if let Err(kind) = self.meanwhile(I::answer(ticket, result)).await {
                self.inflow.report(SubscriptionError::new(subject, kind));
            }
        }
        self.inflow.handle_end();
    }

    /// `None` if the handler is gone and no other will come.
    async fn deliver(
        &mut self,
        handler: &mut Handler<T, R>,
        mut message: Message<T>,
    ) -> Option<Result<R, ErrorKind>> {
        if let Some(successor) = self.successor.take() {
            *handler = successor;
        }
        loop {
            message = match self.meanwhile(handler.call(message)).await {
                Outcome::Finished(result) => return Some(result),
                Outcome::Refused(message) => message,
            };
            if self.successor.is_none() {
                self.inflow.report_own(ErrorKind::ActorStopped);
            }
            *handler = self.next_handler().await?;
        }
    }

    async fn next_handler(&mut self) -> Option<Handler<T, R>> {
        poll_fn(|cx| {
            self.inflow.hear_denials(cx);
            self.tend(cx);
            match self.successor.take() {
                _ if self.unsubscribed => Poll::Ready(None),
                None if !self.orphaned && !self.inflow.is_ending() => Poll::Pending,
                successor => Poll::Ready(successor),
            }
        })
        .await
    }

    async fn next_message(&mut self) -> Option<(async_nats::Message, I::Ticket)> {
        poll_fn(|cx| {
            self.tend(cx);
            self.inflow.poll_next(cx)
        })
        .await
    }

    /// Ends with no handler, and says how much was lost by that. `held` counts what was already taken.
    async fn give_up(&mut self, held: u64) {
        self.inflow.drain();
        let mut discarded = held;
        while self.next_message().await.is_some() {
            discarded += 1;
        }
        if discarded > 0 && !self.unsubscribed {
            self.inflow.report_own(ErrorKind::NoHandler { discarded });
        }
    }

    /// Awaits `work`. No message is taken meanwhile, but commands and overflows are still heard.
    async fn meanwhile<F: Future>(&mut self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|cx| {
            let poll = work.as_mut().poll(cx);
            if poll.is_pending() {
                self.inflow.hear_denials(cx);
                self.tend(cx);
            }
            poll
        })
        .await
    }

    fn tend(&mut self, cx: &mut Context<'_>) {
        // Outside the task's budget, which a busy handler may use up on every turn.
        while !self.orphaned {
            let next = tokio::task::coop::unconstrained(self.commands.recv());
            match pin!(next).poll(cx) {
                Poll::Ready(Some(Command::Start(handler))) => self.successor = Some(handler),
                Poll::Ready(Some(Command::Drain)) => self.inflow.drain(),
                Poll::Ready(Some(Command::Unsubscribe)) => {
                    self.unsubscribed = true;
                    self.inflow.discard();
                }
                Poll::Ready(None) => self.orphaned = true,
                Poll::Pending => break,
            }
        }
        self.inflow.tend(cx);
    }
}
