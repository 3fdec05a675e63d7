//! A JetStream key-value bucket, through the server's API.
//!
//! The client's own KV calls will not do: they cannot create a bucket on 2.9, cannot give a write a message id, read
//! from any replica, and leak memory for each request that goes unanswered.

use std::time::Duration;

use async_nats::{
    Client, HeaderMap, Request, RequestErrorKind,
    connection::State,
    header::{NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_MESSAGE_ID},
    jetstream::{
        self, ErrorCode, message::StreamMessage, publish::PublishAck, response::Response,
        stream::RawMessage,
    },
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::StoreError;
use crate::{name::Name, sharding::ownership::Entry};

/// How long the server remembers a write's id. It need only outlast the replication of one write.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Bucket {
    client: Client,
    name: String,
    /// `None` means three on a cluster and one elsewhere.
    replicas: Option<usize>,
}

type Answer<T> = Result<T, jetstream::Error>;

#[derive(Deserialize)]
struct Info {
    config: Config,
}

#[derive(Deserialize)]
struct Config {
    storage: String,
    max_age: u64,
    #[serde(default)]
    duplicate_window: u64,
}

#[derive(Deserialize)]
struct Found {
    message: RawMessage,
}

impl Bucket {
    pub(super) fn new(client: Client, prefix: &Name, replicas: Option<usize>) -> Self {
        // A bucket's name cannot have dots, and two prefixes must not share one.
        let prefix = prefix.as_str().replace('_', "__").replace('.', "_-");
        Self {
            client,
            name: format!("{prefix}-shards"),
            replicas,
        }
    }

    /// Creates the bucket, or checks the one that is there.
    pub(super) async fn ensure(&self) -> Result<(), StoreError> {
        let mut info = self.api::<Info>("INFO", Value::Null).await?;
        if has_code(&info, ErrorCode::STREAM_NOT_FOUND) {
            info = self.create(self.replicas.unwrap_or(3)).await?;
        }
        if has_code(&info, ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED) && self.replicas.is_none() {
            info = self.create(1).await?;
        }
        let flaw = match info.map_err(classify)?.config {
            config if config.storage != "file" => "it is kept in memory",
            config if config.max_age != 0 => "its keys expire",
            config if config.duplicate_window == 0 => "it has no duplicate window",
            _ => return Ok(()),
        };
        let bucket = self.name.clone();
        Err(StoreError::Unfit { bucket, flaw })
    }

    async fn create(&self, replicas: usize) -> Result<Answer<Info>, StoreError> {
        let config = json!({
            "name": format!("KV_{}", self.name),
            "description": "Owners and leases of ackline's shards",
            "subjects": [format!("$KV.{}.>", self.name)],
            "storage": "file",
            "num_replicas": replicas,
            "max_msgs_per_subject": 1,
            "discard": "new",
            "duplicate_window": DUPLICATE_WINDOW.as_nanos() as u64,
            "allow_rollup_hdrs": true,
            "deny_delete": true,
        });
        self.api("CREATE", config).await
    }

    pub(super) async fn read(&self, key: &str) -> Result<Entry, StoreError> {
        let query = json!({ "last_by_subj": self.subject(key) });
        let found = self.api::<Found>("MSG.GET", query).await?;
        if has_code(&found, ErrorCode::NO_MESSAGE_FOUND) {
            return Ok(Entry::default());
        } else if has_code(&found, ErrorCode::STREAM_NOT_FOUND) {
            // The server came back without its data.
            self.ensure().await?;
        }
        let message = StreamMessage::try_from(found.map_err(classify)?.message);
        let message = message.map_err(StoreError::Unavailable)?;
        Ok(Entry {
            revision: message.sequence,
            value: message.payload,
        })
    }

    pub(super) async fn write(&self, key: &str, entry: Entry) -> Result<u64, StoreError> {
        let mut headers = HeaderMap::new();
        headers.insert(
            NATS_EXPECTED_LAST_SUBJECT_SEQUENCE,
            entry.revision.to_string(),
        );
        // Before 2.9.21 a replicated stream lets two racing writes pass the check above. They share this id, which is
        // checked later, so the second is dropped as a duplicate.
        headers.insert(NATS_MESSAGE_ID, format!("{key}@{}", entry.revision));
        let request = Request::new().headers(headers).payload(entry.value);
        match self.request::<PublishAck>(self.subject(key), request).await {
            Ok(Ok(ack)) if ack.duplicate => Err(StoreError::Conflict),
            Ok(ack) => Ok(ack.map_err(classify)?.sequence),
            // Here no responder means that the stream has no leader.
            Err(StoreError::NoJetStream) => Err(StoreError::Silent),
            Err(error) => Err(error),
        }
    }

    fn subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name)
    }

    async fn api<T: DeserializeOwned>(
        &self,
        verb: &str,
        body: Value,
    ) -> Result<Answer<T>, StoreError> {
        let subject = format!("$JS.API.STREAM.{verb}.KV_{}", self.name);
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        self.request(subject, Request::new().payload(body.into()))
            .await
    }

    /// Waits without a limit, which the caller sets.
    async fn request<T: DeserializeOwned>(
        &self,
        subject: String,
        request: Request,
    ) -> Result<Answer<T>, StoreError> {
        // The client would keep the request, and send it after the reconnect.
        if self.client.connection_state() != State::Connected {
            return Err(StoreError::Unavailable("not connected to NATS".into()));
        }
        let request = request.inbox(self.client.new_inbox()).timeout(None);
        let reply = self.client.send_request(subject, request).await;
        let reply = reply.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => StoreError::NoJetStream,
            _ => StoreError::Unavailable(error.into()),
        })?;
        match serde_json::from_slice(&reply.payload) {
            Ok(Response::Ok(answer)) => Ok(Ok(answer)),
            Ok(Response::Err { error }) => Ok(Err(error)),
            Err(error) => Err(StoreError::Unavailable(error.into())),
        }
    }
}

fn has_code<T>(answer: &Answer<T>, code: ErrorCode) -> bool {
    matches!(answer, Err(error) if error.error_code() == code)
}

fn classify(error: jetstream::Error) -> StoreError {
    match error.error_code() {
        ErrorCode::JETSTREAM_NOT_ENABLED | ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => {
            StoreError::NoJetStream
        }
        ErrorCode::STREAM_WRONG_LAST_SEQUENCE => StoreError::Conflict,
        ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED
        | ErrorCode::STREAM_INVALID_CONFIG
        | ErrorCode::STREAM_MAX_BYTES_REQUIRED
        | ErrorCode::MAXIMUM_STREAMS_LIMIT => StoreError::Rejected(error.into()),
        _ => StoreError::Unavailable(error.into()),
    }
}
