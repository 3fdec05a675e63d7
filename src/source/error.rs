//! Why a source cannot read its stream.

use std::sync::Arc;

use crate::SpawnError;

/// Why a source did not start. One that ends later gives it inside
/// [`ConsumerError::JetStream`](crate::consumer::ConsumerError::JetStream).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SourceError {
    /// A setting cannot work, or the controller's actor did not start.
    #[error(transparent)]
    Spawn(Arc<SpawnError>),
    /// The node has no NATS connection.
    #[error("a source needs a NATS server, and the node is in-process")]
    InProcess,
    /// Nothing answers JetStream's API.
    #[error("JetStream is switched off or still starting, or the domain is wrong")]
    NoJetStream,
    /// The stream does not exist. A source never creates one.
    #[error("the stream does not exist")]
    StreamNotFound,
    /// The stream removes messages once they are consumed, so a lost one could not be read again.
    #[error("the stream's retention policy must be `limits`")]
    Retention,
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
    /// JetStream answered with this error.
    #[error("JetStream refused: {0}")]
    Refused(String),
    /// JetStream did not answer.
    #[error("JetStream did not answer: there is no server or no leader, or this user may not ask")]
    TimedOut,
    /// The node or its connection has closed.
    #[error("the node is closed")]
    NodeClosed,
}

impl SourceError {
    /// Whether another try cannot help.
    pub(super) fn is_final(&self) -> bool {
        matches!(
            self,
            Self::NodeClosed | Self::PositionLost { .. } | Self::Retention
        )
    }
}

impl From<SpawnError> for SourceError {
    fn from(error: SpawnError) -> Self {
        Self::Spawn(Arc::new(error))
    }
}
