//! Plain NATS subscriptions, for peers that do not use this crate.
//!
//! A [`Subscription`] hands messages to an async function or an actor, one at a time. A [`PullSubscription`] keeps them
//! until a task or a plain thread asks.
//!
//! ```no_run
//! use ackline::{BoxError, Node, subscription::Subscription};
//!
//! # async fn example(node: Node) -> Result<(), BoxError> {
//! let readings = Subscription::<f64>::builder(&node, "sensors.*")
//!     .max_pending(1_000)
//!     .on_error(|error| eprintln!("{error}"))
//!     .spawn()
//!     .await?;
//! readings.start_fn(|reading| async move {
//!     println!("{}: {}", reading.subject(), reading.payload());
//!     Ok::<_, BoxError>(())
//! });
//!
//! readings.drain().await;
//! # Ok(()) }
//! ```
//!
//! Delivery is core NATS's: at most once. A subscription that falls too far behind loses messages, and says so.

mod dispatch;
mod error;
mod handled;
mod handler;
mod incoming;
mod intake;
mod link;
mod message;
mod pull;

pub use error::{ErrorKind, SubscribeError, SubscriptionError};
pub use handled::{Subscription, SubscriptionBuilder};
pub use incoming::{Incoming, Responder};
pub use message::Message;
pub use pull::{OverflowPolicy, PullSubscription, PullSubscriptionBuilder, TakeError};

pub(crate) use dispatch::{Answer, Control, Dispatcher};
pub(crate) use error::Reporter;
pub(crate) use handler::Handler;
pub(crate) use intake::{Arrival, Inlet, Intake};
pub(crate) use link::{PendingLimit, SubjectUse, check_group, opening, request_within, round_trip};
