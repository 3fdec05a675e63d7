//! The server's refusal of a subject.

use std::{fmt, sync::Arc};

/// The NATS server refused a subject to this connection's user.
///
/// A node that [borrows its client](crate::Node::from_client) cannot hear refusals, and only ever times out.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("permission denied: the NATS user may not {operation} to {subject:?}")]
pub struct PermissionDenied {
    operation: Operation,
    subject: Arc<str>,
}

/// What a NATS user may be allowed to do with a subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// Send to it.
    Publish,
    /// Receive from it.
    Subscribe,
}

impl PermissionDenied {
    /// Which of the user's two lists of permissions lacks the subject.
    pub fn operation(&self) -> Operation {
        self.operation
    }

    /// The subject, as the server gave it.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// Reads the text of a server's `-ERR`, in which the subject is quoted as Go does it.
    pub(crate) fn parse(error: &str) -> Option<Self> {
        let (what, quoted) = error
            .strip_prefix("Permissions Violation for ")?
            .split_once('"')?;
        let operation = match what.split(' ').next()? {
            "Publish" => Operation::Publish,
            "Subscription" => Operation::Subscribe,
            _ => return None,
        };
        let (mut subject, mut characters) = (String::new(), quoted.chars());
        loop {
            match characters.next()? {
                '"' => break,
                '\\' => match characters.next()? {
                    plain @ ('"' | '\\') => subject.push(plain),
                    coded => subject.extend(['\\', coded]),
                },
                plain => subject.push(plain),
            }
        }
        let subject = subject.into();
        Some(Self { operation, subject })
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Operation::*, *};

    #[test]
    fn each_wording_of_the_server_is_read() {
        for (text, operation, subject) in [
            (r#"Publish to "a.b""#, Publish, "a.b"),
            (r#"Publish with Reply of "a""#, Publish, "a"),
            (r#"Subscription to "a.*" using queue "q""#, Subscribe, "a.*"),
            (r#"Subscription to "a" (sid "7")"#, Subscribe, "a"),
            (r#"Subscription to "a\"b\\""#, Subscribe, "a\"b\\"),
        ] {
            let denied = PermissionDenied::parse(&format!("Permissions Violation for {text}"));
            let denied = denied.expect(text);
            assert_eq!((denied.operation(), denied.subject()), (operation, subject));
        }
        for other in [
            "Stale Connection",
            "Permissions Violation for Publish to \"",
        ] {
            assert_eq!(PermissionDenied::parse(other), None);
        }
    }
}
