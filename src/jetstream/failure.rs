//! Why a request to JetStream came to nothing.

use async_nats::{
    Subject,
    jetstream::{self, ErrorCode},
};

use crate::{BoxError, PermissionDenied};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("there is no connection to the NATS server")]
    Disconnected,
    #[error(
        "JetStream is switched off or still starting, its domain is out of reach, or the stream is gone"
    )]
    NoResponders,
    #[error("no answer on {0}: JetStream has no leader, or this user may not publish there")]
    Unanswered(Subject),
    #[error("no answer can come, as the connection has reached max_subscriptions")]
    SubscriptionLimit,
    /// Trying again will not help.
    #[error("the stream {stream} does not fit: JetStream says: {error}; {remedy}")]
    DoesNotFit {
        stream: String,
        error: Box<jetstream::Error>,
        remedy: String,
    },
    #[error(transparent)]
    Denied(PermissionDenied),
    #[error("JetStream says: {0}")]
    Refused(jetstream::Error),
    #[error(transparent)]
    Unsent(BoxError),
    #[error("the connection has closed")]
    Closed,
    #[error("unreadable reply: {0}")]
    Unreadable(BoxError),
}

impl Failure {
    pub(crate) fn is(&self, code: ErrorCode) -> bool {
        matches!(self, Self::Refused(error) if error.error_code() == code)
    }

    /// For a `code` that covers several causes, which only the text tells apart.
    pub(crate) fn says(&self, code: ErrorCode, text: &str) -> bool {
        self.is(code) && self.to_string().contains(text)
    }
}
