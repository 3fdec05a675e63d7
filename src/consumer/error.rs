//! What can go wrong on the receiving side.

use std::sync::Arc;

use crate::{MessageId, PermissionDenied, codec::CodecError};

/// Why a consumer stopped without being shut down.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum ConsumerError {
    /// The message `id` from `producer_id` on `flow` does not decode, and there is no dead-letter handler. It stays
    /// unconfirmed.
    #[error("flow {flow}: message {} from producer {producer_id} does not decode: {error}", id.seq_nr())]
    #[non_exhaustive]
    Undecodable {
        flow: String,
        producer_id: String,
        id: MessageId,
        error: CodecError,
    },
    /// The handler rejected the message `id` from `producer_id` on `flow` for `reason`, and there is no dead-letter
    /// handler. It stays unconfirmed.
    #[error("flow {flow}: message {} from producer {producer_id} was rejected ({reason:?}), and no dead-letter handler is set", id.seq_nr())]
    #[non_exhaustive]
    Rejected {
        flow: String,
        producer_id: String,
        id: MessageId,
        reason: String,
    },
    /// JetStream, on which a source or a shard's lease rests, failed for good.
    #[error(transparent)]
    JetStream(Arc<dyn std::error::Error + Send + Sync>),
    /// The server refused a subject before any message was settled. Later, that is only an [`Event`](crate::Event).
    #[error(transparent)]
    Denied(PermissionDenied),
    /// The NATS client has closed for good.
    #[error("the NATS connection has closed")]
    ConnectionClosed,
    /// Its actor was stopped or killed, or its node was closed.
    #[error("the consumer was stopped from outside")]
    Aborted,
}

/// A consumer stopped while its handler held deliveries. They go to the next consumer, even if they are confirmed now.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the handler still held {held} of the consumer's messages")]
#[non_exhaustive]
pub struct Unfinished {
    /// How many messages it held.
    pub held: usize,
}
