//! The delivery protocol as state machines that know no runtime, network or clock.
//!
//! Inputs are `handle_*`, outputs are `poll_*`, the caller passes `now`, and `next_wake` says when to call again.
//!
//! A *session* joins one run of a producer to one run of a consumer. It numbers what it carries from 1 (`seq_nr`). A
//! message also has a number of its own (`message_nr`) that it keeps from one session to the next. The two agree until a
//! message is chunked or changes hands. The public API shows only the second, and calls it `seq_nr`.
//!
//! [`send`] is the producer's end, [`recv`] is the consumer's, and [`wire`] is the frames between them. Neither end
//! imports the other. The remaining modules hold what both use.

mod agenda;
mod ages;
mod clock;
mod history;
mod incoming;
mod limits;
pub(crate) mod message;
mod mismatch;
mod output;
mod paths;
pub(crate) mod recv;
mod reply_memory;
mod ring;
pub(crate) mod send;
mod shared_heartbeats;
mod stored;
pub(crate) mod wire;

pub(crate) use agenda::{Agenda, ReadyQueue};
pub(crate) use ages::Ages;
pub(crate) use clock::{Clock, PeerClock};
pub(crate) use history::{History, MAX_STARTS, Newest, Start};
pub(crate) use incoming::{Custody, Incoming, Origin, SequenceId, Ticket};
pub(crate) use limits::{
    IDLE, LONGEST_DELAY, MAX_WINDOW, MAX_WINDOW_BYTES, MIN_PROBE, MIN_WINDOW_BYTES, Timing,
};
pub(crate) use message::{Encoded, MAX_MESSAGE_SIZE, Message};
pub(crate) use mismatch::Mismatch;
pub(crate) use output::{Checkpoints, Destination, Output, Transmit};
use paths::Paths;
use reply_memory::{Charge, ReplyMemory};
use ring::Ring;
use shared_heartbeats::{LatestBeat, MAX_SILENCE};
pub(crate) use shared_heartbeats::{SharedHeartbeats, Ticks};
pub(crate) use stored::{Cursor, Peeked, Stored};

/// The earliest of some times that may not be set.
pub(crate) fn earliest(
    times: impl IntoIterator<Item = Option<std::time::Instant>>,
) -> Option<std::time::Instant> {
    times.into_iter().flatten().min()
}
