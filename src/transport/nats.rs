//! A NATS connection whose slow-consumer events go to the subscriptions that they are about.

use std::{fmt, sync::Arc};

use async_nats::{
    Client, ConnectError, ConnectOptions, Event, ServerAddr, Subject, SubscribeError, Subscriber,
    connection::State,
};

use super::overflow::{OverflowRoutes, Overflows};

pub(crate) type EventCallback = Arc<dyn Fn(Event) + Send + Sync>;

/// All that it takes to open a connection, kept so that a node can open more of the same kind.
#[derive(Clone)]
pub(crate) struct Dialer {
    pub(crate) servers: Vec<ServerAddr>,
    pub(crate) options: ConnectOptions,
    pub(crate) on_event: Option<EventCallback>,
}

impl Dialer {
    pub(crate) async fn connect(self) -> Result<Connection, ConnectError> {
        let routes = OverflowRoutes::default();
        let (callback_routes, on_event) = (routes.clone(), self.on_event.clone());
        let options = self.options.clone().event_callback(move |event| {
            route_event(event, &callback_routes, on_event.as_ref());
            std::future::ready(())
        });
        Ok(Connection {
            client: options.connect(self.servers.as_slice()).await?,
            routes,
            dialer: Some(Arc::new(self)),
        })
    }
}

fn route_event(event: Event, routes: &OverflowRoutes, on_event: Option<&EventCallback>) {
    match &event {
        Event::SlowConsumer(sid) if routes.signal(*sid) => return,
        Event::Disconnected => tracing::warn!("lost the NATS server, reconnecting"),
        Event::ServerError(error) => tracing::warn!(%error, "the NATS server reported an error"),
        _ => {}
    }
    if let Some(on_event) = on_event {
        on_event(event);
    }
}

#[derive(Clone)]
pub(crate) struct Connection {
    client: Client,
    routes: OverflowRoutes,
    /// `None` for a borrowed client, whose events we cannot hear.
    dialer: Option<Arc<Dialer>>,
}

impl Connection {
    pub(crate) fn borrowed(client: Client) -> Self {
        Self {
            client,
            routes: OverflowRoutes::default(),
            dialer: None,
        }
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) fn is_connected(&self) -> bool {
        is_connected(&self.client)
    }

    /// A dialer for a connection like this one but for its pending limit. `None` if this one is borrowed.
    pub(crate) fn with_pending_limit(&self, messages: usize) -> Option<Dialer> {
        let mut dialer = Dialer::clone(self.dialer.as_ref()?);
        dialer.options = dialer.options.subscription_capacity(messages);
        Some(dialer)
    }

    /// Routes the slow-consumer events of a subscription that async-nats made for itself.
    pub(crate) fn watch(&self, sid: u64) -> Overflows {
        self.routes.watch(sid)
    }

    pub(crate) async fn subscribe(
        &self,
        subject: Subject,
        group: Option<String>,
    ) -> Result<WatchedSubscriber, SubscribeError> {
        let subscriber = match group {
            Some(group) => self.client.queue_subscribe(subject, group).await?,
            None => self.client.subscribe(subject).await?,
        };
        Ok(WatchedSubscriber {
            // The client never gives out id 0, so a subscriber whose id we cannot read gets no signals.
            overflows: self.watch(sid(&subscriber).unwrap_or(0)),
            subscriber,
        })
    }
}

/// Leaves the dialer out: its addresses may hold a password.
impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("state", &self.client.connection_state())
            .finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub(crate) struct WatchedSubscriber {
    pub(crate) subscriber: Subscriber,
    pub(crate) overflows: Overflows,
}

pub(super) fn is_connected(client: &Client) -> bool {
    client.connection_state() == State::Connected
}

/// async-nats names a slow subscription by its id, but shows that id only in `Debug` output.
fn sid(subscriber: &Subscriber) -> Option<u64> {
    let text = format!("{subscriber:?}");
    let (_, rest) = text.split_once("sid: ")?;
    rest.split(',').next()?.parse().ok()
}
