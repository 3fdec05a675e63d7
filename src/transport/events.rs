//! What becomes of a connection's events: each goes to whoever it is about, and the rest to the log.

use std::sync::Arc;

use async_nats::{ClientError, Event, ServerError};
use parking_lot::Mutex;

use super::{denials::DenialRoutes, diagnosis::is_vague, overflow::OverflowRoutes};
use crate::PermissionDenied;

pub(crate) type EventCallback = Arc<dyn Fn(Event) + Send + Sync>;

#[derive(Default)]
pub(super) struct EventRouter {
    on_event: Option<EventCallback>,
    pub(super) overflows: OverflowRoutes,
    pub(super) denials: DenialRoutes,
    /// The last warning. A cause that lasts comes again with every retry, and is logged once.
    warned: Mutex<String>,
}

impl EventRouter {
    pub(super) fn new(on_event: Option<EventCallback>) -> Self {
        Self {
            on_event,
            ..Self::default()
        }
    }

    pub(super) fn route(&self, event: Event) {
        match &event {
            Event::SlowConsumer(sid) if self.overflows.signal(*sid) => return,
            Event::Connected => self.warned.lock().clear(),
            Event::Disconnected => tracing::warn!("lost the NATS server, reconnecting"),
            Event::ServerError(ServerError::Other(text))
                if let Some(denied) = PermissionDenied::parse(text) =>
            {
                self.route_denial(&denied);
            }
            Event::ServerError(error) => {
                let error = error.to_string().escape_debug().to_string();
                self.warn("the NATS server reported an error", error);
            }
            vague if is_vague(vague) => {}
            Event::ClientError(ClientError::Other(error)) => {
                self.warn("cannot reconnect to NATS, still trying", error.clone());
            }
            Event::ClientError(error) => self.warn("cannot reconnect to NATS", error.to_string()),
            _ => {}
        }
        if let Some(on_event) = &self.on_event {
            on_event(event);
        }
    }

    fn route_denial(&self, denied: &PermissionDenied) {
        if !self.denials.signal(denied) {
            self.warn("the NATS server refused a subject", denied.to_string());
        }
    }

    fn warn(&self, what: &str, error: String) {
        let mut warned = self.warned.lock();
        if *warned != error {
            tracing::warn!(%error, "{what}");
            *warned = error;
        }
    }
}
