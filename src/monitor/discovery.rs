//! How a node introduces itself: the NATS service API's `PING`, `INFO` and `STATS`.
//!
//! async-nats has a responder for these, but it publishes to any reply subject that a request names.

use std::{collections::HashMap, time::Duration};

use async_nats::{
    datetime::{self, DateTime},
    service::{Info, PingResponse, Stats, endpoint},
};

use super::{NodeReport, NodeState, figures::printable, page::to_json, status_subject};
use crate::{id::random, name::Name};

const SERVICE: &str = "ackline";
const RELEASE: &str = env!("CARGO_PKG_VERSION");
const ENDPOINT: &str = "status";
const MAX_PING: usize = 16 << 10;

pub(super) struct Discovery {
    id: String,
    metadata: HashMap<String, String>,
    started: DateTime,
    endpoint: endpoint::Stats,
}

impl Discovery {
    pub(super) fn new(prefix: &Name, name: &str) -> Self {
        let id = format!("{:016x}", random());
        Self {
            metadata: [("node", printable(name)), ("prefix", prefix.to_string())]
                .map(|(key, value)| (key.to_owned(), value))
                .into(),
            started: datetime::now(),
            endpoint: endpoint::Stats {
                name: ENDPOINT.into(),
                subject: status_subject(prefix, &id),
                ..Default::default()
            },
            id,
        }
    }

    pub(super) fn status_subject(&self) -> &str {
        &self.endpoint.subject
    }

    /// Each has the verb as its second word.
    pub(super) fn subjects(&self) -> [String; 3] {
        [
            "$SRV.*".to_owned(),
            format!("$SRV.*.{SERVICE}"),
            format!("$SRV.*.{SERVICE}.{}", self.id),
        ]
    }

    /// Counts a request to the status endpoint.
    pub(super) fn record(&mut self, time: Duration, has_failed: bool) {
        let stats = &mut self.endpoint;
        stats.requests += 1;
        stats.errors += usize::from(has_failed);
        stats.processing_time += time;
        stats.average_processing_time = stats.processing_time.div_f64(stats.requests as f64);
    }

    pub(super) fn answer(&self, verb: &str) -> Option<Vec<u8>> {
        let kind = format!("io.nats.micro.v1.{}_response", verb.to_lowercase());
        let (name, id, version) = (SERVICE.into(), self.id.clone(), RELEASE.into());
        let metadata = self.metadata.clone();
        Some(match verb {
            "PING" => to_json(&PingResponse {
                kind,
                name,
                id,
                version,
                metadata,
            }),
            "INFO" => to_json(&Info {
                kind,
                name,
                id,
                version,
                metadata,
                description: "The status of a node's ackline flows".into(),
                endpoints: vec![endpoint::Info {
                    name: ENDPOINT.into(),
                    subject: self.endpoint.subject.clone(),
                    ..Default::default()
                }],
            }),
            "STATS" => to_json(&Stats {
                kind,
                name,
                id,
                version,
                started: self.started,
                endpoints: vec![self.endpoint.clone()],
            }),
            _ => return None,
        })
    }
}

/// The node that sent this answer to a ping, with no controllers yet.
pub(super) fn read_ping(payload: &[u8]) -> Option<NodeReport> {
    let payload = Some(payload).filter(|payload| payload.len() <= MAX_PING)?;
    let ping: PingResponse = serde_json::from_slice(payload).ok()?;
    // The id becomes one word of a subject.
    let is_ours = ping.name == SERVICE && Name::new(&ping.id).is_ok() && !ping.id.contains('.');
    let name = ping.metadata.get("node").filter(|name| !name.is_empty());
    is_ours.then(|| NodeReport {
        name: printable(name.unwrap_or(&ping.id)),
        id: ping.id.clone(),
        release: printable(&ping.version),
        state: NodeState::Complete,
        controllers: Vec::new(),
    })
}
