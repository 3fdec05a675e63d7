//! One message in the hands of the application.

use std::{fmt, ops::Deref, sync::Arc, time::Duration};

use super::{DeadLetterReason, Failures};
use crate::{Headers, MessageId, codec::Codec, protocol::Incoming};

pub(crate) enum Verdict {
    Confirm,
    /// After this delay, or under the backoff.
    Retry(Option<Duration>),
    /// A retry under the backoff, with its cause.
    Fail(String),
    GiveUp(DeadLetterReason),
    /// The dead-letter handler has taken it.
    DeadLettered,
    /// It never reached the handler.
    Unseen,
}

/// The controller that a delivery reports back to. It is called on the handler's thread.
pub(crate) trait Settle: Send + Sync + 'static {
    fn settle(self: Arc<Self>, incoming: Incoming, verdict: Verdict);

    fn confirm_all(self: Arc<Self>, batch: Vec<Incoming>) {
        for incoming in batch {
            self.clone().settle(incoming, Verdict::Confirm);
        }
    }
}

/// The duty to settle one message, without the message. Dropped, it [retries](Self::retry).
#[must_use = "confirm the message, or it is delivered again"]
pub struct Confirmer(Option<(Incoming, Arc<dyn Settle>)>);

impl Confirmer {
    pub(super) fn new(incoming: Incoming, settler: Arc<dyn Settle>) -> Self {
        Self(Some((incoming, settler)))
    }

    /// See [`Delivery::confirm`].
    pub fn confirm(mut self) {
        self.settle(Verdict::Confirm);
    }

    /// See [`Delivery::retry`].
    pub fn retry(self) {}

    /// See [`Delivery::retry_after`].
    pub fn retry_after(mut self, delay: Duration) {
        self.settle(Verdict::Retry(Some(delay)));
    }

    /// See [`Delivery::fail`].
    pub fn fail(mut self, error: impl fmt::Display) {
        self.settle(Verdict::Fail(error.to_string()));
    }

    /// See [`Delivery::id`].
    pub fn id(&self) -> MessageId {
        self.incoming().id()
    }

    /// See [`Delivery::reject`].
    pub fn reject(mut self, reason: impl fmt::Display) {
        self.settle(Verdict::GiveUp(DeadLetterReason::Rejected(
            reason.to_string(),
        )));
    }

    #[inline]
    fn settle(&mut self, verdict: Verdict) {
        if let Some((incoming, settler)) = self.0.take() {
            settler.settle(incoming, verdict);
        }
    }

    #[inline]
    fn incoming(&self) -> &Incoming {
        &self.0.as_ref().expect("settling consumes the confirmer").0
    }
}

impl Drop for Confirmer {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            self.settle(Verdict::Retry(None));
        }
    }
}

impl fmt::Debug for Confirmer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Confirmer").field(&self.id()).finish()
    }
}

/// A message, and the duty to settle it. It dereferences to the message.
///
/// There is no time limit. Dropped, as it is by a panic or an early return, it [retries](Self::retry).
///
/// Its own methods come before the message's. If the message has an `id` too, that one is `delivery.message().id()`.
#[must_use = "confirm the delivery, or it comes again"]
#[derive(Debug)]
pub struct Delivery<T> {
    pub(super) message: T,
    pub(super) headers: Headers,
    pub(super) confirmer: Confirmer,
}

impl<T> Delivery<T> {
    /// Decodes a taken message. If the handler must not get it, `settler` is told why. Hold no lock.
    #[inline]
    pub(crate) fn open(
        incoming: Incoming,
        codec: &dyn Codec<T>,
        failures: &Failures,
        settler: Arc<dyn Settle>,
    ) -> Option<Self>
    where
        T: 'static,
    {
        // Made first, so that a codec's panic cannot lose the message.
        let mut confirmer = Confirmer::new(incoming, settler);
        match failures.open(codec, confirmer.incoming()) {
            Ok((message, headers)) => Some(Self {
                message,
                headers,
                confirmer,
            }),
            Err(verdict) => {
                confirmer.settle(verdict);
                None
            }
        }
    }

    /// The message has been processed, and its producer may forget it.
    pub fn confirm(self) {
        self.confirmer.confirm();
    }

    /// The attempt failed. The message comes again after the consumer's retry backoff.
    pub fn retry(self) {}

    /// The attempt failed. The message comes again after `delay`.
    pub fn retry_after(self, delay: Duration) {
        self.confirmer.retry_after(delay);
    }

    /// Like [`retry`](Self::retry), and tells why: in an [`Event`](crate::Event) and the log, or after the last
    /// attempt, in the dead letter.
    pub fn fail(self, error: impl fmt::Display) {
        self.confirmer.fail(error);
    }

    /// No attempt can succeed. The message goes to the dead-letter handler; without one, the consumer stops.
    pub fn reject(self, reason: impl fmt::Display) {
        self.confirmer.reject(reason);
    }

    /// Takes the message out, and leaves the duty to settle it.
    pub fn into_parts(self) -> (T, Confirmer) {
        (self.message, self.confirmer)
    }

    /// The message.
    pub fn message(&self) -> &T {
        &self.message
    }

    /// The headers that it was sent with.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// The message's id, which is the same on every delivery of it.
    pub fn id(&self) -> MessageId {
        self.confirmer.id()
    }

    /// The message's place in its producer's sequence, from 1.
    pub fn seq_nr(&self) -> u64 {
        self.id().seq_nr()
    }

    /// Who sent it.
    pub fn producer_id(&self) -> &str {
        self.confirmer.incoming().origin.producer_id.as_str()
    }

    /// Which attempt this is, from 1. A replacement consumer counts afresh; workers count together.
    pub fn attempt(&self) -> u32 {
        self.confirmer.incoming().message.attempts.saturating_add(1)
    }

    /// Whether the message was sent before to a consumer that did not confirm it, and may have processed it.
    pub fn is_redelivered(&self) -> bool {
        self.confirmer.incoming().message.redelivered
    }

    /// In sharding, a number that grows with each change of the shard's owner. A database that refuses writes with a
    /// lower one than it has seen is safe from an owner that was paused.
    pub fn fencing_token(&self) -> Option<u64> {
        self.confirmer.incoming().origin.fencing_token
    }
}

impl<T> Deref for Delivery<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.message
    }
}

#[cfg(feature = "cluster")]
impl<T: Send + 'static> ractor::Message for Delivery<T> {}
