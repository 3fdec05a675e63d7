//! Getting a subscription onto the server: checked names, a connection with the right limit, and a barrier.

use std::{sync::Arc, time::Duration};

use async_nats::{
    Client, Event, Message, Request, RequestError, RequestErrorKind, Subject, connection::State,
};
use futures_util::StreamExt;

use super::{Reporter, SubscribeError};
use crate::{Node, transport::Connection};

/// A subject, a group and an inbox together stay well within the server's 4,096-byte control line, past which it closes
/// the connection that everything on the node shares.
const MAX_NAME_LEN: usize = 1024;
const MAX_LIMIT: usize = 1 << 28;
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
const ROUND_TRIP_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_SUFFIX: &str = "-ackline-probe";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SubjectUse {
    Subscribe,
    Publish,
}

impl SubjectUse {
    pub(crate) fn check(self, subject: &str) -> Result<(), SubscribeError> {
        check_text("subject", subject)?;
        let words = || subject.split('.');
        let flaw = if words().any(str::is_empty) {
            "has nothing before or after a dot"
        } else if self == Self::Publish && words().any(|word| matches!(word, "*" | ">")) {
            "has a wildcard"
        } else if words().rev().skip(1).any(|word| word == ">") {
            "goes on after '>'"
        } else {
            return Ok(());
        };
        let reason = format!("{subject:?} {flaw}");
        Err(SubscribeError::invalid("subject", reason))
    }
}

pub(crate) fn check_group(group: Option<&str>) -> Result<(), SubscribeError> {
    group.map_or(Ok(()), |group| check_text("queue group", group))
}

fn check_text(setting: &'static str, text: &str) -> Result<(), SubscribeError> {
    let reason = if text.is_empty() || text.len() > MAX_NAME_LEN {
        format!("it must have 1 to {MAX_NAME_LEN} bytes")
    } else if text.contains(|c: char| c.is_whitespace() || c.is_control()) {
        format!("{text:?} has a space or a control character")
    } else {
        return Ok(());
    };
    Err(SubscribeError::invalid(setting, reason))
}

pub(crate) fn check_limit(setting: &'static str, limit: usize) -> Result<(), SubscribeError> {
    if (1..=MAX_LIMIT).contains(&limit) {
        return Ok(());
    }
    let reason = format!("{limit} is not between 1 and {MAX_LIMIT}");
    Err(SubscribeError::invalid(setting, reason))
}

/// The two settings that only work together.
#[derive(Debug, Default)]
pub(crate) struct PendingLimit {
    pub(crate) max_pending: Option<usize>,
    pub(crate) reporter: Reporter,
}

impl PendingLimit {
    /// The connection to subscribe on, given the node's.
    pub(crate) async fn apply(&self, shared: &Connection) -> Result<Connection, SubscribeError> {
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
) -> Result<Connection, SubscribeError> {
    let dialer = shared.with_pending_limit(limit);
    let mut dialer = dialer.ok_or(SubscribeError::BorrowedClient { setting })?;
    // The application would take this connection's `Closed` for the node's.
    if let Some(on_event) = dialer.on_event.take() {
        dialer.on_event = Some(Arc::new(move |event| {
            if matches!(event, Event::ServerError(_) | Event::ClientError(_)) {
                on_event(event);
            }
        }));
    }
    dialer.connect().await.map_err(SubscribeError::Connect)
}

/// Runs `open` on the node's connection, and gives up if the node closes or the client is stuck.
pub(crate) async fn opening<T, F>(
    node: &Node,
    open: impl FnOnce(Connection) -> F,
) -> Result<T, SubscribeError>
where
    F: Future<Output = Result<T, SubscribeError>>,
{
    let connection = node.connection().ok_or(SubscribeError::InProcess)?;
    let opened = tokio::time::timeout(OPEN_TIMEOUT, open(connection.clone()));
    let opened = node.closed().run_until_cancelled(opened).await;
    let opened = opened.ok_or(SubscribeError::NodeClosed)?;
    opened.map_err(|_| SubscribeError::TimedOut)?
}

/// Returns once the server has handled all that `client` sent, and `client` has read all that came before the answer.
///
/// It gives up in silence, as a subscription is still good without a server or without the right to publish.
pub(crate) async fn round_trip(client: Client) {
    if client.connection_state() != State::Connected {
        return;
    }
    let echo = async {
        let probe = probe_subject(&client);
        let mut echo = client.subscribe(probe.clone()).await.ok()?;
        // With a reply subject, a `no_echo` connection gets "no responders" in place of the probe.
        let sent = client.publish_with_reply(probe.clone(), probe, "".into());
        sent.await.ok()?;
        echo.next().await
    };
    let _ = tokio::time::timeout(ROUND_TRIP_TIMEOUT, echo).await;
}

/// A request that is safe to repeat. The client's own timeout does not cover its wait for a server, and on its shared
/// inbox every unanswered request leaves an entry behind.
pub(crate) async fn request_within(
    timeout: Duration,
    client: &Client,
    subject: Subject,
    request: Request,
) -> Result<Message, RequestError> {
    let request = request.inbox(client.new_inbox()).timeout(None);
    let reply = tokio::time::timeout(timeout, client.send_request(subject, request)).await;
    reply.unwrap_or_else(|_| Err(RequestErrorKind::TimedOut.into()))
}

fn probe_subject(client: &Client) -> String {
    client.new_inbox() + PROBE_SUFFIX
}

/// Whether this is a [`round_trip`]'s message, which a wide wildcard catches too.
pub(super) fn is_probe(message: &Message) -> bool {
    message.payload.is_empty() && message.subject.ends_with(PROBE_SUFFIX)
}

pub(super) fn catches_probes(client: &Client, pattern: &str) -> bool {
    let probe = probe_subject(client);
    let mut words = probe.split('.');
    for wanted in pattern.split('.') {
        match words.next() {
            Some(_) if wanted == ">" => return true,
            Some(word) if wanted == "*" || wanted == word => {}
            _ => return false,
        }
    }
    words.next().is_none()
}
