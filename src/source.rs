//! Feeds an existing JetStream stream to a consumer, in order and with back-pressure.
//!
//! A source is an ordinary [`ConsumerController`](crate::ConsumerController), with the same deliveries, batches,
//! retries, dead letters, events and status.
//!
//! ```no_run
//! use ackline::{
//!     BoxError, Node,
//!     source::{self, StartAt},
//! };
//!
//! # async fn example(node: Node, saved: u64) -> Result<(), BoxError> {
//! let source = source::consumer::<String>(&node, "ORDERS")
//!     .start_at(StartAt::After(saved))
//!     .spawn()
//!     .await?;
//! let mut deliveries = source.deliveries();
//! while let Some(delivery) = deliveries.next().await {
//!     println!("{} at sequence {}", delivery.message(), delivery.seq_nr());
//!     delivery.confirm();
//! }
//! # Ok(()) }
//! ```
//!
//! A delivery's `seq_nr` is its stream sequence, and its header [`SUBJECT_HEADER`] is the subject that it was stored
//! under. The server keeps no position for a source: to resume in another run, save the sequence.

mod attach;
mod builder;
mod error;
mod feed;
mod push;
mod reader;
mod signal;
mod unreadable;

pub use builder::{JetStreamSource, StartAt, consumer, consumer_with_codec};
pub use error::SourceError;

/// The header of a source's delivery that holds the message's subject. The message's own headers follow it.
pub const SUBJECT_HEADER: &str = "Nats-Subject";
