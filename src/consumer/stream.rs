//! Deliveries for code that is no actor.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures_util::{Stream, StreamExt};

use super::{
    Batch, Delivery,
    one_handler::{Handler, OneHandler, SharedConsumer},
};

/// A stream's place as the consumer's handler, given up on drop.
struct StreamHandler<T: 'static> {
    shared: Arc<SharedConsumer<T>>,
    turn: u64,
}

impl<T: 'static> StreamHandler<T> {
    fn new(shared: &Arc<SharedConsumer<T>>) -> Self {
        Self {
            turn: shared.attach(Handler::Stream(None)),
            shared: shared.clone(),
        }
    }

    #[inline]
    fn poll<I>(
        &self,
        cx: &mut Context<'_>,
        next: impl Fn(&Arc<SharedConsumer<T>>, u64) -> Option<I>,
    ) -> Poll<Option<I>> {
        // A reader that never has to wait must still let the controller run.
        let budget = ready!(tokio::task::coop::poll_proceed(cx));
        // The controller has heard of a closed node, but may not have run yet.
        if self.shared.wakeup.is_pending() && self.shared.courier.node_closed.is_cancelled() {
            return Poll::Ready(None);
        }
        let item = next(&self.shared, self.turn);
        let wait = |order: &mut OneHandler<T>| order.wake_stream_on_change(self.turn, cx.waker());
        if item.is_none() && self.shared.touch(wait) == Some(true) {
            // The change may have come just before the waker was set.
            return next(&self.shared, self.turn)
                .map_or(Poll::Pending, |item| Poll::Ready(Some(item)));
        }
        budget.made_progress();
        Poll::Ready(item)
    }
}

impl<T: 'static> Drop for StreamHandler<T> {
    fn drop(&mut self) {
        self.shared.update(|order| order.detach(self.turn));
    }
}

/// A consumer's deliveries. The stream ends when the consumer stops or gets another handler;
/// [`stopped`](super::ConsumerController::stopped) says why it stopped.
#[must_use = "a stream does nothing unless it is read"]
pub struct Deliveries<T: 'static>(StreamHandler<T>);

impl<T: 'static> Deliveries<T> {
    pub(super) fn new(shared: &Arc<SharedConsumer<T>>) -> Self {
        Self(StreamHandler::new(shared))
    }

    /// Waits for the next delivery. Cancel-safe.
    pub async fn next(&mut self) -> Option<Delivery<T>> {
        StreamExt::next(self).await
    }
}

impl<T: 'static> Stream for Deliveries<T> {
    type Item = Delivery<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Delivery<T>>> {
        self.0.poll(cx, SharedConsumer::next_delivery)
    }
}

/// Like [`Deliveries`], in batches.
#[must_use = "a stream does nothing unless it is read"]
pub struct Batches<T: 'static> {
    reader: StreamHandler<T>,
    limit: usize,
    has_yielded: bool,
}

impl<T: 'static> Batches<T> {
    pub(super) fn new(shared: &Arc<SharedConsumer<T>>, limit: usize) -> Self {
        Self {
            reader: StreamHandler::new(shared),
            limit,
            has_yielded: false,
        }
    }

    /// Waits for the next batch, which is never empty. Cancel-safe.
    pub async fn next(&mut self) -> Option<Batch<T>> {
        StreamExt::next(self).await
    }
}

impl<T: 'static> Stream for Batches<T> {
    type Item = Batch<T>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Batch<T>>> {
        self.has_yielded = !self.has_yielded && self.reader.shared.wakeup.is_pending();
        if self.has_yielded {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.reader
            .poll(cx, |shared, turn| shared.next_batch(turn, self.limit))
    }
}

impl<T> fmt::Debug for Deliveries<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deliveries").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Batches<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batches")
            .field("limit", &self.limit)
            .finish_non_exhaustive()
    }
}
