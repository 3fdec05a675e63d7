//! The production state machines under random faults, on a virtual clock.

mod durable;
mod sessions;
mod sharding;
