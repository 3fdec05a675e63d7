//! Lets a lane with [suspects](crate::protocol::send::suspects) hold its sender's waiting messages back.
//!
//! The *allowance* is how many of them, from the front, may move into the window. It is never more than wait, and falls
//! by one as each leaves. Without one, only the demand counts. Set it before each `poll_transmit`.

use std::time::Instant;

use super::Sender;
use crate::protocol::Message;

impl Sender {
    pub(in crate::protocol) fn allowance(&self) -> Option<usize> {
        self.allowance
    }

    #[inline]
    pub(in crate::protocol) fn set_allowance(&mut self, allowance: Option<usize>) {
        self.allowance = allowance;
    }

    /// The number of the message that has so many waiting before it.
    pub(in crate::protocol) fn waiting_nr(&self, index: usize) -> Option<u64> {
        Some(self.waiting.get(index)?.message_nr)
    }

    #[inline]
    pub(super) fn pop_waiting(&mut self) -> Option<Message> {
        if let Some(allowance) = &mut self.allowance {
            *allowance = allowance.saturating_sub(1);
        }
        self.waiting.pop_front()
    }

    /// Whether the consumer has owed an answer for no longer than is usual.
    pub(in crate::protocol) fn is_answering(&self, now: Instant) -> bool {
        let usual = (self.round_trip() * 2).max(self.identity.timing.heartbeat_interval);
        self.is_alive() && !self.is_silent_for(usual, now)
    }

    /// How many of the messages that `abandon` would return have been sent in this session, if only in part.
    pub(in crate::protocol) fn sent_count(&mut self) -> usize {
        self.window.split_trains();
        self.window.sent_count()
    }
}
