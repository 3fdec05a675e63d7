//! The calls that wait for a producer to have room.

use std::{collections::BTreeMap, time::Instant};

use parking_lot::Mutex;

use crate::{Status, controller::now};

/// It has an entry for each such call, under a number that grows.
#[derive(Debug, Default)]
pub(super) struct WaitingSenders(Mutex<BTreeMap<u64, Instant>>);

/// Counts one call until it is dropped.
pub(super) struct Waiting<'a>(&'a WaitingSenders, u64);

impl WaitingSenders {
    pub(super) fn enter(&self) -> Waiting<'_> {
        let mut calls = self.0.lock();
        let number = calls.last_key_value().map_or(0, |(last, _)| last + 1);
        calls.insert(number, now());
        Waiting(self, number)
    }

    pub(super) fn fill_status(&self, now: Instant, status: &mut Status) {
        let calls = self.0.lock();
        status.waiting_senders = calls.len() as u64;
        status.oldest_waiting =
            (calls.values().next()).map(|since| now.saturating_duration_since(*since));
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
