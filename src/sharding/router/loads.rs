//! How much each key has unconfirmed.

use std::{
    collections::hash_map::Entry,
    hash::{BuildHasher, RandomState},
};

use crate::sharding::maps::{NumberMap, shrink};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
}

impl Load {
    pub(super) fn of(body: &[u8]) -> Self {
        Self {
            messages: 1,
            bytes: body.len(),
        }
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            messages: self.messages + other.messages,
            bytes: self.bytes + other.bytes,
        }
    }

    pub(super) fn minus(self, other: Self) -> Self {
        Self {
            messages: self.messages.saturating_sub(other.messages),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }

    /// Whether it is at most that part of `limit`.
    pub(super) fn is_within(self, limit: Self, divisor: usize) -> bool {
        self.messages <= limit.messages / divisor && self.bytes <= limit.bytes / divisor
    }

    pub(super) fn reaches(self, limit: Self) -> bool {
        self.messages >= limit.messages || self.bytes >= limit.bytes
    }
}

/// Holds only keys that have a load, and knows them by a salted hash. Two that collided would merely share a limit.
#[derive(Debug, Default)]
pub(super) struct Loads {
    salt: RandomState,
    keys: NumberMap<u64, Load>,
    total: Load,
}

impl Loads {
    pub(super) fn total(&self) -> Load {
        self.total
    }

    #[inline]
    pub(super) fn of(&self, key: &[u8]) -> Load {
        if self.keys.is_empty() {
            return Load::default();
        }
        self.of_hash(self.hash(key))
    }

    #[inline]
    pub(super) fn hash(&self, key: &[u8]) -> u64 {
        self.salt.hash_one(key)
    }

    #[inline]
    pub(super) fn of_hash(&self, hash: u64) -> Load {
        self.keys.get(&hash).copied().unwrap_or_default()
    }

    #[inline]
    pub(super) fn add(&mut self, key: &[u8], load: Load) {
        self.add_to_hash(self.hash(key), load);
    }

    #[inline]
    pub(super) fn add_to_hash(&mut self, hash: u64, load: Load) {
        let entry = self.keys.entry(hash).or_default();
        (*entry, self.total) = (entry.plus(load), self.total.plus(load));
    }

    #[inline]
    pub(super) fn remove(&mut self, key: &[u8], load: Load) {
        let Entry::Occupied(mut entry) = self.keys.entry(self.salt.hash_one(key)) else {
            return;
        };
        let (before, mut after) = (*entry.get(), entry.get().minus(load));
        if after.messages == 0 {
            after = Load::default();
            entry.remove();
            shrink(&mut self.keys);
        } else {
            entry.insert(after);
        }
        self.total = self.total.minus(before).plus(after);
    }
}
