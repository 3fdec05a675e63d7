//! The delivery protocol as state machines that know no runtime, network or clock.
//!
//! Inputs are `handle_*`, outputs are `poll_*`, the caller passes `now`, and `next_wake` says when to call again.
//!
//! A *session* joins one run of a producer to one run of a consumer: a [`Sender`] on one side, a `Receiver` on the
//! other. It numbers what it carries from 1 (`seq_nr`). A message also has a number of its own (`message_nr`) that
//! it keeps from one session to the next. The two agree until a message is chunked or changes hands.

mod ack;
mod agenda;
mod ages;
mod appetite;
mod binding;
mod dispatch;
pub(crate) mod envelope;
mod frame;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod history;
mod intake;
mod message;
mod mismatch;
mod output;
mod oversized;
mod pool;
mod progress;
mod pulse;
mod receiver;
mod route;
mod sender;
mod sequenced;
mod shapes;
#[cfg(test)]
mod simulation;
mod window;
mod wire;

pub(crate) use ack::Outcome;
pub(crate) use agenda::{Agenda, ReadyQueue};
pub(crate) use ages::Ages;
pub(crate) use appetite::Appetite;
pub(crate) use binding::{Binding, Failover};
pub(crate) use dispatch::{Dispatch, RetryPolicy, Supply};
pub(crate) use frame::{Frame, RunId, SessionId};
pub(crate) use history::{History, MAX_STARTS, Newest, Start};
pub(crate) use intake::{ALL_LANES, Intake};
pub(crate) use message::{
    Custody, Encoded, Incoming, Lineage, MAX_MESSAGE_SIZE, Message, Origin, Ticket,
};
pub(crate) use mismatch::Mismatch;
pub(crate) use output::{Destination, Output, Transmit};
pub(crate) use pool::Pool;
pub(crate) use pulse::Timing;
pub(crate) use receiver::{ACK_DELAY, Backlog, Leaving, ReceiveSettings};
pub(crate) use route::{Identity, Refusal, Route};
use sender::Sender;
pub(crate) use shapes::ShapeCache;
pub(crate) use window::{MAX_WINDOW, MAX_WINDOW_BYTES, MIN_WINDOW_BYTES};

/// The earliest of some times that may not be set.
pub(crate) fn earliest(
    times: impl IntoIterator<Item = Option<std::time::Instant>>,
) -> Option<std::time::Instant> {
    times.into_iter().flatten().min()
}
