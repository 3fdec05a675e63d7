//! Slows down a sender that offers a message for a full key again and again.
//!
//! The first refusal of a key costs nothing, as the sender may have messages for other keys. If it then offers that key
//! again, with nothing accepted in between, its next permit waits until the key has room or a short pause is over.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use super::permit::PermitSeeker;

/// A pause starts at the first and doubles up to the second.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));
/// A caller that has not been refused for this long starts afresh.
const MEMORY: Duration = Duration::from_secs(1);
/// A caller that is refused more keys than this in a row counts as repeating itself.
const MAX_KEYS: usize = 1024;

/// One caller's refusals since it last had a message accepted.
#[derive(Debug)]
struct Streak {
    /// By checksum. Two keys that collide only bring a pause forward.
    keys: HashSet<u32>,
    last_key: Vec<u8>,
    refused_at: Instant,
    pause: Duration,
    is_paused: bool,
}

/// Holds an entry for each caller that was refused within the last [`MEMORY`].
#[derive(Debug, Default)]
pub(super) struct Backoff(HashMap<PermitSeeker, Streak>);

impl Backoff {
    #[inline]
    pub(super) fn is_paused(&self, caller: PermitSeeker) -> bool {
        !self.0.is_empty() && self.0.get(&caller).is_some_and(|streak| streak.is_paused)
    }

    #[inline]
    pub(super) fn reset(&mut self, caller: PermitSeeker) {
        if !self.0.is_empty() {
            self.0.remove(&caller);
        }
    }

    pub(super) fn handle_refusal(&mut self, now: Instant, caller: PermitSeeker, key: &[u8]) {
        let streak = self.0.entry(caller).or_insert_with(|| Streak {
            keys: HashSet::new(),
            last_key: Vec::new(),
            refused_at: now,
            pause: Duration::ZERO,
            is_paused: false,
        });
        (streak.last_key, streak.refused_at) = (key.to_vec(), now);
        streak.is_paused =
            streak.keys.len() >= MAX_KEYS || !streak.keys.insert(crc32fast::hash(key));
        if streak.is_paused {
            streak.pause = (streak.pause * 2).clamp(PAUSES.0, PAUSES.1);
        }
    }

    /// Ends the pauses that are over, and returns when the next one is.
    pub(super) fn handle_time(
        &mut self,
        now: Instant,
        is_full: impl Fn(&[u8]) -> bool,
    ) -> Option<Instant> {
        self.0.retain(|_, streak| {
            streak.is_paused &= now < streak.refused_at + streak.pause && is_full(&streak.last_key);
            now < streak.refused_at + MEMORY
        });
        let paused = self.0.values().filter(|streak| streak.is_paused);
        paused.map(|streak| streak.refused_at + streak.pause).min()
    }
}
