//! What a consumer takes, and how it says so.

use std::time::Duration;

use crate::protocol::{
    MAX_MESSAGE_SIZE, MIN_WINDOW_BYTES, Timing,
    wire::{Demand, Open, Request},
};

const DEFAULT_MESSAGE_SIZE: usize = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ReceiveSettings {
    pub(crate) window: usize,
    pub(crate) window_bytes: usize,
    pub(crate) max_message_size: usize,
    pub(crate) takes_dead_letters: bool,
    pub(crate) reads_shapes: bool,
    pub(crate) resend_lost: bool,
    pub(crate) liveness_timeout: Duration,
    /// Whether each producer sends in the order of its message numbers.
    pub(crate) ordered: bool,
    pub(crate) max_sessions: usize,
    /// Whether it takes bundles, which only a consumer that reads all that arrives can do.
    pub(crate) bundles: bool,
    /// Whether the session's producer has asked for the site.
    pub(crate) tells_site: bool,
    /// Whether the session's producer keeps a failed job until its delay is over.
    pub(crate) returns_delays: bool,
}

impl Default for ReceiveSettings {
    fn default() -> Self {
        Self {
            window: 16_384,
            window_bytes: 4 << 20,
            max_message_size: DEFAULT_MESSAGE_SIZE,
            takes_dead_letters: false,
            reads_shapes: false,
            resend_lost: true,
            liveness_timeout: Timing::default().liveness_timeout,
            ordered: true,
            max_sessions: 65_536,
            bundles: false,
            tells_site: false,
            returns_delays: false,
        }
    }
}

impl ReceiveSettings {
    pub(super) fn for_session(mut self, open: &Open) -> Self {
        self.bundles &= open.bundles;
        self.tells_site = open.asks_site;
        self.returns_delays = open.keeps_delays && !self.ordered;
        self
    }

    /// A stored message that is too large cannot be handed back to its sender, so it becomes a dead letter. For that
    /// it must be in memory, which the limit is there to protect, so this has a limit too.
    pub(super) fn max_dead_letter_size(&self, open: &Open) -> usize {
        if !(self.takes_dead_letters && open.is_durable) {
            return 0;
        }
        (self.max_message_size * 2).clamp(DEFAULT_MESSAGE_SIZE, MAX_MESSAGE_SIZE)
    }

    /// The answer to an `Open`. It commits the consumer to nothing, so every such answer has the number 1.
    pub(super) fn answer(&self, age: Duration) -> Request {
        Request {
            request_nr: 1,
            demand: self.demand(self.first_wanted() as u64, MIN_WINDOW_BYTES),
            age,
            ..Request::default()
        }
    }

    /// A worker asks for nothing until its prefetch says so.
    pub(super) fn first_wanted(&self) -> usize {
        if self.ordered { self.window } else { 0 }
    }

    pub(super) fn demand(&self, request_up_to_seq_nr: u64, window_bytes: usize) -> Demand {
        Demand {
            request_up_to_seq_nr,
            // What a worker holds is bounded by its concurrency, and must not keep it from filling its places.
            window_bytes: if self.ordered {
                window_bytes.min(self.window_bytes)
            } else {
                window_bytes
            },
            max_message_size: self.max_message_size,
            max_dead_letter_size: 0,
            resend_lost: self.resend_lost,
            reads_shapes: self.reads_shapes,
            bundles: self.bundles,
            reads_out_of_turn: self.bundles,
        }
    }
}
