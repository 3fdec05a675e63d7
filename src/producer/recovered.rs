//! What becomes of the requests that an earlier run has stored.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use futures_util::{Stream, StreamExt};

use super::{
    ask_error::{AskError, AskErrorKind, open},
    shared::SharedProducer,
    unread::{Unread, UnreadReply},
};
use crate::{
    MessageId,
    codec::Codec,
    protocol::{
        Message,
        wire::{EncodedReply, Outcome, ReplyKind, envelope::ask_of},
    },
};

/// A request's number, and its reply. An outcome means that it has none, and then the reply only counts for its memory.
type Settled = (u64, Option<Outcome>, UnreadReply);

/// The producer's side of [`Recovered`].
#[derive(Debug)]
pub(super) struct RecoveredQueue {
    /// The first number of this run, and how many lower ones are unconfirmed.
    end: u64,
    left: u64,
    settled: VecDeque<Settled>,
    waker: Option<Waker>,
    is_claimed: bool,
}

impl RecoveredQueue {
    pub(super) fn new(end: u64, left: u64) -> Self {
        Self {
            end,
            left,
            settled: VecDeque::new(),
            waker: None,
            is_claimed: false,
        }
    }

    #[inline]
    pub(super) fn covers(&self, message: &Message) -> bool {
        message.message_nr < self.end
    }

    pub(super) fn handle_settled(
        &mut self,
        message: &Message,
        outcome: Outcome,
        reply: Option<EncodedReply>,
        unread: &Arc<Unread>,
    ) {
        self.left = self.left.saturating_sub(1);
        if reply.is_some() || ask_of(&message.body).is_some() {
            let outcome = reply.is_none().then_some(outcome);
            let reply = reply.unwrap_or_else(|| EncodedReply::new(ReplyKind::Failed, ""));
            (self.settled).push_back((message.message_nr, outcome, unread.count(reply, false)));
        }
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    /// No more will be settled.
    pub(super) fn end(&mut self) {
        (self.end, self.left) = (0, 0);
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    fn poll(&mut self, cx: &Context<'_>) -> Poll<Option<Settled>> {
        if self.settled.is_empty() && self.left > 0 {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(self.settled.pop_front())
    }
}

/// The replies to an earlier run's requests, each with its request's id, as they come.
///
/// The stream ends when all that the store held at the start is settled, or the producer has stopped. A request whose reply that
/// run had just read may come once more.
#[must_use = "dropping the stream discards the replies"]
pub struct Recovered<T, R> {
    /// `None` if another stream has them.
    shared: Option<Arc<SharedProducer<T>>>,
    codec: Arc<dyn Codec<R>>,
}

impl<T: 'static, R: 'static> Recovered<T, R> {
    pub(super) fn new(shared: Arc<SharedProducer<T>>, codec: Arc<dyn Codec<R>>) -> Self {
        let was_claimed = std::mem::replace(&mut shared.state.lock().recovered.is_claimed, true);
        Self {
            shared: (!was_claimed).then_some(shared),
            codec,
        }
    }

    /// Waits for the next. Cancel-safe.
    pub async fn next(&mut self) -> Option<(MessageId, Result<R, AskError>)> {
        StreamExt::next(self).await
    }
}

impl<T: 'static, R: 'static> Stream for Recovered<T, R> {
    type Item = (MessageId, Result<R, AskError>);

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some(shared) = &self.shared else {
            return Poll::Ready(None);
        };
        let settled = ready!(shared.state.lock().recovered.poll(cx));
        Poll::Ready(settled.map(|(message_nr, outcome, unread)| {
            let result = match outcome {
                None => open(&unread.reply, &*self.codec),
                Some(Outcome::Processed) => Err(AskError::new(AskErrorKind::NoReply)),
                Some(Outcome::DeadLettered) => Err(AskError::new(AskErrorKind::DeadLettered)),
                Some(_) => Err(AskError::new(AskErrorKind::Lost)),
            };
            (MessageId::new(shared.epoch, message_nr), result)
        }))
    }
}

impl<T, R> Drop for Recovered<T, R> {
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            let queue = &mut shared.state.lock().recovered;
            queue.end();
            queue.settled = VecDeque::new();
        }
    }
}

impl<T, R> fmt::Debug for Recovered<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recovered").finish_non_exhaustive()
    }
}
