//! An async function or an actor, behind one way to call it.

use std::{panic::AssertUnwindSafe, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use ractor::{ActorCell, ActorRef, ActorStatus};

use super::{ErrorKind, Incoming, Message, error::panic_text, incoming::Awaited};
use crate::BoxError;

/// A failing actor empties its mailbox just before its status says why.
const STATUS_LAG: Duration = Duration::from_millis(250);

pub(super) enum Outcome<T, R> {
    Finished(Result<R, ErrorKind>),
    /// The actor stopped before it came to the message.
    Refused(Message<T>),
}

type Call<T, R> = dyn FnMut(Message<T>) -> BoxFuture<'static, Outcome<T, R>> + Send;

pub(crate) struct Handler<T, R>(Box<Call<T, R>>);

impl<T: Send + 'static, R: Send + 'static> Handler<T, R> {
    pub(crate) fn function<F, E>(mut function: impl FnMut(Message<T>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<R, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        let failed = |error: E| ErrorKind::Handler(error.into());
        Self(Box::new(move |message| {
            let handled = function(message);
            Box::pin(handled.map(move |result| Outcome::Finished(result.map_err(failed))))
        }))
    }

    pub(crate) fn actor<M: ractor::Message>(
        actor: ActorRef<M>,
        wrap: impl Fn(Incoming<T, R>) -> M + Send + 'static,
    ) -> Self {
        Self(Box::new(move |message| {
            let (incoming, awaited) = Incoming::new(message);
            let accepted = actor.send_message(wrap(incoming)).is_ok();
            Box::pin(outcome(actor.get_cell(), accepted, awaited))
        }))
    }

    pub(super) async fn call(&mut self, message: Message<T>) -> Outcome<T, R> {
        let handled = AssertUnwindSafe(async { self.0(message).await });
        let panicked = |text| Outcome::Finished(Err(ErrorKind::Panic(text)));
        let outcome = handled.catch_unwind().await;
        outcome.unwrap_or_else(|panic| panicked(panic_text(&*panic)))
    }
}

async fn outcome<T, R>(
    actor: ActorCell,
    accepted: bool,
    mut awaited: Awaited<T, R>,
) -> Outcome<T, R> {
    let result = tokio::select! {
        biased;
        result = &mut awaited.result => result.ok(),
        // The message may outlive the actor: in the state that its supervisor is given, or in a closed mailbox.
        _ = actor.wait(None) => None,
    };
    if let Ok(message) = awaited.unseen.try_recv()
        && (!accepted || is_stopping(&actor).await)
    {
        return Outcome::Refused(message);
    }
    Outcome::Finished(result.unwrap_or(Err(ErrorKind::Abandoned)))
}

async fn is_stopping(actor: &ActorCell) -> bool {
    let _ = actor.wait(Some(STATUS_LAG)).await;
    actor.get_status() >= ActorStatus::Stopping
}
