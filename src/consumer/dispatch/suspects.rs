//! Messages that were dropped without using an attempt, and the search for the one that is to blame.
//!
//! A suspect is given out only while the handler holds nothing else. That can stall a healthy handler: one with an
//! hour's job in hand, or one that gathers many messages before it settles any. So a search that finds no culprit in
//! time is called off, and the messages start afresh.
//!
//! The producer has suspects of its own, for consumers that die.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    id::MessageId,
    protocol::{Incoming, MAX_WINDOW},
};

/// How long a search may take. One that soon follows another that was called off gets twice as long as that.
const PATIENCE: Duration = Duration::from_secs(10);
/// "Soon" is within so many times the other's length.
const MEMORY: u32 = 8;

#[derive(Debug, Default)]
pub(super) struct Doubted {
    /// How often each message was dropped. A job may never come back to this worker, so the map forgets some beyond
    /// [`MAX_WINDOW`].
    doubts: BTreeMap<MessageId, Doubts>,
    /// A suspect is in hand, or waits for the handler to hold nothing else.
    pub(super) is_isolating: bool,
    search: Option<Isolation>,
    called_off: Option<Isolation>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Doubts {
    pub(crate) count: u8,
    /// The turn of the handler that dropped it last.
    pub(crate) turn: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Isolation {
    patience: Duration,
    deadline: Instant,
}

impl Doubted {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.doubts.is_empty()
    }

    #[inline]
    pub(super) fn doubts(&self, incoming: &Incoming) -> Doubts {
        if self.is_empty() {
            return Doubts::default();
        }
        self.doubts.get(&incoming.id()).copied().unwrap_or_default()
    }

    pub(super) fn doubt(&mut self, id: MessageId, turn: u64) {
        if self.doubts.len() >= MAX_WINDOW && !self.doubts.contains_key(&id) {
            self.doubts.pop_first();
        }
        let doubts = self.doubts.entry(id).or_default();
        (doubts.count, doubts.turn) = (doubts.count.saturating_add(1), Some(turn));
    }

    #[inline]
    pub(super) fn handle_settled(&mut self, incoming: &Incoming) {
        if !self.is_empty() {
            self.doubts.remove(&incoming.id());
            self.is_isolating &= !self.is_empty();
        }
    }

    /// A message that was alone has used an attempt.
    pub(super) fn handle_culprit(&mut self) {
        (self.is_isolating, self.search) = (false, None);
    }

    /// Returns when to call again. That is `now` if the search was called off, as the handler then has room.
    pub(super) fn handle_time(&mut self, now: Instant) -> Option<Instant> {
        if !self.is_isolating {
            self.search = None;
            return None;
        }
        let recent = (self.called_off).filter(|last| now < last.deadline + last.patience * MEMORY);
        let patience = recent.map_or(PATIENCE, |last| last.patience * 2);
        let deadline = now + patience;
        let search = *self.search.get_or_insert(Isolation { patience, deadline });
        if search.deadline <= now {
            *self = Self {
                called_off: Some(search),
                ..Self::default()
            };
        }
        Some(search.deadline.max(now))
    }
}
