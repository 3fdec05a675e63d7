//! Many messages in the hands of the application.

use std::{fmt, iter::Zip, mem, ops::Deref, sync::Arc, vec};

use super::{Confirmer, Delivery, Failures, Settle, Verdict, delivery::ReadMark};
use crate::{Headers, MessageId, codec::Codec, protocol::Incoming};

/// The duty to settle some messages. Dropped, it retries them.
struct Claims {
    incoming: vec::IntoIter<Incoming>,
    settler: Arc<dyn Settle>,
    read: ReadMark,
    /// The handler was given more than one.
    is_several: bool,
    /// The handler takes them one by one, and has not come to these.
    is_rest: bool,
}

impl Claims {
    /// Settles the messages at these ascending positions, and keeps the others.
    fn settle_some(&mut self, verdicts: Vec<(usize, Verdict)>) {
        let (mut verdicts, mut kept) = (verdicts.into_iter().peekable(), Vec::new());
        for (index, incoming) in mem::take(&mut self.incoming).enumerate() {
            match verdicts.next_if(|&(at, _)| at == index) {
                Some((_, verdict)) => self.settler.clone().settle(incoming, verdict),
                None => kept.push(incoming),
            }
        }
        (self.is_several, self.incoming) = (kept.len() > 1, kept.into_iter());
    }

    fn settle(&mut self, verdict: impl Fn(&ReadMark) -> Verdict) {
        for incoming in &mut self.incoming {
            self.settler.clone().settle(incoming, verdict(&self.read));
        }
    }
}

impl Drop for Claims {
    fn drop(&mut self) {
        match (self.is_rest, self.is_several) {
            (true, _) => self.settle(|_| Verdict::Unseen),
            (false, is_several) => self.settle(|read| read.on_drop(is_several)),
        }
    }
}

/// Messages that were ready together, and the duty to settle them. It dereferences to a slice of the messages.
///
/// Iterate over it to get each message as a [`Delivery`], with its headers and a verdict of its own. Dropped, it
/// retries all that it holds. Each of those then comes in a batch of one, and a batch of several never uses up a last
/// attempt, so a poisonous message takes no neighbour with it.
#[must_use = "confirm the batch, or its messages come again"]
pub struct Batch<T> {
    messages: Vec<T>,
    headers: Vec<Headers>,
    claims: Claims,
}

impl<T> Batch<T> {
    /// Decodes taken messages, without those that the handler must not get. Hold no lock.
    pub(super) fn open(
        incoming: Vec<Incoming>,
        codec: &dyn Codec<T>,
        failures: &Failures,
        settler: Arc<dyn Settle>,
    ) -> Option<Self>
    where
        T: 'static,
    {
        let mut messages = Vec::with_capacity(incoming.len());
        let mut headers = Vec::with_capacity(incoming.len());
        // Made first, so that a codec's panic cannot lose the messages.
        let mut claims = Claims {
            is_several: incoming.len() > 1,
            incoming: incoming.into_iter(),
            settler,
            read: ReadMark::new(true),
            is_rest: false,
        };
        let mut refused = Vec::new();
        for (index, incoming) in claims.incoming.as_slice().iter().enumerate() {
            match failures.open(codec, incoming) {
                Ok((message, its_headers)) => {
                    messages.push(message);
                    headers.push(its_headers);
                }
                Err(verdict) if failures.is_worker() => refused.push((index, verdict)),
                // Where order is kept, a bad one is judged only once all before it are done with.
                Err(verdict) => {
                    refused.extend((index..claims.incoming.len()).map(|at| (at, Verdict::Unseen)));
                    if index == 0 {
                        refused[0].1 = verdict;
                    }
                    break;
                }
            }
        }
        if !refused.is_empty() {
            claims.settle_some(refused);
        }
        claims.read = ReadMark::new(false);
        (!messages.is_empty()).then_some(Self {
            messages,
            headers,
            claims,
        })
    }

    /// All of the messages have been processed.
    pub fn confirm(mut self) {
        let all = mem::take(&mut self.claims.incoming);
        self.claims.settler.clone().confirm_all(all.as_slice());
    }

    /// The first `count` messages have been processed. Returns the rest, which may be none.
    pub fn confirm_first(mut self, count: usize) -> Self {
        let count = count.min(self.len());
        self.messages.drain(..count);
        self.headers.drain(..count);
        let first = Vec::from_iter(self.claims.incoming.by_ref().take(count));
        self.claims.settler.clone().confirm_all(&first);
        self
    }

    /// The attempt failed for all of the messages. They come again after the consumer's retry backoff.
    pub fn retry(mut self) {
        self.claims.settle(|_| Verdict::Retry(None));
    }

    /// The messages' ids, in their order.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = MessageId> + ExactSizeIterator {
        self.claims.read.set();
        self.claims.incoming.as_slice().iter().map(Incoming::id)
    }
}

impl<T> Deref for Batch<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        self.claims.read.set();
        &self.messages
    }
}

impl<T> IntoIterator for Batch<T> {
    type Item = Delivery<T>;
    type IntoIter = IntoDeliveries<T>;

    fn into_iter(self) -> Self::IntoIter {
        IntoDeliveries {
            messages: self.messages.into_iter().zip(self.headers),
            claims: self.claims,
        }
    }
}

/// The messages of a [`Batch`], one by one. Dropped part way, it hands the rest back, which costs them no attempt.
pub struct IntoDeliveries<T> {
    messages: Zip<vec::IntoIter<T>, vec::IntoIter<Headers>>,
    claims: Claims,
}

impl<T> Iterator for IntoDeliveries<T> {
    type Item = Delivery<T>;

    fn next(&mut self) -> Option<Delivery<T>> {
        let (message, headers) = self.messages.next()?;
        let (incoming, settler) = (self.claims.incoming.next()?, self.claims.settler.clone());
        self.claims.is_rest = true;
        Some(Delivery {
            message,
            headers,
            confirmer: Confirmer::new(incoming, settler, self.claims.is_several),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.messages.size_hint()
    }
}

impl<T> ExactSizeIterator for IntoDeliveries<T> {}

impl<T: fmt::Debug> fmt::Debug for IntoDeliveries<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("IntoDeliveries")
            .field(&self.messages)
            .finish()
    }
}

impl<T: fmt::Debug> fmt::Debug for Batch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Batch").field(&&**self).finish()
    }
}

#[cfg(feature = "cluster")]
impl<T: Send + 'static> ractor::Message for Batch<T> {}
