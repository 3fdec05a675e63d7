//! A connection with the pending limit that a subscription asks for.

use std::sync::Arc;

use async_nats::Event;

use super::{Reporter, SetupError, check};
use crate::transport::Connection;

const MAX_LIMIT: usize = 1 << 28;

pub(super) fn check_limit(setting: &'static str, limit: usize) -> Result<(), SetupError> {
    check(
        (1..=MAX_LIMIT).contains(&limit),
        setting,
        "be from 1 to 268,435,456",
    )
}

/// The two settings that only work together.
#[derive(Debug, Default)]
pub(crate) struct PendingLimit {
    pub(crate) max_pending: Option<usize>,
    pub(crate) reporter: Reporter,
}

impl PendingLimit {
    /// The connection to subscribe on, given the node's.
    pub(crate) async fn apply(&self, shared: &Connection) -> Result<Connection, SetupError> {
        let Some(limit) = self.max_pending else {
            return Ok(shared.clone());
        };
        check_limit("max_pending", limit)?;
        if !self.reporter.is_heard() {
            tracing::warn!("max_pending has no effect without on_error");
            return Ok(shared.clone());
        }
        connect_with_limit(shared, "max_pending", limit).await
    }
}

pub(super) async fn connect_with_limit(
    shared: &Connection,
    setting: &'static str,
    limit: usize,
) -> Result<Connection, SetupError> {
    let dialer = shared.with_pending_limit(limit);
    let mut dialer = dialer.ok_or(SetupError::BorrowedClient { setting })?;
    // The application would take this connection's `Closed` for the node's.
    if let Some(on_event) = dialer.on_event.take() {
        dialer.on_event = Some(Arc::new(move |event| {
            if matches!(event, Event::ServerError(_) | Event::ClientError(_)) {
                on_event(event);
            }
        }));
    }
    dialer.connect().await.map_err(|error| SetupError::Connect {
        source: error.into(),
    })
}
