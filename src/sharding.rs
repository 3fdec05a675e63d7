//! Sharded delivery.
