//! Tells an outage of a link from other losses, and finds the largest frame that reaches the consumer.
//!
//! A frame that is too large for some link on the way breaks that link. That looks like a silence that ends in a gap, and
//! the producer's [`Paths`] then lowers its limit. Chunks in the window keep their size, so a session that holds one over
//! the limit is *stuck*, and must be replaced.
//!
//! Call `note_silence` for each `Request` before it counts as an answer, `handle_gap` for each gap, and `is_stuck` before
//! the sender transmits.

use std::time::{Duration, Instant};

use super::{Sender, chunk_limit};
use crate::protocol::{Output, Paths};

/// A silence of this length that ends in a gap was an outage of some link. No server reconnects faster.
const OUTAGE: Duration = Duration::from_millis(300);

#[derive(Debug, Default)]
pub(super) struct Outages {
    /// The consumer has been silent for an [`OUTAGE`] since the last gap.
    was_silent: bool,
    /// The first number that the last outage cost, and whether the one before it cost the same.
    last_loss: (u64, bool),
    /// The frame size that the window was last checked against.
    checked_for: Option<usize>,
}

impl Outages {
    /// Whether a gap that shows now is of an outage.
    pub(super) fn take_silence(&mut self) -> bool {
        std::mem::take(&mut self.was_silent)
    }
}

impl Sender {
    pub(super) fn note_silence(&mut self, now: Instant) {
        self.outages.was_silent |= self.is_silent_for(OUTAGE, now);
    }

    /// The data from this number on has not arrived.
    pub(super) fn handle_gap(&mut self, now: Instant, from: u64, out: &mut Output) {
        if self.outages.take_silence() {
            self.outages.last_loss = (from, self.outages.last_loss.0 == from);
            self.congestion.handle_outage();
            out.paths.handle_outage(now, self.consumer_site);
        }
    }

    /// The largest frame that reaches the consumer, where our own server takes `max_frame`.
    #[inline]
    pub(crate) fn frame_limit(&self, max_frame: usize, out: &Output) -> usize {
        out.paths.limit(max_frame, self.consumer_site)
    }

    /// Whether the window holds a chunk that has become too large to get through. Only a new session can cut it anew.
    pub(crate) fn is_stuck(&mut self, max_frame: usize, out: &Output) -> bool {
        // A new session may run jobs again, so a guess counts only once the same chunk has been lost twice.
        let limit = match self.outages.last_loss {
            (_, true) => self.frame_limit(max_frame, out),
            _ => Paths::end_limit(max_frame, self.consumer_site.map(|it| it.max_payload)),
        };
        let before = self.outages.checked_for.replace(limit);
        before.is_none_or(|before| limit < before)
            && self.window.largest_chunk() > chunk_limit(limit)
    }
}
