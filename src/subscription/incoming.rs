//! A message in an actor's hands, and the signal that the actor has finished with it.

use std::{
    fmt,
    ops::Deref,
    sync::atomic::{AtomicBool, Ordering},
};

use tokio::sync::oneshot;

use super::{ErrorKind, Message};
use crate::BoxError;

/// A [`Message`] for an actor, which gets no other until it has finished this one.
///
/// Finish with [`done`](Self::done), with [`reply`](Self::reply) on a service endpoint, or with [`fail`](Self::fail).
/// Dropping it, as `?` and a panic do, is reported to `on_error`, and the next message follows.
#[must_use = "finish it with `done`, `reply` or `fail`"]
pub struct Incoming<T, R = ()> {
    /// `Some` until `self` is consumed.
    parts: Option<(Message<T>, Responder<R>)>,
    /// A message that nobody has looked at can go to another actor without being handled twice.
    seen: AtomicBool,
    unseen: Option<oneshot::Sender<Message<T>>>,
}

/// The dispatcher's side of an [`Incoming`].
pub(super) struct Awaited<T, R> {
    pub(super) result: oneshot::Receiver<Result<R, ErrorKind>>,
    /// Filled before `result` is, if the message was dropped unread.
    pub(super) unseen: oneshot::Receiver<Message<T>>,
}

impl<T, R> Incoming<T, R> {
    pub(super) fn new(message: Message<T>) -> (Self, Awaited<T, R>) {
        let (responder, result) = oneshot::channel();
        let (hand_back, unseen) = oneshot::channel();
        let incoming = Self {
            parts: Some((message, Responder(Some(responder)))),
            seen: AtomicBool::new(false),
            unseen: Some(hand_back),
        };
        (incoming, Awaited { result, unseen })
    }

    /// Finishes the message with the answer to its caller.
    pub fn reply(self, reply: R) {
        self.into_parts().1.reply(reply);
    }

    /// Finishes the message with an error, which goes to `on_error`, and to the caller of an endpoint.
    pub fn fail(self, error: impl Into<BoxError>) {
        self.into_parts().1.fail(error);
    }

    /// Takes the message, to keep it or its payload, and leaves the duty to finish.
    pub fn into_parts(mut self) -> (Message<T>, Responder<R>) {
        self.parts.take().expect("taken only by consuming self")
    }
}

impl<T> Incoming<T> {
    /// Finishes the message.
    pub fn done(self) {
        self.reply(());
    }
}

impl<T, R> Deref for Incoming<T, R> {
    type Target = Message<T>;

    fn deref(&self) -> &Message<T> {
        self.seen.store(true, Ordering::Relaxed);
        &self.parts.as_ref().expect("taken only by consuming self").0
    }
}

impl<T, R> Drop for Incoming<T, R> {
    fn drop(&mut self) {
        if let (Some((message, _responder)), Some(unseen)) = (self.parts.take(), self.unseen.take())
            && !*self.seen.get_mut()
        {
            let _ = unseen.send(message);
        }
    }
}

impl<T: fmt::Debug, R> fmt::Debug for Incoming<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Incoming").field(&**self).finish()
    }
}

#[cfg(feature = "cluster")]
impl<T: Send + 'static, R: Send + 'static> ractor::Message for Incoming<T, R> {}

/// What is left of an [`Incoming`] once its message has been taken out.
#[must_use = "finish it with `done`, `reply` or `fail`"]
pub struct Responder<R = ()>(Option<oneshot::Sender<Result<R, ErrorKind>>>);

impl<R> Responder<R> {
    /// See [`Incoming::reply`].
    pub fn reply(mut self, reply: R) {
        self.finish(Ok(reply));
    }

    /// See [`Incoming::fail`].
    pub fn fail(mut self, error: impl Into<BoxError>) {
        self.finish(Err(ErrorKind::Handler(error.into())));
    }

    fn finish(&mut self, result: Result<R, ErrorKind>) {
        if let Some(sender) = self.0.take() {
            let _ = sender.send(result);
        }
    }
}

impl Responder {
    /// See [`Incoming::done`].
    pub fn done(self) {
        self.reply(());
    }
}

impl<R> Drop for Responder<R> {
    fn drop(&mut self) {
        self.finish(Err(match std::thread::panicking() {
            true => ErrorKind::Panic("in an actor".to_owned()),
            false => ErrorKind::Abandoned,
        }));
    }
}

impl<R> fmt::Debug for Responder<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responder").finish_non_exhaustive()
    }
}
