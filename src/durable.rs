//! Stores for durable producers.
//!
//! A producer with a [`Store`] writes each message to it before sending it, and after a restart sends what is still
//! unconfirmed first.
//!
//! | store | for a producer that | "stored" means |
//! |---|---|---|
//! | `DiskStore` | comes back on the same machine | synced to its disk |
//! | [`JetStreamStore`] | may come back on another | acknowledged by the stream's replicas |
//!
//! For any other database, implement [`Store`] and run [`conformance::check`] on it.

pub mod conformance;

mod backlog;
mod checkpoint;
#[cfg(feature = "disk")]
mod disk;
mod driver;
mod entry;
mod error;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod jetstream;
mod operation;
mod outbox;
mod ranges;
mod record;
mod recovery;
mod retry;
#[cfg(test)]
mod simulation;
mod store;
mod writer;

#[cfg(feature = "disk")]
pub use disk::DiskStore;
pub use error::DurableError;
pub use jetstream::{JetStreamStore, JetStreamStoreBuilder};
pub use store::{Store, StoreError};
pub(crate) use {
    checkpoint::Owner,
    driver::{AnyStore, Driver},
    outbox::{Limits, Outbox},
    recovery::Claim,
};
