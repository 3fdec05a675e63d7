//! What becomes of a connection's events: each goes to whoever it is about, and the rest to the log.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::{ClientError, ConnectErrorKind, Event, ServerError};
use parking_lot::Mutex;

use super::{
    denials::{DenialRoutes, Doubt},
    diagnosis::is_vague,
    nats::SITE_MAX_AGE,
    overflow::OverflowRoutes,
};
use crate::PermissionDenied;

/// Subscriptions that are refused within this time make one piece of news.
const LIMIT_NEWS_DELAY: Duration = Duration::from_millis(100);
/// For this long after connecting, a refusal may be of any subscription, as the client has sent them all again.
const RESUBSCRIBING: Duration = Duration::from_secs(3);

pub(crate) type EventCallback = Arc<dyn Fn(Event) + Send + Sync>;

#[derive(Default)]
pub(super) struct EventRouter {
    on_event: Option<EventCallback>,
    pub(super) overflows: OverflowRoutes,
    pub(super) denials: DenialRoutes,
    /// The last warning. A cause that lasts comes again with every retry, and is logged once.
    warned: Mutex<String>,
    history: Mutex<ConnectionLog>,
}

#[derive(Default)]
struct ConnectionLog {
    /// The credentials have been refused since the last connection.
    is_unauthorized: bool,
    has_disconnected: bool,
    reconnected_at: Option<Instant>,
    last_limit: Option<Instant>,
    /// When the watchers will have heard of the limit.
    limit_told_at: Option<Instant>,
}

impl EventRouter {
    pub(super) fn new(on_event: Option<EventCallback>) -> Self {
        Self {
            on_event,
            ..Self::default()
        }
    }

    pub(super) fn is_unauthorized(&self) -> bool {
        self.history.lock().is_unauthorized
    }

    /// When the server last refused a subscription because there were too many.
    pub(super) fn last_limit(&self) -> Option<Instant> {
        self.history.lock().last_limit
    }

    fn note(&self, event: &Event) {
        use ConnectErrorKind::{Authentication, AuthorizationViolation};
        let (mut history, now) = (self.history.lock(), Instant::now());
        match event {
            Event::Disconnected => history.has_disconnected = true,
            Event::Connected => {
                history.is_unauthorized = false;
                history.reconnected_at = history.has_disconnected.then_some(now);
                self.tell_all_after(SITE_MAX_AGE * 2, None);
            }
            Event::ClientError(ClientError::Other(text)) => {
                let kinds = [Authentication, AuthorizationViolation];
                history.is_unauthorized |= kinds.iter().any(|kind| *text == kind.to_string());
            }
            Event::ServerError(ServerError::Other(text))
                if text.to_lowercase().starts_with("maximum subscriptions") =>
            {
                history.last_limit = Some(now);
                if history.limit_told_at.is_none_or(|at| at <= now) {
                    history.limit_told_at = Some(now + LIMIT_NEWS_DELAY);
                    let doubt = match history.reconnected_at {
                        Some(at) if now < at + RESUBSCRIBING => Doubt::LimitOnAll,
                        _ => Doubt::LimitOnNew,
                    };
                    self.tell_all_after(LIMIT_NEWS_DELAY, Some(doubt));
                }
            }
            _ => {}
        }
    }

    /// Without a doubt, it only wakes them: a consumer has to notice that it has moved to another site.
    fn tell_all_after(&self, delay: Duration, doubt: Option<Doubt>) {
        let denials = self.denials.clone();
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            denials.tell_all(doubt);
        });
    }

    pub(super) fn route(&self, event: Event) {
        self.note(&event);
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
