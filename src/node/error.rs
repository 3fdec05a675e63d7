//! Why a node did not start.

use std::{error::Error, io};

use async_nats::{ConnectErrorKind, rustls};

use crate::{InvalidName, transport::describe};

/// Why a [`Node`](super::Node) did not start. Its text names the cause, and never shows a credential.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// A server's URL does not parse.
    #[error("the NATS server URL is invalid: {reason}")]
    #[non_exhaustive]
    InvalidUrl {
        /// What is wrong. It does not quote the URL.
        reason: &'static str,
    },
    /// The [prefix](super::NodeBuilder::prefix) cannot be part of a subject.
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
    /// No server answered. Unlike the other failures, this one may pass by itself.
    #[error("cannot connect to NATS at {hosts}: {}", describe(cause))]
    #[non_exhaustive]
    Unreachable {
        /// The hosts and ports that were tried.
        hosts: String,
        /// What the client reported.
        cause: async_nats::ConnectError,
    },
    /// The credentials are wrong, expired or missing.
    #[error(
        "cannot connect to NATS at {hosts}: the credentials are wrong or missing ({})",
        describe(cause)
    )]
    #[non_exhaustive]
    Unauthorized {
        /// The hosts and ports that were tried.
        hosts: String,
        /// What the client reported.
        cause: async_nats::ConnectError,
    },
    /// One side does not trust the other's certificate, the server has no TLS and the options require it, or rustls
    /// has no [crypto provider](crate#features).
    #[error("cannot connect securely to NATS at {hosts}: {}", describe(cause))]
    #[non_exhaustive]
    Tls {
        /// The hosts and ports that were tried.
        hosts: String,
        /// What the client reported.
        cause: async_nats::ConnectError,
    },
    /// Anything else, such as a port that is not NATS or a server that is full.
    #[error("cannot connect to NATS at {hosts}: {}", describe(cause))]
    #[non_exhaustive]
    Other {
        /// The hosts and ports that were tried.
        hosts: String,
        /// What the client reported.
        cause: async_nats::ConnectError,
    },
}

impl ConnectError {
    pub(super) fn classify(hosts: String, cause: async_nats::ConnectError) -> Self {
        use ConnectErrorKind::*;
        let io = cause.source().and_then(|source| source.downcast_ref());
        match cause.kind() {
            Authentication | AuthorizationViolation => Self::Unauthorized { hosts, cause },
            Tls => Self::Tls { hosts, cause },
            Io if io.is_some_and(is_tls) => Self::Tls { hosts, cause },
            // A machine that is offline resolves no name.
            TimedOut | Dns => Self::Unreachable { hosts, cause },
            Io if io.is_some_and(is_unreachable) => Self::Unreachable { hosts, cause },
            _ => Self::Other { hosts, cause },
        }
    }
}

fn is_tls(error: &io::Error) -> bool {
    let inner = error.get_ref();
    inner.is_some_and(|inner| inner.is::<rustls::Error>())
}

fn is_unreachable(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(
        error.kind(),
        ConnectionRefused
            | HostUnreachable
            | NetworkUnreachable
            | NetworkDown
            | AddrNotAvailable
            | TimedOut
    )
}
