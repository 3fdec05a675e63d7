//! What subscriptions, services and their callers share on the way to the server: an error, and a time limit.

use std::time::Duration;

use crate::{InvalidName, Node, PermissionDenied, transport::Connection};

const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a subscription, a service, an endpoint or a caller could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The name of an ibus queue is not valid.
    #[error(transparent)]
    InvalidName(InvalidName),
    /// A subject, a name or a limit cannot work.
    #[error("{setting} must {rule}")]
    #[non_exhaustive]
    InvalidSetting {
        /// The builder's method or argument.
        setting: &'static str,
        /// What it must be.
        rule: &'static str,
    },
    /// The limit needs a connection of its own, which a node made with [`from_client`](crate::Node::from_client) cannot
    /// open.
    #[error(
        "{setting} needs a connection with that limit, and a node on a borrowed client cannot open one; \
         use Node::connect, or set subscription_capacity on the client"
    )]
    #[non_exhaustive]
    BorrowedClient {
        /// The setting that asked for the limit.
        setting: &'static str,
    },
    /// The connection for a limit of its own could not be opened.
    #[error("cannot open a connection with the subscription's limit")]
    #[non_exhaustive]
    Connect {
        /// What the client reported.
        source: crate::BoxError,
    },
    /// The server refused the subscription. A refusal that is heard only after the start is a
    /// [`StopError`](super::StopError).
    #[error(transparent)]
    Denied(PermissionDenied),
    /// The node has no NATS connection.
    #[error("this needs a NATS server, and the node is in-process")]
    InProcess,
    /// The client was too backed up to take the subscription, as it is after a long time without a server.
    #[error("the NATS client did not take the subscription in time")]
    TimedOut,
    /// The node or its connection has closed.
    #[error("the node is closed")]
    NodeClosed,
    /// The service stopped before the endpoint was added.
    #[error("the service has stopped")]
    ServiceStopped,
    /// The server's or the account's `max_subscriptions` leaves no room on the node's connection.
    #[error("the connection has reached max_subscriptions")]
    SubscriptionLimit,
}

pub(crate) fn check(
    holds: bool,
    setting: &'static str,
    rule: &'static str,
) -> Result<(), SetupError> {
    holds
        .then_some(())
        .ok_or(SetupError::InvalidSetting { setting, rule })
}

/// Runs `open` on the node's connection, and gives up if the node closes or the client is stuck.
pub(crate) async fn opening<T, F>(
    node: &Node,
    open: impl FnOnce(Connection) -> F,
) -> Result<T, SetupError>
where
    F: Future<Output = Result<T, SetupError>>,
{
    let connection = node.connection().ok_or(SetupError::InProcess)?;
    let opened = tokio::time::timeout(OPEN_TIMEOUT, open(connection.clone()));
    let opened = node.closed().run_until_cancelled(opened).await;
    let opened = opened.ok_or(SetupError::NodeClosed)?;
    opened.map_err(|_| SetupError::TimedOut)?
}
