//! Reliable, ordered, flow-controlled delivery for [`ractor`] actors over NATS.

#![warn(missing_docs, unreachable_pub)]

pub mod codec;
pub mod consumer;
pub mod durable;
#[cfg(feature = "ibus")]
pub mod ibus;
pub mod producer;
pub mod service;
pub mod sharding;
pub mod source;
pub mod subscription;
pub mod work_pulling;

mod controller;
mod event;
mod headers;
mod id;
mod name;
mod node;
mod protocol;
mod status;
mod transport;

pub use {async_nats, bytes, ractor};

pub use consumer::{Batch, ConsumerController, Delivery};
pub use controller::SpawnError;
pub use event::Event;
pub use headers::Headers;
pub use id::{InvalidMessageId, MessageId};
pub use name::InvalidName;
pub use node::{ConnectError, Node, NodeBuilder};
pub use producer::{ProducerController, Receipt, RequestBatch, RequestNext};
pub use status::Status;

/// Marks the builders of the plain pattern: each producer sends to one consumer.
#[derive(Debug)]
#[non_exhaustive]
pub struct PointToPoint;

/// An error from the application's own code: a codec, a handler or a store.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
