//! How a request or its stream can fail.

use crate::{
    InvalidName, PermissionDenied,
    ibus::{MalformedPacket, OverLimit},
};

/// Why a request got no reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// The queue's name cannot be part of a subject. Nothing was sent.
    #[error(transparent)]
    InvalidQueue(#[from] InvalidName),
    /// The request is over the server's `max_payload`. Nothing was sent.
    #[error(transparent)]
    OverLimit(#[from] OverLimit),
    /// There was no server to send to within the timeout. Nothing was sent.
    #[error("the request was not sent: no connection to NATS")]
    Disconnected,
    /// No service has this partition of the queue.
    #[error("no service listens on {subject}")]
    #[non_exhaustive]
    NoResponders {
        /// The subject that the request went to.
        subject: String,
    },
    /// The server refused the partition's subject, or the inbox for the reply.
    #[error(transparent)]
    Denied(PermissionDenied),
    /// Nothing came back within the timeout. The handler may have run.
    #[error("no reply within the timeout")]
    TimedOut,
    /// The reply's first packet cannot be read.
    #[error(transparent)]
    Malformed(#[from] MalformedPacket),
    /// The node or its client was closed.
    #[error("the node is closed")]
    NodeClosed,
}

/// Why a stream of sections, or one section, is incomplete.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StreamError {
    /// The handler closed the stream with this error text.
    #[error("the handler failed: {0:?}")]
    Handler(String),
    /// The application did not take an element within its allowance.
    #[error("slow consumer: an element was not taken within its allowance")]
    SlowConsumer,
    /// The next packet did not come within the timeout.
    #[error("the handler sent nothing within the timeout")]
    TimedOut,
    /// The server refused our answers on the handler's control inbox.
    #[error(transparent)]
    Denied(PermissionDenied),
    /// The connection broke, so a packet may be missing.
    #[error("the connection to NATS broke, and a packet may be lost")]
    ConnectionLost,
    /// The client dropped a packet, because the handler ran further ahead than the `subscription_capacity`.
    #[error("a packet was dropped: the handler's window is over the subscription's capacity")]
    Overflow,
    /// The handler broke the protocol.
    #[error(transparent)]
    Malformed(#[from] MalformedPacket),
    /// The application cancelled or dropped the [`Sections`](super::Sections).
    #[error("the stream was cancelled")]
    Cancelled,
    /// The application asked for the next section before it had read this one. The stream itself goes on.
    #[error("the rest of this section was skipped to get to the next")]
    Skipped,
    /// The node or its client was closed.
    #[error("the node is closed")]
    NodeClosed,
}
