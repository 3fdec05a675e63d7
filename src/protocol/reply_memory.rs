//! Counts the bytes of the replies that a consumer keeps, across its sessions.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use super::wire::RunId;
use crate::weak_map::WeakMap;

/// One consumer's counts.
#[derive(Debug, Default)]
pub(super) struct ReplyMemory {
    /// Of those that wait to be sent or released, by their producer's run. What a crashed run has left in one shard must not
    /// hold the next run up in the others.
    in_sessions: WeakMap<RunId, AtomicUsize>,
    /// Of those whose session has ended. `None` until anyone has asked.
    stranded: Option<Arc<AtomicUsize>>,
}

impl ReplyMemory {
    /// A sequence's shares of the two counts.
    pub(super) fn charges(&mut self, producer: RunId) -> [Charge; 2] {
        let in_sessions = (self.in_sessions).get_or_insert_with(producer, AtomicUsize::default);
        [in_sessions, self.stranded.get_or_insert_default().clone()]
            .map(|total| Charge { total, own: 0 })
    }

    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        self.stranded.is_some()
    }

    pub(super) fn stranded(&self) -> usize {
        self.stranded.as_ref().map_or(0, |it| it.load(Relaxed))
    }
}

/// A share of a count, given back on drop.
#[derive(Debug)]
pub(super) struct Charge {
    total: Arc<AtomicUsize>,
    own: usize,
}

impl Charge {
    #[inline]
    pub(super) fn add(&mut self, bytes: usize) {
        self.own += bytes;
        self.total.fetch_add(bytes, Relaxed);
    }

    #[inline]
    pub(super) fn remove(&mut self, bytes: usize) {
        self.own -= bytes;
        self.total.fetch_sub(bytes, Relaxed);
    }

    /// Takes this share to the count that `other` is of.
    pub(super) fn move_to(&mut self, mut other: Self) {
        other.add(self.own);
        *self = other;
    }

    pub(super) fn own(&self) -> usize {
        self.own
    }

    /// Of all shares.
    #[inline]
    pub(super) fn total(&self) -> usize {
        self.total.load(Relaxed)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.remove(self.own);
    }
}
