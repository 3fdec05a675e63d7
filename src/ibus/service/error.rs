//! How sending an element and ending a reply can fail.

use crate::{
    PermissionDenied,
    codec::CodecError,
    ibus::{MalformedPacket, OverLimit, link::Unpublished},
};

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
    /// The server refused the requester's inbox, or our own control inbox.
    #[error(transparent)]
    Denied(PermissionDenied),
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
