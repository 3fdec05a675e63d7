//! How a call can fail.

use async_nats::{
    HeaderMap,
    service::{NATS_SERVICE_ERROR, NATS_SERVICE_ERROR_CODE},
};

use crate::{PermissionDenied, codec::CodecError};

/// An error reply, as the headers `Nats-Service-Error-Code` and `Nats-Service-Error` carry it.
///
/// A handler returns one to choose the code. A caller gets it as [`CallError::Service`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("service error {code}: {description:?}")]
pub struct ServiceError {
    code: u32,
    description: String,
}

impl ServiceError {
    /// Codes usually follow HTTP's. Callers get the first 512 bytes of `description`, on one line.
    pub fn new(code: u32, description: impl Into<String>) -> Self {
        let description = description.into();
        Self { code, description }
    }

    /// The code, or 0 if the service sent none that is a number.
    pub fn code(&self) -> u32 {
        self.code
    }

    /// The service's own words.
    pub fn description(&self) -> &str {
        &self.description
    }

    pub(super) fn from_headers(headers: &HeaderMap) -> Option<Self> {
        let text = |name| headers.get(name).map(|value| value.as_str());
        let (code, description) = (text(NATS_SERVICE_ERROR_CODE), text(NATS_SERVICE_ERROR));
        code.or(description)?;
        let code = code.and_then(|code| code.parse().ok()).unwrap_or(0);
        Some(Self::new(code, description.unwrap_or_default()))
    }
}

/// Why [`Caller::call`](super::Caller::call) has no reply to give.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// The service answered with an error.
    #[error(transparent)]
    Service(ServiceError),
    /// No answer came in time. The request may have been handled, or may yet be.
    #[error("no reply came in time")]
    TimedOut,
    /// Nothing subscribes to the subject, so the request was not handled.
    #[error("no service listens on {subject}")]
    #[non_exhaustive]
    NoResponders {
        /// Where the request went.
        subject: String,
    },
    /// The server refused the subject, so the request was not handled. Or it refused the inbox for the reply.
    #[error(transparent)]
    Denied(PermissionDenied),
    /// A header's name is empty or not printable ASCII without a colon, or its value has a line break. Nothing was sent.
    #[error("NATS cannot carry the header {name:?}")]
    #[non_exhaustive]
    InvalidHeader {
        /// Its name.
        name: String,
    },
    /// The request did not encode, and was not sent.
    #[error("the request does not encode")]
    Encode(#[source] CodecError),
    /// The request and its headers are larger than the server's `max_payload`, and were not sent.
    #[error("a request of {size} bytes and its headers exceed the server's max_payload of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// The encoded request's size in bytes.
        size: usize,
        /// The server's `max_payload`.
        limit: usize,
    },
    /// The service answered with something else than the expected type.
    #[error("the reply does not decode")]
    Undecodable(#[source] CodecError),
    /// The node or its connection has closed.
    #[error("the node is closed")]
    NodeClosed,
}
