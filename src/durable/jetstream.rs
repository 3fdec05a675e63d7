//! The store in JetStream: one stream, one message a record, and the stream sequence as the position.

use std::{fmt, ops::Range};

use async_nats::{HeaderMap, Subject, header};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::IgnoredAny;
use serde_json::json;

use super::{Store, StoreError, store::FIRST_POSITION};
use crate::{Node, jetstream::Api};

mod builder;
mod failure;
mod safety;

pub use builder::JetStreamStoreBuilder;
use failure::{classify, is_already_deleted};
use safety::Info;

const CONCURRENT_DELETES: usize = 32;

/// A store in a JetStream stream, for a producer that may come back on another machine.
///
/// # What "stored" means
///
/// The server has acknowledged the write: with one replica it has written it to its operating system, and with more
/// a majority of them has. That survives a crash of any server process, and the loss of a minority of the replicas.
///
/// **It is not a sync.** A server syncs every two minutes unless it runs with `sync_interval: always` (2.10 and
/// later). A power cut on the only replica, or on most of them, can lose what was acknowledged since.
///
/// # Two producers
///
/// The second takes the store over and the first stops with [`DurableError::Fenced`](super::DurableError::Fenced).
/// If the first writes without a pause, the second may be refused with [`StoreError::InUse`] instead.
pub struct JetStreamStore {
    api: Api,
    subject: Subject,
    max_record_len: usize,
    /// With `last_appended`, tells the stream from a later one of its name.
    created: String,
    last_appended: Option<(u64, Bytes)>,
}

impl JetStreamStore {
    /// Opens the store called `name`. Each producer needs a name of its own, and the same at each start.
    ///
    /// Its subject is `<prefix>.outbox.<name>`. Its stream is named the same, with `~` for each dot, and is made if
    /// there is none. A set-up that is known to lose records is [`StoreError::Unusable`]: replicas on a server before
    /// 2.9.21, or a stream that is in memory, acknowledges before writing, or discards messages by itself.
    pub async fn open(node: &Node, name: &str) -> Result<Self, StoreError> {
        Self::builder(node, name).open().await
    }

    /// Like [`open`](Self::open), with settings.
    pub fn builder(node: &Node, name: &str) -> JetStreamStoreBuilder {
        JetStreamStoreBuilder::new(node, name)
    }

    /// The name of the stream, for NATS tools.
    pub fn stream_name(&self) -> &str {
        &self.api.stream
    }

    async fn append_one(&self, position: u64, record: Bytes) -> Result<(), StoreError> {
        // Old servers ignore the first condition when it is 0, and a purge resets the second to 0.
        let last = position.saturating_sub(1).to_string();
        let mut headers = HeaderMap::new();
        headers.insert(header::NATS_EXPECTED_LAST_SEQUENCE, last.as_str());
        if position == FIRST_POSITION {
            headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, last.as_str());
        }
        let ack = self
            .api
            .publish(self.subject.clone(), headers, record)
            .await;
        match ack.map_err(classify)?.seq {
            sequence if sequence == position => Ok(()),
            sequence => Err(StoreError::unusable(format!(
                "the stream put record {position} at {sequence}"
            ))),
        }
    }

    async fn info(&self) -> Result<Info, StoreError> {
        self.api.info().await.map_err(classify)
    }

    /// The stream's first position, unless it was deleted and made again: then its records are another producer's.
    async fn first_own_position(&mut self) -> Result<u64, StoreError> {
        let info = self.info().await?;
        if info.created != self.created {
            // A server may restate that time after a restart or an election, so a record has to decide.
            let flaw = format!("the stream {} was deleted and made again", self.api.stream);
            let Some((position, record)) = self.last_appended.clone() else {
                return Err(StoreError::unusable(flaw));
            };
            if info.state.last_seq < position {
                return Err(StoreError::unavailable(flaw + ", or its leader lags"));
            }
            if self.read(position).await? != Some((position, record)) {
                return Err(StoreError::unusable(flaw));
            }
            self.created = info.created;
        }
        Ok(info.state.first_seq)
    }

    /// A purge stops short of `last`, because 2.9 brings a deleted message back if a purge ends right before it.
    async fn remove_through(&self, last: u64) -> Result<(), StoreError> {
        // Most servers take a purge up to 1 for a purge of everything.
        if last > FIRST_POSITION {
            let request = json!({ "seq": last });
            let purged = self.api.call::<IgnoredAny>("STREAM.PURGE", &request);
            purged.await.map_err(classify)?;
        }
        self.delete(last).await
    }

    async fn delete(&self, position: u64) -> Result<(), StoreError> {
        let request = json!({ "seq": position, "no_erase": true });
        match self
            .api
            .call::<IgnoredAny>("STREAM.MSG.DELETE", &request)
            .await
        {
            Err(failure) if !is_already_deleted(&failure) => Err(classify(failure)),
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for JetStreamStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JetStreamStore")
            .field("stream", &self.api.stream)
            .finish_non_exhaustive()
    }
}

impl Store for JetStreamStore {
    async fn end(&mut self) -> Result<u64, StoreError> {
        Ok(self.info().await?.state.last_seq.saturating_add(1))
    }

    /// One record at a time: replicated streams do not take conditional writes in a pipeline.
    async fn append(&mut self, position: u64, records: &[Bytes]) -> Result<(), StoreError> {
        for (position, record) in (position..).zip(records) {
            self.append_one(position, record.clone()).await?;
            self.last_appended = Some((position, record.clone()));
        }
        Ok(())
    }

    async fn read(&mut self, from: u64) -> Result<Option<(u64, Bytes)>, StoreError> {
        let found = self.api.next(&self.subject, from).await.map_err(classify)?;
        Ok(found.map(|message| (message.sequence, message.payload)))
    }

    /// Purges from the front, which takes one request. Behind a record that stays, each takes its own.
    async fn remove(&mut self, mut ranges: &[Range<u64>]) -> Result<(), StoreError> {
        while let [front, rest @ ..] = ranges
            && front.start <= self.first_own_position().await?
        {
            self.remove_through(front.end.saturating_sub(1)).await?;
            ranges = rest;
        }
        let positions: Vec<u64> = ranges.iter().cloned().flatten().collect();
        let deletes = stream::iter(positions).map(|position| self.delete(position));
        let deletes = deletes.buffer_unordered(CONCURRENT_DELETES);
        deletes.try_collect().await
    }

    fn max_record_len(&self) -> usize {
        self.max_record_len
    }
}
