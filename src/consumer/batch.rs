//! Many messages in the hands of the application.

use std::{fmt, mem, ops::Deref, sync::Arc};

use super::{Confirmer, Delivery, Failures, Settle, Verdict};
use crate::{Headers, MessageId, codec::Codec, protocol::Incoming};

/// The duty to settle some messages. Dropped, it retries them.
struct Claims {
    incoming: Vec<Incoming>,
    settler: Arc<dyn Settle>,
}

impl Drop for Claims {
    fn drop(&mut self) {
        for incoming in self.incoming.drain(..) {
            self.settler.clone().settle(incoming, Verdict::Retry(None));
        }
    }
}

/// Messages that were ready together, and the duty to settle them. It dereferences to a slice of the messages.
///
/// Iterate over it to get each message as a [`Delivery`], with its headers and a verdict of its own. Dropped, it
/// retries all that it holds; a message that has failed then comes in a batch of one, so that a poisonous message does
/// not use up the attempts of its neighbours.
#[must_use = "confirm the batch, or its messages come again"]
pub struct Batch<T> {
    messages: Vec<T>,
    headers: Vec<Headers>,
    claims: Claims,
}

impl<T> Batch<T> {
    /// Decodes taken messages, up to the first that the handler must not get. Hold no lock.
    pub(super) fn open(
        incoming: Vec<Incoming>,
        codec: &dyn Codec<T>,
        failures: &Failures,
        settler: Arc<dyn Settle>,
    ) -> Option<Self>
    where
        T: 'static,
    {
        let mut batch = Self {
            messages: Vec::with_capacity(incoming.len()),
            headers: Vec::with_capacity(incoming.len()),
            claims: Claims { incoming, settler },
        };
        let opened = batch.claims.incoming.iter().try_for_each(|incoming| {
            let (message, headers) = failures.open(codec, incoming)?;
            batch.messages.push(message);
            batch.headers.push(headers);
            Ok(())
        });
        if let Err(verdict) = opened {
            let Claims { incoming, settler } = &mut batch.claims;
            let mut rest = incoming.split_off(batch.messages.len());
            // The bad one is judged only once all before it are done with.
            let bad = incoming.is_empty().then(|| rest.remove(0));
            rest.into_iter()
                .for_each(|unseen| settler.clone().settle(unseen, Verdict::Unseen));
            if let Some(bad) = bad {
                settler.clone().settle(bad, verdict);
            }
        }
        (!batch.is_empty()).then_some(batch)
    }

    /// All of the messages have been processed.
    pub fn confirm(mut self) {
        self.claims
            .settler
            .clone()
            .confirm_all(mem::take(&mut self.claims.incoming));
    }

    /// The first `count` messages have been processed. Returns the rest, which may be none.
    pub fn confirm_first(mut self, count: usize) -> Self {
        let count = count.min(self.len());
        self.messages.drain(..count);
        self.headers.drain(..count);
        self.claims
            .settler
            .clone()
            .confirm_all(self.claims.incoming.drain(..count).collect());
        self
    }

    /// The attempt failed for all of the messages. They come again after the consumer's retry backoff.
    pub fn retry(self) {}

    /// The messages' ids, in their order.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = MessageId> + ExactSizeIterator {
        self.claims.incoming.iter().map(Incoming::id)
    }
}

impl<T> Deref for Batch<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.messages
    }
}

impl<T> IntoIterator for Batch<T> {
    type Item = Delivery<T>;
    type IntoIter = IntoDeliveries<T>;

    fn into_iter(mut self) -> Self::IntoIter {
        let incoming = mem::take(&mut self.claims.incoming);
        let parts = self.messages.into_iter().zip(self.headers).zip(incoming);
        let deliveries = parts.map(|((message, headers), incoming)| Delivery {
            message,
            headers,
            confirmer: Confirmer::new(incoming, self.claims.settler.clone()),
        });
        IntoDeliveries(deliveries.collect::<Vec<_>>().into_iter())
    }
}

/// The messages of a [`Batch`], one by one. Dropped, it retries the rest.
#[derive(Debug)]
pub struct IntoDeliveries<T>(std::vec::IntoIter<Delivery<T>>);

impl<T> Iterator for IntoDeliveries<T> {
    type Item = Delivery<T>;

    fn next(&mut self) -> Option<Delivery<T>> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<T> ExactSizeIterator for IntoDeliveries<T> {}

impl<T: fmt::Debug> fmt::Debug for Batch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Batch").field(&self.messages).finish()
    }
}

#[cfg(feature = "cluster")]
impl<T: Send + 'static> ractor::Message for Batch<T> {}
