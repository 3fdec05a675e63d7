//! What all controllers share: the actor that drives one, its link to its peers, and its reports.

mod access;
mod actor;
mod buffers;
mod callback;
mod link;
#[cfg(feature = "metrics")]
mod metrics;
mod reporter;
mod setup;

pub(crate) use access::Access;
pub(crate) use actor::{Abort, Driver, MAX_UNTOLD_EVENTS, NextStep, Step, Wakeup, deadline, now};
pub(crate) use buffers::Buffers;
pub(crate) use callback::{Serial, isolated};
pub(crate) use link::{Link, Pattern, receive};
pub(crate) use reporter::Reporter;
pub use setup::SpawnError;
pub(crate) use setup::{Setup, check, check_duration, common_settings};
