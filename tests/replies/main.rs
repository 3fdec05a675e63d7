//! Requests and their replies, with default settings and a tracing subscriber.
//!
//! `ACKLINE_SCALE=10` multiplies the numbers of requests.

#[path = "../support/mod.rs"]
mod support;

mod app;
mod circles;
mod errors;
mod faults;
mod handlers;
#[cfg(feature = "disk")]
mod restarts;
mod slow_readers;
mod timeouts;

/// `usual`, times `ACKLINE_SCALE`.
fn scaled(usual: u64) -> u64 {
    usual * std::env::var("ACKLINE_SCALE").map_or(1, |scale| scale.parse().unwrap())
}
