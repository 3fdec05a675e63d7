//! Sharded delivery.

mod keeper;
mod key;
mod ownership;
mod scheduler;
mod store;
