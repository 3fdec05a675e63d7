//! Tries each subject that a role needs, with a message that changes nothing.

use std::{task::Waker, time::Duration};

use async_nats::HeaderMap;
use bytes::Bytes;
use tokio::time::sleep;

use super::{Report, Trial, Verdict, peer};
use crate::{
    Operation::{self, Publish, Subscribe},
    Role,
    controller::Pattern,
    id::random,
    protocol::wire::RunId,
    subscription::round_trip,
};

/// A refusal comes before the answer to a round trip, but the client passes it on through another task.
const SETTLING: Duration = Duration::from_millis(100);

/// A subject as the manual has it, and one such subject to try.
pub(super) struct Need {
    pub(super) operation: Operation,
    pub(super) pattern: String,
    pub(super) subject: String,
    pub(super) headers: HeaderMap,
    pub(super) payload: Bytes,
    /// What it means if it is refused.
    pub(super) otherwise: Verdict,
}

impl Need {
    /// Nobody listens to the word that stands in for a `*`.
    pub(super) fn new(operation: Operation, pattern: String) -> Self {
        Self {
            operation,
            subject: pattern.replace(['*', '>'], &RunId(random()).to_string()),
            pattern,
            headers: HeaderMap::new(),
            payload: Bytes::new(),
            otherwise: Verdict::Failure,
        }
    }
}

pub(super) async fn check(trial: &Trial<'_>, report: &mut Report) {
    let need = |operation, words| Need::new(operation, trial.subject(words));
    let (to_consumer, to_producer) = match trial.sends() {
        true => (Publish, Subscribe),
        false => (Subscribe, Publish),
    };
    let (open, lane) = peer::open_words(trial.pattern);
    let mut needs = vec![
        Need {
            subject: trial.subject(lane),
            payload: peer::harmless_frame(),
            ..need(to_consumer, open)
        },
        need(to_consumer, "consumer.*"),
        need(to_consumer, "data.*"),
        need(to_producer, "producer.*"),
    ];
    match trial.role {
        Role::WorkProducer => needs.push(need(Publish, "producer.*")),
        Role::Region => needs.extend([need(Publish, "owners"), need(Subscribe, "owners")]),
        _ => {}
    }
    if trial.pattern == Pattern::Sharding {
        let inbox = trial.connection.client().new_inbox();
        let (inboxes, _) = inbox.rsplit_once('.').unwrap_or_default();
        needs.push(Need::new(Subscribe, format!("{inboxes}.>")));
    }
    try_all(trial, needs, report).await;
}

pub(super) async fn try_all(trial: &Trial<'_>, needs: Vec<Need>, report: &mut Report) {
    let (connection, mut tried) = (trial.connection, Vec::new());
    for need in needs {
        let (client, subject) = (connection.client(), need.subject.clone());
        let denials = match need.operation {
            Publish => connection.denials(&[&subject], &[]),
            Subscribe => connection.denials(&[], &[&subject]),
        };
        // A failure here is one of the connection, which the other checks report.
        match need.operation {
            Publish => drop(
                client
                    .publish_with_headers(subject, need.headers.clone(), need.payload.clone())
                    .await,
            ),
            Subscribe => drop(client.subscribe(subject).await),
        }
        tried.push((need, denials));
    }
    round_trip(connection.clone()).await;
    sleep(SETTLING).await;
    for (
        Need {
            operation,
            pattern,
            otherwise,
            ..
        },
        denials,
    ) in tried
    {
        match denials.take(Waker::noop()) {
            None => report.ok("permission", format!("may {operation} to {pattern}")),
            Some(_) => {
                let remedy = format!("add \"{pattern}\" to the user's {operation} permissions");
                report.add(
                    "permission",
                    otherwise,
                    &format!("may not {operation} to {pattern}"),
                    Some(&remedy),
                );
            }
        }
    }
}
