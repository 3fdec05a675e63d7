//! Why a source cannot read its stream.

use async_nats::jetstream::ErrorCode;

use crate::{PermissionDenied, SpawnError, jetstream::Failure};

/// Why a source did not start. One that ends later gives it inside
/// [`ConsumerError::JetStream`](crate::consumer::ConsumerError::JetStream).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SourceError {
    /// A setting cannot work, or the controller's actor did not start.
    #[error(transparent)]
    Spawn(#[from] SpawnError),
    /// The node has no NATS connection.
    #[error("a source needs a NATS server, and the node is in-process")]
    InProcess,
    /// Nothing answers JetStream's API.
    #[error("JetStream is switched off or still starting, or the domain is wrong")]
    NoJetStream,
    /// The stream does not exist. A source never creates one.
    #[error("the stream {stream:?} does not exist")]
    #[non_exhaustive]
    StreamNotFound {
        /// Its name.
        stream: String,
    },
    /// The stream removes messages once they are consumed, so a lost one could not be read again.
    #[error("the retention policy of the stream {stream:?} must be `limits`")]
    #[non_exhaustive]
    Retention {
        /// Its name.
        stream: String,
    },
    /// The stream was made anew or has lost its end, or the saved sequence is from another stream. To go on could skip
    /// messages.
    #[error(
        "the stream is not the one that was read up to sequence {position}; it ends at {last_sequence}"
    )]
    #[non_exhaustive]
    PositionLost {
        /// The last sequence that was read or saved.
        position: u64,
        /// The last that the stream has now.
        last_sequence: u64,
    },
    /// The NATS server refused a subject that the source needs.
    #[error(transparent)]
    Denied(PermissionDenied),
    /// JetStream answered with an error, or with something unreadable.
    #[error("JetStream refused: {reason:?}")]
    #[non_exhaustive]
    Refused {
        /// What it said.
        reason: String,
    },
    /// JetStream did not answer.
    #[error("JetStream did not answer: there is no server or no leader, or this user may not ask")]
    TimedOut,
    /// The node or its connection has closed.
    #[error("the node is closed")]
    NodeClosed,
}

impl SourceError {
    pub(super) fn from_failure(stream: &str, failure: Failure) -> Self {
        let reason = match failure {
            _ if failure.is(ErrorCode::STREAM_NOT_FOUND) => {
                let stream = stream.to_owned();
                return Self::StreamNotFound { stream };
            }
            Failure::Disconnected | Failure::Unanswered(_) => return Self::TimedOut,
            Failure::NoResponders => return Self::NoJetStream,
            Failure::Denied(denied) => return Self::Denied(denied),
            Failure::Closed => return Self::NodeClosed,
            Failure::Refused(error) => error.to_string(),
            Failure::Unsent(_)
            | Failure::Unreadable(_)
            | Failure::SubscriptionLimit
            | Failure::DoesNotFit { .. } => failure.to_string(),
        };
        Self::Refused { reason }
    }

    /// Whether another try cannot help.
    pub(super) fn is_final(&self) -> bool {
        matches!(
            self,
            Self::NodeClosed | Self::PositionLost { .. } | Self::Retention { .. }
        )
    }
}
