//! Makes a store's stream, and refuses one that could lose a record.

use async_nats::jetstream::ErrorCode;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;

use super::api::{Api, Info};
use crate::durable::{
    StoreError,
    store::{DEFAULT_RECORD_LEN, MIN_RECORD_LEN},
};

/// Headers count toward `max_payload` and `max_msg_size`.
const HEADER_ROOM: usize = 128;

/// The settings of a stream that bear on safety. Servers leave out those that they do not know.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Config {
    subjects: Vec<String>,
    storage: String,
    retention: String,
    discard: String,
    persist_mode: String,
    num_replicas: usize,
    max_age: i64,
    max_bytes: i64,
    max_msgs: i64,
    max_msgs_per_subject: i64,
    max_msg_size: i64,
    no_ack: bool,
    sealed: bool,
    deny_delete: bool,
    deny_purge: bool,
    sources: Vec<IgnoredAny>,
    subject_transform: Option<IgnoredAny>,
}

/// Returns when the stream was created, and the longest record that it takes.
pub(super) async fn prepare(api: &Api, replicas: usize) -> Result<(String, usize), StoreError> {
    check_server(api, replicas)?;
    let Info {
        config, created, ..
    } = match api.info().await {
        Err(failure) if failure.is(ErrorCode::STREAM_NOT_FOUND) => {
            let config = json!({
                "name": api.stream,
                "description": "The unconfirmed messages of an ackline producer",
                "subjects": [api.subject.as_str()],
                "storage": "file",
                "retention": "limits",
                "discard": "new",
                "num_replicas": replicas,
            });
            api.call("CREATE", &config).await?
        }
        found => found?,
    };
    check_server(api, config.num_replicas)?;
    let stream_limit = usize::try_from(config.max_msg_size).ok();
    let limit = stream_limit.filter(|&len| len > 0).unwrap_or(usize::MAX);
    let limit = limit.min(api.client.max_payload());
    let max_record_len = limit.saturating_sub(HEADER_ROOM).min(DEFAULT_RECORD_LEN);
    let too_small = (max_record_len < MIN_RECORD_LEN).then_some("takes only tiny messages");
    match config.flaw(&api.subject, replicas).or(too_small) {
        Some(flaw) => Err(StoreError::unusable(format!(
            "the stream {} {flaw}",
            api.stream
        ))),
        None => Ok((created, max_record_len)),
    }
}

fn check_server(api: &Api, replicas: usize) -> Result<(), StoreError> {
    if replicas > 1 && !api.client.is_server_compatible(2, 9, 21) {
        return Err(StoreError::unusable(format!(
            "on nats-server {:?}, two producers can both win a write to a replicated stream; \
             use one replica, or 2.9.21 or later",
            api.client.server_info().version
        )));
    }
    Ok(())
}

impl Config {
    fn flaw(&self, subject: &str, replicas: usize) -> Option<&'static str> {
        let limited = self.max_bytes > 0 || self.max_msgs > 0;
        let shared = self.subjects != [subject]
            || !self.sources.is_empty()
            || self.subject_transform.is_some();
        Some(if shared {
            "is not for this store's subject alone"
        } else if self.storage != "file" {
            "is kept in memory"
        } else if self.persist_mode == "async" {
            "acknowledges a message before it has written it (persist_mode)"
        } else if self.retention != "limits" {
            "removes messages that nobody is interested in (retention)"
        } else if self.max_age > 0 {
            "lets messages expire (max_age)"
        } else if self.max_msgs_per_subject > 0 || limited && self.discard != "new" {
            "discards old messages when it is full (discard, max_msgs_per_subject)"
        } else if self.no_ack {
            "acknowledges nothing (no_ack)"
        } else if self.sealed || self.deny_delete || self.deny_purge {
            "does not let confirmed messages go (sealed, deny_delete, deny_purge)"
        } else if self.num_replicas < replicas {
            "has fewer replicas than were asked for"
        } else {
            return None;
        })
    }
}
