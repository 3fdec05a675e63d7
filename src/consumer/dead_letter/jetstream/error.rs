//! How storing and reading dead letters can fail.

use crate::{BoxError, InvalidName, MessageId, PermissionDenied, jetstream::Failure};

/// Why [`JetStreamDeadLetters`](super::JetStreamDeadLetters) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeadLetterStoreError {
    /// The name of the store, or of a letter's flow, is not valid.
    #[error(transparent)]
    InvalidName(#[from] InvalidName),
    /// A setting cannot work.
    #[error("{setting} must {rule}")]
    #[non_exhaustive]
    InvalidSetting {
        /// The builder's method.
        setting: &'static str,
        /// What it must be.
        rule: &'static str,
    },
    /// The NATS server refused a subject that the store needs.
    #[error(transparent)]
    Denied(PermissionDenied),
    /// The node has no server.
    #[error("an in-process node has no JetStream")]
    InProcess,
    /// JetStream is off, out of reach or full, or it refused.
    #[error(transparent)]
    JetStream(BoxError),
    /// The store has a letter with this flow and id, and another payload, key or headers. An outbox that was restored
    /// from a backup can give one id to two messages.
    #[error(
        "another message with the id {id} is already a dead letter; read and remove that one to make room for this one"
    )]
    #[non_exhaustive]
    IdTaken {
        /// The id that both have.
        id: MessageId,
    },
    /// A stored letter is damaged, or in the format of a later release.
    #[error("the dead letter at stream sequence {sequence} cannot be read")]
    #[non_exhaustive]
    Unreadable {
        /// Where its first piece is in the stream.
        sequence: u64,
        /// What is wrong with it.
        source: BoxError,
    },
}

pub(super) fn failed(failure: Failure) -> DeadLetterStoreError {
    match failure {
        Failure::Denied(denied) => DeadLetterStoreError::Denied(denied),
        failure => DeadLetterStoreError::JetStream(failure.into()),
    }
}
