//! Gives a consumer's or a worker's messages to a handler that replies.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{Stream, StreamExt};
use ractor::ActorRef;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Batch, Batches, ConsumerController, Deliveries, Delivery,
    call::{Call, ReplyEncoder},
};
use crate::codec::{Bincode, Codec};

/// Hands the messages of a consumer or a worker out as [`Call`]s, which take replies of type `R`.
///
/// Each method replaces the consumer's handler, as the consumer's own do. The consumer itself is still the one to watch and to
/// shut down. A region has [`spawn_replying`](super::ConsumerBuilder::spawn_replying) instead.
pub struct Answerer<T, R> {
    consumer: ConsumerController<T>,
    encoder: Arc<ReplyEncoder<R>>,
}

impl<T: Send + 'static, R: 'static> Answerer<T, R> {
    /// Writes replies in [`Bincode`].
    pub fn new(consumer: &ConsumerController<T>) -> Self
    where
        R: Serialize + DeserializeOwned,
    {
        Self::with_codec(consumer, Bincode)
    }

    /// Like [`new`](Self::new), with another codec for the replies.
    pub fn with_codec(consumer: &ConsumerController<T>, codec: impl Codec<R>) -> Self {
        Self {
            encoder: ReplyEncoder::new(codec, consumer.shared.failures.max_message_size()),
            consumer: consumer.clone(),
        }
    }

    /// Like [`ConsumerController::start`].
    pub fn start<M: ractor::Message>(
        &self,
        actor: ActorRef<M>,
        wrap: impl Fn(Call<T, R>) -> M + Send + Sync + 'static,
    ) {
        let encoder = self.encoder.clone();
        (self.consumer).start(actor, move |delivery| wrap(encoder.call(delivery)));
    }

    /// Like [`ConsumerController::start_batches`]. Each call of a batch takes a reply of its own.
    pub fn start_batches<M: ractor::Message>(
        &self,
        actor: ActorRef<M>,
        limit: usize,
        wrap: impl Fn(Vec<Call<T, R>>) -> M + Send + Sync + 'static,
    ) {
        let encoder = self.encoder.clone();
        (self.consumer).start_batches(actor, limit, move |batch| wrap(calls(&encoder, batch)));
    }

    /// Like [`ConsumerController::deliveries`].
    pub fn calls(&self) -> Calls<T, R> {
        Calls(self.consumer.deliveries(), self.encoder.clone())
    }

    /// Like [`ConsumerController::batches`].
    pub fn batches(&self, limit: usize) -> CallBatches<T, R> {
        CallBatches(self.consumer.batches(limit), self.encoder.clone())
    }
}

fn calls<T, R: 'static>(encoder: &Arc<ReplyEncoder<R>>, batch: Batch<T>) -> Vec<Call<T, R>> {
    let call = |mut delivery: Delivery<T>| {
        delivery.confirmer.is_one_of_many = true;
        encoder.call(delivery)
    };
    batch.into_iter().map(call).collect()
}

/// A consumer's calls. It ends as [`Deliveries`] does.
#[must_use = "a stream does nothing unless it is read"]
pub struct Calls<T: 'static, R>(Deliveries<T>, Arc<ReplyEncoder<R>>);

impl<T: 'static, R: 'static> Calls<T, R> {
    /// Waits for the next call. Cancel-safe.
    pub async fn next(&mut self) -> Option<Call<T, R>> {
        StreamExt::next(self).await
    }
}

impl<T: 'static, R: 'static> Stream for Calls<T, R> {
    type Item = Call<T, R>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        (self.0.poll_next_unpin(cx)).map(|next| next.map(|delivery| self.1.call(delivery)))
    }
}

/// Like [`Calls`], in batches.
#[must_use = "a stream does nothing unless it is read"]
pub struct CallBatches<T: 'static, R>(Batches<T>, Arc<ReplyEncoder<R>>);

impl<T: 'static, R: 'static> CallBatches<T, R> {
    /// Waits for the next batch, which is never empty. Cancel-safe.
    pub async fn next(&mut self) -> Option<Vec<Call<T, R>>> {
        StreamExt::next(self).await
    }
}

impl<T: 'static, R: 'static> Stream for CallBatches<T, R> {
    type Item = Vec<Call<T, R>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        (self.0.poll_next_unpin(cx)).map(|next| next.map(|batch| calls(&self.1, batch)))
    }
}

impl<T, R> fmt::Debug for Answerer<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Answerer").field(&self.consumer).finish()
    }
}

impl<T, R> fmt::Debug for Calls<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Calls").finish_non_exhaustive()
    }
}

impl<T, R> fmt::Debug for CallBatches<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CallBatches").field(&self.0).finish()
    }
}
