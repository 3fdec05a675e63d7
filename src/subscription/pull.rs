//! A subscription that its reader asks for messages.

mod buffer;
mod builder;
mod pump;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::Stream;
use serde::{Serialize, de::DeserializeOwned};

pub use buffer::OverflowPolicy;
pub use builder::PullSubscriptionBuilder;

use super::{ErrorKind, Message, SubscriptionError};
use crate::{
    Node, PermissionDenied,
    codec::{Codec, Json},
};
use buffer::{Buffer, SharedBuffer};

/// A NATS subscription with a bounded buffer, read from a task or from a plain thread.
///
/// Every method takes `&self`, so one thread can end the subscription while another waits on it. Dropping it
/// unsubscribes, and so does closing its node, unless it is being [drained](Self::drain).
///
/// ```no_run
/// use ackline::{BoxError, Node, codec::Raw, subscription::PullSubscription};
///
/// # async fn example(node: Node) -> Result<(), BoxError> {
/// let bids = PullSubscription::<String>::builder_with_codec(&node, "bids", Raw);
/// let bids = bids.unsubscribe_after(3).spawn().await?;
/// while let Some(bid) = bids.next_message().await {
///     println!("{}", bid?.payload());
/// }
/// # Ok(()) }
/// ```
pub struct PullSubscription<T> {
    shared: Arc<SharedBuffer>,
    codec: Box<dyn Codec<T>>,
}

impl<T: 'static> PullSubscription<T> {
    /// Starts to set up a subscription to `subject`, which may have wildcards. Payloads are [`Json`].
    pub fn builder(node: &Node, subject: &str) -> PullSubscriptionBuilder<T>
    where
        T: Serialize + DeserializeOwned,
    {
        Self::builder_with_codec(node, subject, Json)
    }

    /// Like [`builder`](Self::builder), for payloads in another format.
    pub fn builder_with_codec(
        node: &Node,
        subject: &str,
        codec: impl Codec<T>,
    ) -> PullSubscriptionBuilder<T> {
        PullSubscriptionBuilder::new(node, subject, Box::new(codec))
    }

    /// Waits for the oldest message. Cancel-safe.
    ///
    /// `None` is the end, and every later call gives it too. An error is a payload that did not decode, after which
    /// there may be more, or the server's [refusal](ErrorKind::Denied) of the subscription, after which comes the end.
    pub async fn next_message(&self) -> Option<Result<Message<T>, SubscriptionError>> {
        Some(match self.shared.take().await {
            Ok(raw) => Message::decode(raw, &*self.codec),
            Err(cause) => {
                let denied = cause?;
                Err(SubscriptionError::new(
                    denied.subject().into(),
                    ErrorKind::Denied(denied),
                ))
            }
        })
    }

    /// Blocks this thread until there is a message, for at most `timeout`. Zero takes only what is already there.
    ///
    /// The node's runtime must be running on another thread. Async code uses [`next_message`](Self::next_message).
    pub fn take_message(&self, timeout: Duration) -> Result<Message<T>, TakeError> {
        let deadline = Instant::now().checked_add(timeout);
        let raw = self.shared.take_blocking(deadline)?;
        Message::decode(raw, &*self.codec).map_err(TakeError::Undecodable)
    }

    /// [`next_message`](Self::next_message) as a stream.
    pub fn into_stream(self) -> impl Stream<Item = Result<Message<T>, SubscriptionError>> + Unpin {
        let next = |this: Self| async { Some((this.next_message().await?, this)) };
        futures_util::StreamExt::fuse(Box::pin(futures_util::stream::unfold(self, next)))
    }

    /// Ends the subscription once `max` messages have arrived since it began. Returns at once.
    ///
    /// The reader gets what is buffered, then the end. If more than `max` have already arrived, the buffer is cut so
    /// that the reader gets no more than `max` in all. A later call can lower the maximum but not raise it.
    pub fn unsubscribe_after(&self, max: u64) {
        self.shared.update(|buffer| buffer.arm(max));
    }

    /// Takes no new messages. The reader gets those that the server has sent, then the end. Returns at once.
    pub fn drain(&self) {
        self.shared.update(|buffer| buffer.draining = true);
    }

    /// Discards the buffer and ends the subscription. Returns at once. Further calls do nothing.
    pub fn unsubscribe(&self) {
        self.shared.update(Buffer::discard);
    }

    /// How many messages are buffered.
    pub fn pending(&self) -> usize {
        self.shared.read(Buffer::len)
    }

    /// How many buffered messages made way for newer ones under [`OverflowPolicy::EvictOldest`].
    pub fn evicted(&self) -> u64 {
        self.shared.read(|buffer| buffer.evicted)
    }

    /// How many new messages were dropped for want of room, or cut by a lowered maximum.
    pub fn dropped(&self) -> u64 {
        self.shared.read(|buffer| buffer.dropped)
    }
}

impl<T> Drop for PullSubscription<T> {
    fn drop(&mut self) {
        self.shared.update(Buffer::discard);
    }
}

impl<T> fmt::Debug for PullSubscription<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PullSubscription")
            .field("pending", &self.shared.read(Buffer::len))
            .finish_non_exhaustive()
    }
}

/// Why [`PullSubscription::take_message`] has no message to give.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TakeError {
    /// None came in time. One still may.
    #[error("no message came in time")]
    TimedOut,
    /// The subscription has ended and its buffer is empty. Every later call says the same.
    #[error("the subscription has ended")]
    Ended,
    /// The server refused or dropped the subscription. The next call gives [`Ended`](Self::Ended).
    #[error(transparent)]
    Denied(PermissionDenied),
    /// The oldest message did not decode. The next call gives the one after it.
    #[error(transparent)]
    Undecodable(SubscriptionError),
}
