//! What a store has left in its stream, to hold against what the server says of it. It makes no request.

use std::{
    ops::Range,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;

use super::safety::Extent;
use crate::durable::ranges::Ranges;

/// A write that took longer says too little about the server's clock.
const MAX_SPAN: Duration = Duration::from_secs(1);

/// A record that was sent to the server.
pub(super) struct Write {
    pub(super) position: u64,
    pub(super) record: Bytes,
    pub(super) sent: Instant,
}

/// A moment of the server's clock, and the span of ours in which it lies.
struct Stamp {
    time: SystemTime,
    between: Range<Instant>,
}

/// The records that a store has written with no other writer in between.
pub(super) struct Trail {
    first: u64,
    last: Write,
    /// By when `last` was stored.
    landed: Instant,
    removed: Ranges,
    /// Of the last record that was read back.
    stamp: Option<Stamp>,
}

impl Trail {
    pub(super) fn new(write: Write) -> Self {
        Self {
            first: write.position,
            last: write,
            landed: Instant::now(),
            removed: Ranges::default(),
            stamp: None,
        }
    }

    pub(super) fn last(&self) -> &Write {
        &self.last
    }

    pub(super) fn handle_stored(&mut self, write: Write) {
        if write.position.checked_sub(1) == Some(self.last.position) {
            (self.last, self.landed) = (write, Instant::now());
        } else {
            *self = Self::new(write);
        }
    }

    pub(super) fn release(&mut self, ranges: &[Range<u64>]) {
        self.removed.extend(ranges.iter().cloned());
    }

    /// Takes the time at which the server says that it stored [`last`](Self::last).
    pub(super) fn set_clock(&mut self, time: Option<SystemTime>) {
        let between = self.last.sent..self.landed;
        let is_exact = between.end - between.start <= MAX_SPAN;
        self.stamp = (time.filter(|_| is_exact)).map(|time| Stamp { time, between });
    }

    /// Whether a record with this time was stored while [`last`](Self::last) was on its way.
    ///
    /// That spares reading it back. Clocks drift and jump, so a `false` proves nothing.
    pub(super) fn is_timely(&self, time: Option<SystemTime>) -> bool {
        let (Some(stamp), Some(time)) = (&self.stamp, time) else {
            return false;
        };
        let least = self.last.sent.saturating_duration_since(stamp.between.end);
        let most = self.landed.saturating_duration_since(stamp.between.start);
        let passed = time.duration_since(stamp.time);
        self.landed - self.last.sent <= MAX_SPAN
            && passed.is_ok_and(|passed| (least..=most).contains(&passed))
    }

    /// The first of these records that the stream lacks and that was not released. `extent` must list its deletions.
    pub(super) fn first_lost(&self, extent: &Extent) -> Option<u64> {
        let mut gone = Ranges::default();
        gone.insert(0..extent.first_seq);
        gone.extend(extent.deleted.iter().map(|&at| at..at.saturating_add(1)));
        if extent.messages == 0 {
            gone.insert(0..u64::MAX);
        }
        let own = self.first..self.last.position.saturating_add(1);
        let mut lost = gone
            .iter()
            .flat_map(|gone| (self.removed).gaps(gone.start.max(own.start)..gone.end.min(own.end)));
        lost.next().map(|lost| lost.start)
    }
}
