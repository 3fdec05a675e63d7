//! Reliable, ordered, flow-controlled delivery for [`ractor`] actors over NATS.

#![warn(missing_docs, unreachable_pub)]

pub mod codec;
pub mod durable;
#[cfg(feature = "ibus")]
pub mod ibus;
pub mod service;
pub mod sharding;
pub mod source;
pub mod subscription;

mod name;
mod node;
mod transport;

pub use {async_nats, bytes, ractor};

pub use name::InvalidName;
pub use node::{ConnectError, Node, NodeBuilder};

/// An error from the application's own code: a codec, a handler or a store.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
