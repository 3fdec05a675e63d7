//! The application's handle on one endpoint.

use std::{fmt, time::Duration};

use futures_util::future::BoxFuture;
use ractor::ActorRef;

use crate::{
    BoxError,
    subscription::{Control, Handler, Incoming, Message, StopError},
};

/// One subject of a [`Service`](super::Service), whose handler takes a `Q` and replies with an `R`.
///
/// | the request | the reply |
/// |---|---|
/// | does not decode | error 400 |
/// | fails with a [`ServiceError`](super::ServiceError) | that error |
/// | fails with any other error, panics, or is dropped by the actor | error 500, which tells no details |
///
/// An `anyhow::Error` hides the `ServiceError` that it is made from, so return that in a [`BoxError`].
///
/// Each of these counts in `num_errors` and goes to `on_error`. The endpoint lasts as long as its service.
pub struct Endpoint<Q, R>(pub(super) Control<Q, R>);

impl<Q: Send + 'static, R: Send + 'static> Endpoint<Q, R> {
    /// Sends requests to `actor`, in place of any earlier handler. It answers with [`Incoming::reply`].
    ///
    /// If the actor stops, the requests that it has not come to wait for the next call.
    pub fn start<M: ractor::Message>(
        &self,
        actor: ActorRef<M>,
        wrap: impl Fn(Incoming<Q, R>) -> M + Send + 'static,
    ) {
        self.0.start(Handler::actor(actor, wrap));
    }

    /// Sends requests to an async function, in place of any earlier handler.
    pub fn start_fn<F, E>(&self, handler: impl FnMut(Message<Q>) -> F + Send + 'static)
    where
        F: Future<Output = Result<R, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.0.start(Handler::function(handler));
    }
}

impl<Q, R> Clone for Endpoint<Q, R> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Q, R> fmt::Debug for Endpoint<Q, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Endpoint").field(&self.0).finish()
    }
}

/// What a service needs of an endpoint, whatever its types.
pub(super) trait AnyEndpoint: Send + Sync {
    fn drain(&self) -> BoxFuture<'_, Result<(), StopError>>;
    fn stop(&self);
}

impl<Q, R> AnyEndpoint for Endpoint<Q, R> {
    fn drain(&self) -> BoxFuture<'_, Result<(), StopError>> {
        Box::pin(self.0.drain(Duration::MAX))
    }

    fn stop(&self) {
        self.0.unsubscribe();
    }
}
