//! The compare-and-set store that ownership rests on: a JetStream bucket, or a map on an in-process node.

mod bucket;
mod memory;

use std::time::{Duration, UNIX_EPOCH};

use tokio::time::{Instant, sleep};

use super::ownership::{Address, Entry, Format, Refusal, Table};
use crate::{BoxError, Node, PermissionDenied, name::Name};
use bucket::Bucket;
use memory::Memory;

/// Long enough for a cluster that has just started to elect its leaders.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
const OPEN_RETRY: Duration = Duration::from_millis(50);

/// One flow's records.
#[derive(Debug)]
pub(super) struct Store {
    flow: Name,
    backend: Backend,
}

#[derive(Debug)]
enum Backend {
    Bucket(Box<Bucket>),
    Memory(std::sync::Arc<Memory>),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum StoreError {
    #[error("JetStream is not enabled on this server or account")]
    NoJetStream,
    #[error("bucket {bucket} cannot hold leases: {flaw}")]
    Unfit { bucket: String, flaw: &'static str },
    #[error("another node wrote the record first")]
    Conflict,
    #[error("JetStream does not answer")]
    Silent,
    #[error(transparent)]
    Denied(PermissionDenied),
    /// Trying again will not help.
    #[error(transparent)]
    Rejected(BoxError),
    #[error(transparent)]
    Unavailable(BoxError),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum OpenError {
    #[error("cannot open the leases that sharding keeps in JetStream: {0}")]
    Store(StoreError),
    #[error(transparent)]
    Refused(Refusal),
}

impl Store {
    /// Opens the flow's records. Whoever comes first creates them, and so fixes the number of shards.
    pub(super) async fn open(
        node: &Node,
        flow: &Name,
        shards: u32,
        replicas: Option<usize>,
    ) -> Result<Self, OpenError> {
        let backend = match node.connection() {
            Some(connection) => {
                Backend::Bucket(Bucket::new(connection, node.prefix(), replicas).into())
            }
            None => Backend::Memory(node.extension()),
        };
        let store = Self {
            flow: flow.clone(),
            backend,
        };
        let give_up = Instant::now() + OPEN_TIMEOUT;
        let entry = loop {
            match store.find_table(shards).await {
                Ok(entry) => break entry,
                Err(StoreError::Conflict | StoreError::Silent | StoreError::Unavailable(_))
                    if Instant::now() < give_up => {}
                Err(error) => return Err(OpenError::Store(error)),
            }
            sleep(OPEN_RETRY).await;
        };
        let refusal = match Table::decode(&entry) {
            Ok(Some(table)) if table.shard_count() != shards => {
                Refusal::ShardCount(table.shard_count())
            }
            Ok(_) => return Ok(store),
            Err(flaw) => Refusal::Unreadable(Address::Table, flaw),
        };
        Err(OpenError::Refused(refusal))
    }

    async fn find_table(&self, shards: u32) -> Result<Entry, StoreError> {
        if let Backend::Bucket(bucket) = &self.backend {
            bucket.ensure().await?;
        }
        let mut entry = self.read(Address::Table).await?;
        if entry.revision == 0 {
            // So that tokens still grow if an earlier table was lost. Nothing else looks at the date.
            let epoch = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
            entry.value = Table::new(shards, epoch).encode();
            entry = self.write(Address::Table, entry).await?;
        }
        Ok(entry)
    }

    /// The record, possibly as it was a while ago.
    pub(super) async fn read(&self, address: Address) -> Result<Entry, StoreError> {
        let key = key(&self.flow, address);
        match &self.backend {
            Backend::Bucket(bucket) => bucket.read(&key).await,
            Backend::Memory(memory) => Ok(memory.read(&key)),
        }
    }

    /// Stores the entry's value if the record is at the entry's revision. After an error it may have been stored.
    pub(super) async fn write(&self, address: Address, entry: Entry) -> Result<Entry, StoreError> {
        let (key, value) = (key(&self.flow, address), entry.value.clone());
        let revision = match &self.backend {
            Backend::Bucket(bucket) => bucket.write(&key, entry).await?,
            Backend::Memory(memory) => memory.write(key, entry).ok_or(StoreError::Conflict)?,
        };
        Ok(Entry { revision, value })
    }
}

fn key(flow: &Name, address: Address) -> String {
    format!("{address}.{flow}")
}
