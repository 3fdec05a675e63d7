//! The seam between the controllers and whatever carries their frames: NATS, or a bus in this process.
//!
//! Both carriers may lose a frame, and both hold a subscriber's backlog in the subscription itself.

mod budget;
mod denials;
mod diagnosis;
mod events;
mod in_process;
mod nats;
mod overflow;
mod renewing;
mod requester;
mod tls;

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use async_nats::{Client, Subject, message::OutboundMessage};
use bytes::Bytes;
use futures_util::SinkExt;

use crate::{PermissionDenied, Stuck, protocol::wire::Site};
pub(crate) use budget::{Budget, Grant};
pub(crate) use denials::{Denials, matches};
pub(crate) use diagnosis::describe;
pub(crate) use events::EventCallback;
pub(crate) use in_process::Bus;
pub(crate) use nats::{Connection, Dialer, WatchedSubscriber};
pub(crate) use overflow::Overflows;
use renewing::Renewing;
pub(crate) use requester::{RequestFailure, Requester};
pub(crate) use tls::guard as guard_tls;

#[derive(Clone, Debug)]
pub(crate) enum Transport {
    Nats(Connection),
    InProcess(Bus),
}

impl Transport {
    /// Subscribes without waiting. Whatever is published afterwards reaches the server after the subscription does.
    pub(crate) fn subscribe(&self, subject: Subject, group: Option<String>) -> Subscription {
        let denials = self.denials(&[], &[&subject]);
        self.subscribe_watched(subject, group, denials)
    }

    /// Like [`subscribe`](Self::subscribe), with `denials` that cover the subject. A denial wakes only whoever polled
    /// them last, who must then poll all the subscriptions that share them.
    pub(crate) fn subscribe_watched(
        &self,
        subject: Subject,
        group: Option<String>,
        denials: Denials,
    ) -> Subscription {
        match self {
            Self::InProcess(bus) => {
                Subscription::InProcess(bus.subscribe(subject, group.as_deref()))
            }
            Self::Nats(nats) => Subscription::Nats(Renewing::new(nats, subject, group, denials)),
        }
    }

    /// See [`Connection::denials`].
    pub(crate) fn denials(&self, publish: &[&str], subscribe: &[&str]) -> Denials {
        match self {
            Self::Nats(connection) => connection.denials(publish, subscribe),
            Self::InProcess(_) => Denials::default(),
        }
    }

    /// The denials that `concerns` picks among those of subjects with the same last word as `ending`.
    pub(crate) fn denials_where(
        &self,
        ending: &str,
        concerns: impl Fn(&PermissionDenied) -> bool + Send + Sync + 'static,
    ) -> Denials {
        match self {
            Self::Nats(connection) => connection.denial_routes().watch(Some(ending), concerns),
            Self::InProcess(_) => Denials::default(),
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

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Nats(this), Self::Nats(other)) if this.is_same(other))
    }

    /// Whether the client believes that it has a server. A silently dead link still counts.
    pub(crate) fn is_connected(&self) -> bool {
        match self {
            Self::Nats(connection) => connection.is_connected(),
            Self::InProcess(_) => true,
        }
    }

    pub(crate) fn site(&self) -> Option<Site> {
        match self {
            Self::Nats(connection) => Some(connection.site()),
            Self::InProcess(_) => None,
        }
    }

    /// Why the node has no server, if it has none.
    pub(crate) fn outage(&self) -> Option<Stuck> {
        match self {
            Self::Nats(connection) => connection.outage(),
            Self::InProcess(_) => None,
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
    Nats(Renewing),
    InProcess(in_process::Subscriber),
}

impl Subscription {
    /// Takes the oldest frame. `None` means that the subscription is empty, and that `waker` hears of the next frame.
    pub(crate) fn try_next(&mut self, waker: &Waker) -> Option<Bytes> {
        let next = unconstrained(waker, |cx| match self {
            Self::Nats(renewing) => renewing.poll_next(cx),
            Self::InProcess(subscriber) => subscriber.frames.poll_recv(cx),
        });
        match next {
            Poll::Ready(frame) => frame,
            Poll::Pending => None,
        }
    }

    /// Waits for a frame, for ever if the connection has closed. Safe to cancel.
    pub(crate) async fn next(&mut self) -> Bytes {
        std::future::poll_fn(|cx| self.try_next(cx.waker()).map_or(Poll::Pending, Poll::Ready))
            .await
    }

    /// How many frames the client reported as dropped since the last call.
    pub(crate) fn take_overflows(&mut self, waker: &Waker) -> u64 {
        match self {
            Self::Nats(renewing) => renewing.take_overflows(waker),
            Self::InProcess(subscriber) => subscriber.overflows.take(waker),
        }
    }

    /// Whether the connection has closed for good.
    pub(crate) fn has_ended(&self) -> bool {
        matches!(self, Self::Nats(renewing) if renewing.has_ended())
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
