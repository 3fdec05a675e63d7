//! Creating a push consumer at a position in a stream.

use std::time::Duration;

use async_nats::{
    datetime::DateTime,
    jetstream::{
        ErrorCode,
        consumer::{AckPolicy, DeliverPolicy, IntoConsumerConfig, push},
        stream::{self, RetentionPolicy},
    },
};
use serde::Deserialize;
use serde_json::json;

use super::{SourceError, StartAt};
use crate::{
    jetstream::{Api, Failure},
    name::is_word,
    transport::WatchedSubscriber,
};

const DELETE_TIMEOUT: Duration = Duration::from_secs(1);
/// Around an election, a replica that is still catching up may answer for the stream.
const REPLICA_LAG: Duration = Duration::from_secs(2);
/// A stream that is being stopped, as when its server shuts down, may describe itself as empty.
const STOP_LAG: Duration = Duration::from_millis(250);
/// The server removes a consumer this long after its subscription has gone.
const ABANDONED_AFTER: Duration = Duration::from_secs(30);
/// Acknowledgements only open the window. However long a handler takes, the server must not send a message again.
const NEVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A stream, and how to read it.
#[derive(Clone, Debug)]
pub(super) struct Target {
    pub(super) api: Api,
    pub(super) filter: Option<String>,
    pub(super) idle_heartbeat: Duration,
    pub(super) missed_heartbeats: u32,
    /// How many messages the server may send beyond those that have been read.
    pub(super) window: usize,
    pub(super) lossy_headers: bool,
    /// The connection is this source's own, so that its stream cannot make other flows reconnect.
    pub(super) is_isolated: bool,
}

/// How far a stream has been read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Position {
    /// The lowest stream sequence that has not been read.
    pub(super) next: u64,
    /// Tells this stream from others, and from an earlier one of its name.
    pub(super) epoch: u64,
    /// No message below `next` was stored later than this.
    pub(super) last_stored: DateTime,
}

impl Position {
    /// Whether `stream` no longer is the one that was read up to here: it has lost its end, or was made anew.
    fn is_lost_in(&self, stream: &Stream) -> bool {
        let state = &stream.state;
        // A server may restate when a stream was created, so the messages have to agree.
        let replaced = stream.epoch() != self.epoch
            && state.first_sequence < self.next
            && state.first_timestamp > self.last_stored;
        replaced || self.next - 1 > state.last_sequence
    }
}

#[derive(Deserialize)]
struct Stream {
    config: StreamConfig,
    created: String,
    state: stream::State,
}

#[derive(Deserialize)]
struct StreamConfig {
    name: String,
    retention: RetentionPolicy,
    num_replicas: usize,
}

impl Stream {
    fn epoch(&self) -> u64 {
        let hash = |text: &str| u64::from(crc32fast::hash(text.as_bytes()));
        hash(&self.config.name) << 32 | hash(&self.created)
    }
}

pub(super) struct Attachment {
    pub(super) subscription: WatchedSubscriber,
    pub(super) consumer: String,
    /// The target's, or what the account allows.
    pub(super) window: usize,
    /// How often the client had connected before.
    pub(super) connects: u64,
    /// The oldest message that the stream still has.
    pub(super) first_sequence: u64,
    /// From here on the consumer skips no sequence, unless messages are removed later.
    pub(super) gapless_from: u64,
}

impl Target {
    /// Turns `start` into a sequence once, so that every later consumer starts from the same place.
    pub(super) async fn locate(&self, start: StartAt) -> Result<Position, SourceError> {
        let stream = self.stream_info().await?;
        let next = match start {
            StartAt::First => stream.state.first_sequence.max(1),
            StartAt::New => stream.state.last_sequence.saturating_add(1),
            StartAt::After(sequence) => sequence.saturating_add(1),
        };
        Ok(Position {
            next,
            epoch: stream.epoch(),
            last_stored: stream.state.last_timestamp,
        })
    }

    pub(super) async fn attach(&self, position: Position) -> Result<Attachment, SourceError> {
        let mut stream = self.stream_info().await?;
        if position.is_lost_in(&stream) {
            let is_replicated = stream.config.num_replicas > 1;
            tokio::time::sleep(if is_replicated { REPLICA_LAG } else { STOP_LAG }).await;
            stream = self.stream_info().await?;
        }
        if position.is_lost_in(&stream) {
            return Err(SourceError::PositionLost {
                position: position.next - 1,
                last_sequence: stream.state.last_sequence,
            });
        }
        // A subject of its own, so that nothing from an earlier consumer is taken for this one's.
        let inbox = self.api.connection.client().new_inbox();
        let mut config = push::Config {
            deliver_subject: inbox.clone(),
            description: Some("ackline source".to_owned()),
            deliver_policy: DeliverPolicy::ByStartSequence {
                start_sequence: position.next,
            },
            filter_subject: self.filter.clone().unwrap_or_default(),
            // Flow control bounds bytes only, and 32 MiB of small messages would overflow the client.
            flow_control: true,
            ack_policy: AckPolicy::All,
            max_ack_pending: self.window as i64,
            ack_wait: NEVER,
            idle_heartbeat: self.idle_heartbeat,
            inactive_threshold: ABANDONED_AFTER,
            memory_storage: true,
            num_replicas: 1,
            ..push::Config::default()
        };

        #[derive(Deserialize)]
        struct Created {
            name: String,
        }
        let created = loop {
            let wanted = config.clone().into_consumer_config();
            let body = json!({ "stream_name": self.api.stream, "config": wanted });
            let created = self.api.call::<Created>("CONSUMER.CREATE", &body).await;
            match created.as_ref().err().and_then(ack_pending_limit) {
                Some(limit) if (1..config.max_ack_pending).contains(&limit) => {
                    config.max_ack_pending = limit
                }
                _ => break created,
            }
        };
        let created = created.map_err(|failure| self.error(failure))?;
        // The name becomes part of a subject.
        if !is_word(&created.name) {
            let reason = "it gave the consumer a name that no consumer can have".to_owned();
            return Err(SourceError::Refused { reason });
        }
        // The server sends nothing before this. A message that drops the connection would take its answer along.
        let connects = self.api.connection.connects();
        let subscribed = self.api.connection.subscribe(inbox.into(), None);
        let subscription = subscribed.await.map_err(|_| SourceError::NodeClosed)?;
        Ok(Attachment {
            subscription,
            consumer: created.name,
            window: config.max_ack_pending as usize,
            connects,
            first_sequence: stream.state.first_sequence,
            gapless_from: match (&self.filter, stream.state.deleted_count.unwrap_or(0)) {
                (Some(_), _) => u64::MAX,
                (None, 0) => 0,
                (None, _) => stream.state.last_sequence,
            },
        })
    }

    /// Frees a consumer's place sooner than the server would by itself, as a stream may allow only so many.
    pub(super) async fn delete(&self, consumer: &str) {
        let deleted = self.api.delete_consumer(consumer);
        if let Ok(Err(Failure::Denied(denied))) =
            tokio::time::timeout(DELETE_TIMEOUT, deleted).await
        {
            tracing::warn!(%denied, "a source leaves its consumer for the server to remove");
        }
    }

    async fn stream_info(&self) -> Result<Stream, SourceError> {
        let stream = self.api.info::<Stream>().await;
        let stream = stream.map_err(|failure| self.error(failure))?;
        match stream.config.retention {
            RetentionPolicy::Limits => Ok(stream),
            _ => Err(SourceError::Retention {
                stream: self.api.stream.clone(),
            }),
        }
    }

    fn error(&self, failure: Failure) -> SourceError {
        SourceError::from_failure(&self.api.stream, failure)
    }
}

/// The `max_ack_pending` that the server, the account or the stream allows, which only the refusal's text gives.
fn ack_pending_limit(failure: &Failure) -> Option<i64> {
    let text = failure
        .is(ErrorCode::CONSUMER_MAX_PENDING_ACK_EXCESS)
        .then(|| failure.to_string())?;
    let (_, rest) = text.split_once("limit of ")?;
    rest.split(|c: char| !c.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}
