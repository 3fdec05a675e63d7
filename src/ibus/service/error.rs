//! How serving, sending an element and ending a reply can fail.

use crate::{
    InvalidName,
    codec::CodecError,
    ibus::{MalformedPacket, OverLimit, SetupError, link::Unpublished},
};

/// Why a [`Service`](super::Service) did not start.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    /// A setting cannot work, or the node is in-process.
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// The queue's name cannot be part of a subject.
    #[error(transparent)]
    InvalidQueue(#[from] InvalidName),
    /// No round trip to the server succeeded within 10 s.
    #[error("NATS did not confirm the subscriptions: it is away, or denies us our own inboxes")]
    Unconfirmed,
    /// The node was closed.
    #[error("the node is closed")]
    NodeClosed,
}

/// Why an element was not sent, or not taken.
///
/// After [`OverLimit`](Self::OverLimit) and [`Encode`](Self::Encode) the stream can go on. Any other error is final, and
/// each later send returns it again.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The requester dropped or cancelled its stream.
    #[error("no consumer: the requester has left")]
    NoConsumer,
    /// The requesting application did not take an element within its allowance.
    #[error("slow consumer: the requester gave up on an element")]
    SlowConsumer,
    /// The requester did not answer within the allowance.
    #[error("the requester did not answer within the allowance")]
    TimedOut,
    /// The connection broke while an element was unanswered, or stayed away for the base allowance.
    #[error("the handler's connection to NATS broke, and a packet may be lost")]
    ConnectionLost,
    /// The requester broke the protocol.
    #[error(transparent)]
    Malformed(#[from] MalformedPacket),
    /// The service has ended the reply, because it stopped or the handler failed.
    #[error("the service has ended this reply")]
    Stopped,
    /// The element, its name or its section's heading is too large. Nothing was sent.
    #[error(transparent)]
    OverLimit(#[from] OverLimit),
    /// The element cannot be written as JSON. Nothing was sent.
    #[error("the element cannot be written as JSON")]
    Encode(#[source] CodecError),
}

impl SendError {
    pub(super) fn unpublished(_: Unpublished) -> Self {
        Self::ConnectionLost
    }
}

/// Why a reply did not end as the handler meant it to.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReplyError {
    /// The response or the error text is too large. Nothing was sent, and the requester times out.
    #[error(transparent)]
    OverLimit(#[from] OverLimit),
    /// There was no server to publish to within the base allowance. The requester times out.
    #[error("the reply was not published: no connection to NATS")]
    Unpublished,
    /// The service has ended the reply, because it stopped or the handler failed.
    #[error("the service has ended this reply")]
    Stopped,
    /// The stream was closed, but the requester did not take every element.
    #[error(transparent)]
    Incomplete(SendError),
}
