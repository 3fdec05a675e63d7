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
//! readings.drain().await?;
//! # Ok(()) }
//! ```
//!
//! Payloads are [`Json`](crate::codec::Json) unless you name a codec, as a peer in another language is unlikely to speak
//! a flow's default.
//!
//! Delivery is core NATS's: at most once. A subscription that falls too far behind loses messages, and says so.

mod barrier;
mod dispatch;
mod error;
mod handled;
mod handler;
mod incoming;
mod inflow;
mod life;
mod limit;
mod message;
mod pull;
mod setup;
mod subject;

pub use error::{ErrorKind, SubscriptionError};
pub use handled::{Subscription, SubscriptionBuilder};
pub use incoming::{Incoming, Responder};
pub use life::StopError;
pub use message::Message;
pub use pull::{OverflowPolicy, PullSubscription, PullSubscriptionBuilder, TakeError};
pub use setup::SetupError;

#[cfg(feature = "ibus")]
pub(crate) use barrier::leave;
pub(crate) use barrier::{confirm, round_trip};
pub(crate) use dispatch::{Answer, Control, Dispatcher};
pub(crate) use error::Reporter;
pub(crate) use handler::Handler;
pub(crate) use inflow::{Arrival, Inflow, Inlet};
pub(crate) use life::{Ending, Life};
pub(crate) use limit::PendingLimit;
pub(crate) use message::headers_of;
pub(crate) use setup::{check, opening};
pub(crate) use subject::{SubjectUse, check_group, peer_inboxes};
