//! The seam between the controllers and whatever carries their frames: NATS, or a bus in this process.
//!
//! Both carriers may lose a frame, and both hold a subscriber's backlog in the subscription itself.

mod budget;
mod in_process;
mod nats;
mod overflow;

use std::{
    pin::pin,
    task::{Context, Poll, Waker, ready},
};

use async_nats::{Client, Subject, message::OutboundMessage};
use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt, future::BoxFuture};

pub(crate) use budget::{Budget, Grant};
pub(crate) use in_process::Bus;
pub(crate) use nats::{Connection, Dialer, EventCallback, WatchedSubscriber};
pub(crate) use overflow::Overflows;

#[derive(Clone, Debug)]
pub(crate) enum Transport {
    Nats(Connection),
    InProcess(Bus),
}

impl Transport {
    /// Subscribes without waiting. Whatever is published afterwards reaches the server after the subscription does.
    pub(crate) fn subscribe(&self, subject: Subject, group: Option<&str>) -> Subscription {
        match self {
            Self::InProcess(bus) => Subscription::InProcess(bus.subscribe(subject, group)),
            Self::Nats(connection) => {
                let (connection, group) = (connection.clone(), group.map(str::to_owned));
                let subscribing = async move { connection.subscribe(subject, group).await.ok() };
                let mut subscription = Subscription::Subscribing(subscribing.boxed());
                // The first poll takes our place in the client's command queue.
                let _ = unconstrained(Waker::noop(), |cx| subscription.poll_subscribed(cx));
                subscription
            }
        }
    }

    pub(crate) fn publisher(&self) -> Publisher {
        match self {
            Self::Nats(connection) => Publisher::Nats {
                client: connection.client().clone(),
                blocked: None,
            },
            Self::InProcess(bus) => Publisher::InProcess(bus.clone()),
        }
    }

    /// Whether the client believes that it has a server. A silently dead link still counts.
    pub(crate) fn is_connected(&self) -> bool {
        match self {
            Self::Nats(connection) => connection.is_connected(),
            Self::InProcess(_) => true,
        }
    }

    pub(crate) fn max_payload(&self) -> usize {
        match self {
            Self::Nats(connection) => connection.client().max_payload(),
            Self::InProcess(_) => in_process::MAX_PAYLOAD,
        }
    }
}

pub(crate) enum Subscription {
    Subscribing(BoxFuture<'static, Option<WatchedSubscriber>>),
    Nats(WatchedSubscriber),
    InProcess(in_process::Subscriber),
    /// The connection has closed for good.
    Ended,
}

impl Subscription {
    /// Takes the oldest frame. `None` means that the subscription is empty, and that `waker` hears of the next frame.
    pub(crate) fn try_next(&mut self, waker: &Waker) -> Option<Bytes> {
        match unconstrained(waker, |cx| self.poll_next(cx)) {
            Poll::Ready(Some(frame)) => return Some(frame),
            Poll::Ready(None) => *self = Self::Ended,
            Poll::Pending => {}
        }
        None
    }

    /// How many frames the client reported as dropped since the last call.
    pub(crate) fn take_overflows(&mut self, waker: &Waker) -> u64 {
        let _ = unconstrained(waker, |cx| self.poll_subscribed(cx));
        match self {
            Self::Nats(watched) => watched.overflows.take(waker),
            Self::InProcess(subscriber) => subscriber.overflows.take(waker),
            Self::Subscribing(_) | Self::Ended => 0,
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self, Self::Ended)
    }

    fn poll_subscribed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Self::Subscribing(subscribing) = self {
            *self = ready!(subscribing.poll_unpin(cx)).map_or(Self::Ended, Self::Nats);
        }
        Poll::Ready(())
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        ready!(self.poll_subscribed(cx));
        match self {
            Self::Nats(watched) => {
                let message = ready!(watched.subscriber.poll_next_unpin(cx));
                Poll::Ready(message.map(|message| message.payload))
            }
            Self::InProcess(subscriber) => subscriber.frames.poll_recv(cx),
            Self::Subscribing(_) | Self::Ended => Poll::Ready(None),
        }
    }
}

pub(crate) enum Publisher {
    Nats {
        client: Client,
        /// The one frame that the client had no room for.
        blocked: Option<Box<OutboundMessage>>,
    },
    InProcess(Bus),
}

impl Publisher {
    /// Publishes what `next` yields until it runs dry or the client is full; then `waker` hears when there is room.
    pub(crate) fn publish_all(
        &mut self,
        waker: &Waker,
        mut next: impl FnMut() -> Option<(Subject, Bytes)>,
    ) {
        let (client, blocked) = match self {
            Self::Nats { client, blocked } => (client, blocked),
            Self::InProcess(bus) => {
                while let Some((subject, frame)) = next() {
                    bus.publish(&subject, frame);
                }
                return;
            }
        };
        let mut next = || {
            next().map(|(subject, payload)| OutboundMessage {
                subject,
                payload,
                reply: None,
                headers: None,
            })
        };
        while let Some(message) = blocked.take().map(|boxed| *boxed).or_else(&mut next) {
            // The client would replay these after the reconnect, however stale. The protocol repairs the loss.
            if !nats::is_connected(client) {
                continue;
            }
            let sent = match unconstrained(waker, |cx| client.poll_ready_unpin(cx)) {
                Poll::Ready(ready) => ready.and_then(|()| client.start_send_unpin(message)),
                Poll::Pending => return *blocked = Some(Box::new(message)),
            };
            if let Err(error) = sent {
                tracing::debug!(%error, "frame not published");
            }
        }
    }
}

/// Polls outside tokio's task budget, under which `Pending` need not mean empty or full.
fn unconstrained<T>(waker: &Waker, poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
    pin!(tokio::task::coop::unconstrained(std::future::poll_fn(poll)))
        .poll(&mut Context::from_waker(waker))
}
