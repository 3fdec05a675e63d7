//! Finds out why reconnecting fails.
//!
//! While it reconnects, async-nats reports a refused socket and an untrusted or expired certificate alike, as
//! "IO error". Only a first connection gives the cause, so an outage that lasts gets one of those now and then.

use std::time::{Duration, Instant};

use async_nats::{ClientError, ConnectError, ConnectErrorKind, Event};
use parking_lot::Mutex;

use super::{Dialer, tls};

const FIRST_AFTER: Duration = Duration::from_secs(2);
const INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Diagnosis {
    dialer: Dialer,
    due: Mutex<Option<Instant>>,
}

impl Diagnosis {
    pub(super) fn new(dialer: Dialer) -> Self {
        let due = Mutex::default();
        Self { dialer, due }
    }

    /// If `event` calls for a diagnosis, starts it. `report` gets the event with its cause.
    pub(super) fn consider(&self, event: &Event, report: impl FnOnce(Event) + Send + 'static) {
        let (mut due, now) = (self.due.lock(), Instant::now());
        if *event == Event::Connected {
            *due = None;
        } else if is_vague(event) && now >= *due.get_or_insert(now + FIRST_AFTER) {
            *due = Some(now + INTERVAL);
            let servers = self.dialer.servers.clone();
            // With `retry_on_initial_connect` it would otherwise go on trying for ever.
            let options = self.dialer.options.clone().max_reconnects(servers.len());
            let options = options.event_callback(|_| std::future::ready(()));
            tokio::spawn(async move {
                if let Err(error) = options.connect(servers).await {
                    let cause = describe(&tls::explain_error(error));
                    report(Event::ClientError(ClientError::Other(cause)));
                }
            });
        }
    }
}

/// Whether this is a failed reconnect that does not say why.
pub(super) fn is_vague(event: &Event) -> bool {
    matches!(event, Event::ClientError(ClientError::Other(text)) if *text == ConnectErrorKind::Io.to_string())
}

/// The error's text, which may quote the server, made safe for a terminal.
pub(crate) fn describe(error: &ConnectError) -> String {
    let text = match (error.kind(), std::error::Error::source(error)) {
        (ConnectErrorKind::Io, Some(source)) => source.to_string(),
        (kind @ ConnectErrorKind::AuthorizationViolation, _) => kind.to_string(),
        _ => error.to_string(),
    };
    text.replace(char::is_control, " ")
}
