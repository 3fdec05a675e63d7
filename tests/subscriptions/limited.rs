//! A server on which one user is denied some subjects. A client that names no user may do anything.

// Each target uses a part of this.
#![allow(dead_code)]

use std::{fs, path::Path};

use ackline::{
    Node,
    Operation::{self, Publish, Subscribe},
    PermissionDenied,
};
use tempfile::NamedTempFile;

use crate::support::Server;

pub struct Limited {
    pub server: Server,
    /// The limited user's.
    pub node: Node,
    users: NamedTempFile,
}

impl Limited {
    pub async fn denying(operation: Operation, subject: &str) -> Self {
        let users = NamedTempFile::new().unwrap();
        fs::write(&users, authorization(operation, subject)).unwrap();
        // An include is relative to the server's folder, which lies beside the file.
        let path = Path::new("..").join(users.path().file_name().unwrap());
        let server = Server::with_config(&format!("no_auth_user: peer\ninclude {path:?}"));
        let url = format!("nats://limited:p@127.0.0.1:{}", server.port());
        let node = Node::connect(&url).await.unwrap();
        Self {
            server,
            node,
            users,
        }
    }

    /// Replaces what is denied, a moment after it returns.
    #[cfg(feature = "cli")]
    pub fn deny_instead(&self, operation: Operation, subject: &str) {
        fs::write(&self.users, authorization(operation, subject)).unwrap();
        crate::support::signal(self.server.pid(), "HUP");
    }
}

fn authorization(operation: Operation, subject: &str) -> String {
    format!(
        "authorization {{ timeout: 60, users: [
            {{ user: peer, password: p }}
            {{ user: limited, password: p, permissions: {{ {operation}: {{ deny: {subject:?} }} }} }}
        ] }}"
    )
}

/// `pattern` is a subject, or its start followed by `>`.
#[track_caller]
pub fn assert_names(denied: &PermissionDenied, operation: Operation, pattern: &str) {
    let is_subject = match pattern.strip_suffix('>') {
        Some(start) => denied.subject().starts_with(start),
        None => denied.subject() == pattern,
    };
    assert!(is_subject && denied.operation() == operation, "{denied}");
}

/// What a user needs in order to send a request to `subject`.
pub fn needs_of_a_request(subject: &str) -> [(Operation, &str); 2] {
    [(Publish, subject), (Subscribe, "_INBOX.>")]
}
