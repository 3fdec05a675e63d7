//! The consumer's end.
//!
//! An [`Intake`] holds all of a consumer's sessions, with a [`Receiver`] for each. The consumer takes messages from it and
//! settles them through [`Supply`].

mod intake;
mod progress;
mod receiver;
mod supply;

pub(crate) use intake::{ALL_LANES, Intake};
use progress::Progress;
pub(crate) use receiver::{ACK_DELAY, Backlog, Leaving, ReceiveSettings, Receiver};
pub(crate) use supply::Supply;
