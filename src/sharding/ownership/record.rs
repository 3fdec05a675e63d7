//! What a node knows of one record in the store, and its one request about it.

use std::{
    fmt,
    time::{Duration, Instant},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Slot;

const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Address {
    Table,
    Lease(Slot),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table => f.write_str("table"),
            Self::Lease(slot) => write!(f, "lease.{slot}"),
        }
    }
}

/// A record as the store has it. Revision 0 stands for none.
#[derive(Clone, Debug, Default)]
pub(crate) struct LeaseEntry {
    pub(crate) revision: u64,
    pub(crate) value: Bytes,
}

/// A read or a write. Whoever takes one owes exactly one reply.
#[derive(Clone, Debug)]
pub(crate) struct LeaseRequest {
    pub(crate) address: Address,
    /// The value to store, if the record is still at this revision.
    pub(crate) write: Option<LeaseEntry>,
    pub(super) sent: Instant,
}

/// Why a record cannot be used. It is left as it is.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("it has format version {0}, and this release reads version {VERSION}")]
    Version(u32),
    #[error("it is damaged, or was not written by ackline")]
    Damaged,
}

pub(crate) trait Format: Serialize + DeserializeOwned {
    fn is_sound(&self) -> bool;

    fn encode(&self) -> Bytes {
        let versioned = Versioned {
            version: VERSION,
            record: self,
        };
        serde_json::to_vec(&versioned).expect("plain data").into()
    }

    fn decode(entry: &LeaseEntry) -> Result<Option<Self>, Unreadable> {
        fn parse<T: DeserializeOwned>(value: &[u8]) -> Result<Versioned<T>, Unreadable> {
            serde_json::from_slice(value).map_err(|_| Unreadable::Damaged)
        }
        if entry.revision == 0 {
            return Ok(None);
        }
        let version = match parse::<Self>(&entry.value) {
            Ok(Versioned {
                version: VERSION,
                record,
            }) if record.is_sound() => return Ok(Some(record)),
            _ => parse::<serde::de::IgnoredAny>(&entry.value)?.version,
        };
        Err(match version {
            VERSION => Unreadable::Damaged,
            version => Unreadable::Version(version),
        })
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    record: T,
}

#[derive(Debug)]
pub(super) struct KnownRecord<T> {
    address: Address,
    pub(super) revision: u64,
    pub(super) value: Option<T>,
    /// Whether `revision` is worth a write: it came from the store, and no request has failed since.
    fresh: bool,
    read_at: Instant,
    failures: u32,
}

impl<T: Format> KnownRecord<T> {
    pub(super) fn new(address: Address, now: Instant) -> Self {
        Self {
            address,
            revision: 0,
            value: None,
            fresh: false,
            read_at: now,
            failures: 0,
        }
    }

    pub(super) fn address(&self) -> Address {
        self.address
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.fresh
    }

    pub(super) fn read_at(&self) -> Instant {
        self.read_at
    }

    pub(super) fn read_by(&mut self, time: Instant) {
        self.read_at = self.read_at.min(time);
    }

    pub(super) fn read_after(&mut self, time: Instant) {
        self.read_at = self.read_at.max(time);
    }

    /// A read, if one is due. The next is due at `next`.
    pub(super) fn read(&mut self, now: Instant, next: Instant) -> Option<LeaseRequest> {
        (now >= self.read_at).then(|| {
            self.read_at = next;
            self.request(now, None)
        })
    }

    pub(super) fn write(&self, now: Instant, value: &T) -> LeaseRequest {
        let entry = LeaseEntry {
            revision: self.revision,
            value: value.encode(),
        };
        self.request(now, Some(entry))
    }

    fn request(&self, sent: Instant, write: Option<LeaseEntry>) -> LeaseRequest {
        LeaseRequest {
            address: self.address,
            write,
            sent,
        }
    }

    pub(super) fn accept(&mut self, was_written: bool, revision: u64, value: Option<T>) {
        // A read that succeeds between two lost races is no reason to race sooner.
        if was_written {
            self.failures = 0;
        }
        (self.revision, self.value, self.fresh) = (revision, value, true);
    }

    /// A refused write and one that may yet land are treated alike: only a read tells what the record holds.
    pub(super) fn fail(&mut self, now: Instant, longest: Duration, rng: &mut fastrand::Rng) {
        let backoff = Duration::from_millis(1 << self.failures.min(16)).min(longest);
        self.failures = self.failures.saturating_add(1);
        self.fresh = false;
        self.read_at = now + backoff.mul_f64(rng.f64());
    }

    /// Nothing is left to write, so the next conflict is a new one.
    pub(super) fn rest(&mut self) {
        self.failures = 0;
    }
}
