//! Requests that get a typed reply, in any pattern: from a consumer, a worker or an entity.
//!
//! An [`Asker`] sends through an ordinary producer. The handler gets a [`Call`], from an [`Answerer`] or from a region that is
//! [spawned to reply](crate::consumer::ConsumerBuilder::spawn_replying), and replies where it would have confirmed. The reply is the
//! confirmation, so it survives lost frames, reconnects and handoffs as that does.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), ackline::BoxError> {
//! use std::time::Duration;
//!
//! use ackline::{ConsumerController, Node, ProducerController, ask::{Answerer, Asker}};
//!
//! let node = Node::in_process();
//! let consumer = ConsumerController::<String>::builder(&node, "numbers").spawn().await?;
//! let mut calls = Answerer::new(&consumer).calls();
//! tokio::spawn(async move {
//!     while let Some(call) = calls.next().await {
//!         let number = call.parse::<u32>().map_err(|error| error.to_string());
//!         call.reply(number);
//!     }
//! });
//!
//! let producer = ProducerController::builder(&node, "numbers").spawn().await?;
//! let asker = Asker::<String, Result<u32, String>>::new(&producer).timeout(Duration::from_secs(5));
//! assert_eq!(asker.ask("42".into()).await?, Ok(42));
//! assert!(asker.ask("many".into()).await?.is_err());
//! # Ok(()) }
//! ```
//!
//! `design/replies.md` says what holds, and within which limits.

pub use crate::{
    consumer::{
        answerer::{Answerer, CallBatches, Calls},
        call::{Call, ReplyPort},
    },
    producer::{
        ask_error::{AskError, AskErrorKind, EntityName},
        asker::Asker,
        recovered::Recovered,
        reply::Reply,
    },
};
