//! Permits to send.

use std::{fmt, sync::Arc};

use tokio::task;

use super::{
    Receipt, SendError, SendErrorKind, Stopped, encoder::Encoder, shared::SharedProducer,
    state::ProducerState,
};
use crate::{
    Headers,
    protocol::{Encoded, wire::envelope::Ask},
};

/// Who a permit was given to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PermitHolder {
    /// The actor of this `start`. It may sit on its permit for long, so that one reserves no demand.
    Actor(u64),
    Task {
        reserved: usize,
        /// `None` outside a spawned task.
        id: Option<task::Id>,
    },
}

/// Who asks for permits, one after the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum PermitSeeker {
    Actor,
    Task(Option<task::Id>),
}

impl PermitHolder {
    pub(super) fn caller(self) -> PermitSeeker {
        match self {
            Self::Actor(_) => PermitSeeker::Actor,
            Self::Task { id, .. } => PermitSeeker::Task(id),
        }
    }
}

pub(super) struct Permit<T> {
    /// `None` once spent, when it goes to the receipt.
    shared: Option<Arc<SharedProducer<T>>>,
    capacity: usize,
    holder: PermitHolder,
}

impl<T: 'static> Permit<T> {
    pub(super) fn new(
        shared: Arc<SharedProducer<T>>,
        capacity: usize,
        holder: PermitHolder,
    ) -> Self {
        Self {
            shared: Some(shared),
            capacity,
            holder,
        }
    }

    #[inline]
    fn encoder(&self) -> &Encoder<T> {
        &self.shared.as_ref().expect("spending consumes it").encoder
    }

    pub(super) async fn reserve(
        shared: &Arc<SharedProducer<T>>,
        limit: usize,
    ) -> Result<Self, Stopped> {
        if limit > 1 && shared.wakeup.is_pending() {
            task::yield_now().await;
        }
        task::coop::consume_budget().await;
        let id = task::try_id();
        let reserve = |state: &mut ProducerState<T>| state.reserve(limit, PermitSeeker::Task(id));
        let reserved = shared.wait_to_send(reserve).await?;
        Ok(Self::new(
            shared.clone(),
            reserved,
            PermitHolder::Task { reserved, id },
        ))
    }

    #[inline]
    fn spend(
        mut self,
        bodies: Result<&mut [Encoded], &SendErrorKind>,
    ) -> Result<Receipt<T>, SendErrorKind> {
        let shared = self.shared.take().expect("spending consumes it");
        shared.spend(self.holder, bodies)
    }
}

impl<T> Drop for Permit<T> {
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            shared.update(|state| state.handle_dropped_permit(self.holder));
        }
    }
}

/// A permit for one message. It stays good whatever happens to the consumer. Dropped unused, it is offered again.
#[must_use = "use the permit to send, or keep it until there is a message"]
pub struct RequestNext<T>(pub(super) Permit<T>);

impl<T: 'static> RequestNext<T> {
    /// Sends the message without waiting. On failure the message comes back, and another permit follows.
    pub fn send(self, message: T) -> Result<Receipt<T>, SendError<T>> {
        self.send_with_headers(message, &Headers::new())
    }

    /// Like [`send`](Self::send), with headers.
    #[inline]
    pub fn send_with_headers(
        self,
        message: T,
        headers: &Headers,
    ) -> Result<Receipt<T>, SendError<T>> {
        self.send_asking(message, headers, None)
    }

    pub(super) fn is_from(&self, producer: &Arc<SharedProducer<T>>) -> bool {
        self.0
            .shared
            .as_ref()
            .is_some_and(|own| Arc::ptr_eq(own, producer))
    }

    #[inline]
    pub(super) fn send_asking(
        self,
        message: T,
        headers: &Headers,
        ask: Option<Ask>,
    ) -> Result<Receipt<T>, SendError<T>> {
        let mut body = self.0.encoder().encode(&message, headers, ask);
        let sent = self.0.spend(
            body.as_mut()
                .map(std::slice::from_mut)
                .map_err(|failure| &*failure),
        );
        sent.map_err(|failure| SendError::new(message, failure))
    }
}

/// A permit for up to [`capacity`](Self::capacity) messages, and otherwise like a [`RequestNext`].
#[must_use = "use the permit to send, or keep it until there are messages"]
pub struct RequestBatch<T>(pub(super) Permit<T>);

impl<T: 'static> RequestBatch<T> {
    /// How many messages it is good for: at least one.
    pub fn capacity(&self) -> usize {
        self.0.capacity
    }

    /// Sends all of the messages or none, without waiting. The consumer need not get them as one batch.
    ///
    /// The receipt of an empty batch is ready at once, and has the id that the next message will get.
    pub fn send(self, messages: Vec<T>) -> Result<Receipt<T>, SendError<Vec<T>>> {
        self.send_with_headers(messages, &Headers::new())
    }

    /// Like [`send`](Self::send), with the same headers on each message.
    pub fn send_with_headers(
        self,
        messages: Vec<T>,
        headers: &Headers,
    ) -> Result<Receipt<T>, SendError<Vec<T>>> {
        let (len, capacity) = (messages.len(), self.capacity());
        let mut bodies = if len > capacity {
            Err(SendErrorKind::OverCapacity { len, capacity })
        } else {
            self.0.encoder().encode_all(&messages, headers)
        };
        let sent = self
            .0
            .spend(bodies.as_deref_mut().map_err(|failure| &*failure));
        sent.map_err(|failure| SendError::new(messages, failure))
    }
}

impl<T> fmt::Debug for RequestNext<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestNext").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for RequestBatch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBatch")
            .field("capacity", &self.0.capacity)
            .finish_non_exhaustive()
    }
}

#[cfg(feature = "cluster")]
impl<T: 'static> ractor::Message for RequestNext<T> {}
#[cfg(feature = "cluster")]
impl<T: 'static> ractor::Message for RequestBatch<T> {}
