//! What can go wrong in a running subscription, and who is told.

use std::{
    any::Any,
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use async_nats::Subject;
use bytes::Bytes;

use crate::{BoxError, PermissionDenied, codec::CodecError};

/// Something that went wrong in a running subscription or endpoint.
#[derive(Debug)]
pub struct SubscriptionError {
    subject: Subject,
    kind: ErrorKind,
}

impl SubscriptionError {
    pub(super) fn new(subject: Subject, kind: ErrorKind) -> Self {
        Self { subject, kind }
    }

    /// The subject of the message at fault, or the subscription's own if the error is about no one message.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// What happened.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }

    /// What happened, by value.
    pub fn into_kind(self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for SubscriptionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "on {:?}: {}", self.subject(), self.kind)
    }
}

impl std::error::Error for SubscriptionError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match &self.kind {
            ErrorKind::Undecodable { error, .. } => error.source(),
            ErrorKind::Handler(error) | ErrorKind::Reply(error) => error.source(),
            _ => None,
        }
    }
}

/// The kinds of [`SubscriptionError`]. The subscription carries on after all but the last three.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The backlog was at its limit, so new messages were dropped.
    #[error("slow consumer: dropped at least {dropped} messages")]
    #[non_exhaustive]
    SlowConsumer {
        /// A lower bound on the drops since the last such error.
        dropped: u64,
    },
    /// The codec refused a payload.
    #[error("the payload does not decode: {error}")]
    #[non_exhaustive]
    Undecodable {
        /// The payload as it arrived.
        payload: Bytes,
        /// What the codec said.
        error: CodecError,
    },
    /// The handler returned an error, or called [`Incoming::fail`](super::Incoming::fail).
    #[error("the handler failed: {0}")]
    Handler(BoxError),
    /// The handler panicked with this text. An actor's text goes to its supervisor instead.
    #[error("the handler panicked: {0}")]
    Panic(String),
    /// The actor let go of the message, or stopped, without finishing it.
    #[error("the actor did not finish the message")]
    Abandoned,
    /// The actor has stopped. The backlog waits for the next call to `start`.
    #[error("the actor has stopped; messages wait for another")]
    ActorStopped,
    /// An endpoint's reply did not encode, could not be sent, or was refused with a [`PermissionDenied`].
    #[error("cannot send the reply: {0}")]
    Reply(BoxError),
    /// An endpoint ignored a request whose reply subject is no inbox. See
    /// [`peer_inbox_prefix`](crate::service::ServiceBuilder::peer_inbox_prefix).
    #[error(
        "ignored a request whose reply subject {reply_subject:?} is no inbox; see `peer_inbox_prefix`"
    )]
    #[non_exhaustive]
    NotAnInbox {
        /// Where the caller wanted the reply.
        reply_subject: String,
    },
    /// A drain found no handler to give the backlog to.
    #[error("drained with no handler: discarded {discarded} messages")]
    #[non_exhaustive]
    NoHandler {
        /// The size of that backlog.
        discarded: u64,
    },
    /// The server refused or dropped the subscription. What had arrived is still delivered.
    #[error(transparent)]
    Denied(PermissionDenied),
    /// The connection has closed for good.
    #[error("the connection has closed")]
    ConnectionClosed,
}

pub(super) fn panic_text(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
    text.unwrap_or("(not text)").to_owned()
}

/// The application's `on_error`, or the log if there is none.
#[derive(Clone, Default)]
pub(crate) struct Reporter(Option<Arc<dyn Fn(SubscriptionError) + Send + Sync>>);

impl Reporter {
    pub(crate) fn new(on_error: impl Fn(SubscriptionError) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(on_error)))
    }

    pub(super) fn is_heard(&self) -> bool {
        self.0.is_some()
    }

    pub(super) fn report(&self, error: SubscriptionError) {
        let Some(on_error) = &self.0 else {
            // A codec's or a handler's error may quote a peer.
            return tracing::warn!(error = ?error.to_string(), "subscription error");
        };
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| on_error(error))) {
            tracing::error!(panic = ?panic_text(&*panic), "on_error panicked");
        }
    }
}

impl fmt::Debug for Reporter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_heard() { "on_error" } else { "log" })
    }
}
