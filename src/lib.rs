//! Reliable, ordered, flow-controlled delivery for [`ractor`] actors over NATS.
//!
//! A [`ProducerController`] and a [`ConsumerController`] meet under a name on a [`Node`]. The producer gets a
//! [`RequestNext`] permit only while the consumer has demand. The consumer gets each [`Delivery`] once and in order,
//! whatever the network or the server does, and confirms it. A [`Receipt`] tells the sender.
//!
//! | to | see |
//! |---|---|
//! | send from one actor or task to another | [`ProducerController`], [`ConsumerController`] |
//! | lose nothing when the producer crashes | [`durable`] |
//! | share jobs among workers | [`work_pulling`] |
//! | keep order per key across nodes | [`sharding`] |
//! | talk to peers that do not use ackline | [`subscription`], [`service`], [`source`], `ibus` |
//!
//! # Features
//!
//! | feature | default | gives |
//! |---|---|---|
//! | `cli` | yes | the `ackline` command |
//! | `disk` | yes | `durable::DiskStore` |
//! | `ibus` | yes | streamed replies in the ibus wire format |
//! | `metrics` | yes | each controller's [`Status`] in the `metrics` facade, version 0.25 |
//! | `cluster` | no | what an application that turns on `ractor/cluster` needs |

#![warn(missing_docs, unreachable_pub)]

pub mod codec;
pub mod consumer;
pub mod durable;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(feature = "ibus")]
pub mod ibus;
pub mod monitor;
pub mod producer;
pub mod service;
pub mod sharding;
pub mod source;
pub mod subscription;
pub mod work_pulling;

mod chain;
mod controller;
mod event;
mod headers;
mod id;
mod inbox;
mod jetstream;
mod name;
mod node;
mod protocol;
#[cfg(test)]
mod seeds;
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
pub use status::{Role, Status, Stuck};
pub use transport::{Operation, PermissionDenied};

/// Marks the builders of the plain pattern: each producer sends to one consumer.
#[derive(Debug)]
#[non_exhaustive]
pub struct PointToPoint;

/// An error from the application's own code: a codec, a handler or a store.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[cfg(all(doctest, not(feature = "cluster")))]
#[doc = include_str!("../README.md")]
struct Readme;
