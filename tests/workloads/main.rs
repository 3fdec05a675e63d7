//! Batches, concurrency, failing handlers, large messages and many flows.

#[path = "../point_to_point/fixture.rs"]
mod fixture;
#[path = "../support/mod.rs"]
mod support;

mod batches;
mod concurrency;
mod failures;
mod headers;
mod large_messages;
mod many_flows;
mod size_limits;
mod stored_letters;
