//! Applications that block, hang, break and are half deployed, with default settings and a tracing subscriber.
//!
//! `ACKLINE_SCALE=10` multiplies the numbers of messages, keys and senders.

#![cfg(feature = "cli")]

#[path = "../point_to_point/fixture.rs"]
mod fixture;
#[path = "../support/mod.rs"]
mod support;

mod app;
mod blocked_threads;
mod broken_consumers;
mod broken_regions;
mod entity_limits;
mod leaving;
mod machine;
mod readiness;
mod rollouts;
mod slow_handoffs;
mod stampede;
mod stuck_keys;
mod top;
mod waiting_senders;

use std::{env, time::Duration};

/// `usual`, times `ACKLINE_SCALE`.
fn scaled(usual: u64) -> u64 {
    let scale = env::var("ACKLINE_SCALE").map_or(Ok(1), |text| text.parse());
    usual * scale.expect("ACKLINE_SCALE is a whole number")
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Awaits `future`, and fails the test if that takes longer than is promised.
#[track_caller]
fn within<F: IntoFuture>(bound: Duration, future: F) -> impl Future<Output = F::Output> {
    let caller = std::panic::Location::caller();
    async move {
        let outcome = tokio::time::timeout(bound, future).await;
        outcome.unwrap_or_else(|_| panic!("not done in {bound:?} at {caller}"))
    }
}
