//! The production state machines under random faults, on a virtual clock.

mod durable;
mod queue;
mod replies;
mod sessions;
mod sharding;
