//! What an observer finds.

use serde::Serialize;

use super::Figures;
use crate::PermissionDenied;

/// The monitored nodes that have the observer's prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Survey {
    /// In the order of their ids.
    pub nodes: Vec<NodeReport>,
    /// Answers to the ping that were left out: garbled ones, and those of nodes beyond the first 4,096.
    pub ignored_answers: u64,
    /// The server did not say that nobody listens, and yet nobody answered. The nodes may be denied the observer's
    /// inbox, or its link may be dead.
    pub is_unanswered: bool,
}

/// One node. All of its text is printable ASCII.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeReport {
    /// Unique, and new with each call of [`serve`](super::serve).
    pub id: String,
    /// The name given to [`serve`](super::serve).
    pub name: String,
    /// The version of ackline that it runs.
    pub release: String,
    /// Whether `controllers` has all of them, and if not, why.
    pub state: NodeState,
    /// In the order of spawning.
    pub controllers: Vec<Figures>,
}

/// How far a node's answer was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// To its end.
    Complete,
    /// To the survey's limit of size or time.
    Truncated,
    /// The node was there within the last minute, and has not left, but does not answer.
    Silent,
    /// Its answer is garbled, or an error.
    Unreadable,
    /// Its answer is in a later version of the format.
    Newer,
}

/// Why there is no [`Survey`]. A later one may work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SurveyError {
    /// The server does not let the observer ask, or hear the answers.
    #[error(transparent)]
    Denied(#[from] PermissionDenied),
    /// The observer's node has lost its server, is closed, or is in-process.
    #[error("no connection to a NATS server")]
    NoServer,
}
