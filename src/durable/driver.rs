//! Runs an [`Outbox`] against a store of any type, by polling.

use std::{
    fmt, mem, panic,
    task::{Context, Poll},
    time::Instant,
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::task::AbortHandle;

use super::{
    DurableError, Store,
    operation::{
        Completion, Operation,
        audit::{Audit, Auditor},
    },
    outbox::{Outbox, OutboxLimits},
    recovery::{self, Claimant, Recovered},
    retry::Retry,
};

/// A [`Store`] whose type is forgotten.
pub(crate) struct AnyStore(Box<dyn Erased>);

/// An operation under way. It gives the store back.
type Work = BoxFuture<'static, (AnyStore, Result<Completion, DurableError>)>;

trait Erased: Send {
    fn recover<'a>(
        &'a mut self,
        claimant: &'a Claimant,
    ) -> BoxFuture<'a, Result<Recovered, DurableError>>;
    fn perform(self: Box<Self>, audit: Option<Audit>, operation: Operation) -> Work;
    fn close(self: Box<Self>) -> BoxFuture<'static, ()>;
}

impl<S: Store> Erased for S {
    fn recover<'a>(
        &'a mut self,
        claimant: &'a Claimant,
    ) -> BoxFuture<'a, Result<Recovered, DurableError>> {
        recovery::recover(self, claimant).boxed()
    }

    fn perform(mut self: Box<Self>, audit: Option<Audit>, operation: Operation) -> Work {
        Box::pin(async move {
            let work = async {
                if let Some(audit) = audit {
                    audit.perform(&mut *self).await?;
                }
                operation.perform(&mut *self).await
            };
            let outcome = work.await;
            (AnyStore(self), outcome)
        })
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        // Called inside the future, as the caller holds the producer's lock.
        Box::pin(async move { Store::close(*self).await })
    }
}

impl AnyStore {
    pub(crate) fn new(store: impl Store) -> Self {
        Self(Box::new(store))
    }

    /// Takes the store over, with the same patience as for any other operation.
    pub(crate) async fn open(
        mut self,
        claimant: &Claimant,
        limits: OutboxLimits,
    ) -> Result<StoreDriver, DurableError> {
        let now = || tokio::time::Instant::now().into_std();
        let mut retry = Retry::new(now(), limits.store_timeout);
        let tries = async {
            loop {
                match self.0.recover(claimant).await {
                    Ok(recovered) => return Ok(recovered),
                    Err(error) => {
                        let repeat_at = retry.handle_failure(now(), error)?;
                        tokio::time::sleep_until(repeat_at.into()).await;
                    }
                }
            }
        };
        match tokio::time::timeout(limits.store_timeout, tries).await {
            Ok(Ok(recovered)) => {
                let outbox = Outbox::new(recovered, limits, now());
                let auditor = Auditor::new(claimant.run, now());
                Ok(StoreDriver::new(self, outbox, auditor, on_a_task))
            }
            Ok(Err(error)) => {
                self.0.close().await;
                Err(error)
            }
            Err(_) => Err(retry.expired()),
        }
    }
}

/// Keeps the store's code, which may be the application's, from running under the producer's lock.
fn on_a_task(work: Work) -> Work {
    let task = tokio::spawn(work);
    let abort = AbortOnDrop(task.abort_handle());
    Box::pin(async move {
        let _abort = abort;
        match task.await {
            Ok(performed) => performed,
            Err(error) if error.is_panic() => panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down.
            Err(_) => std::future::pending().await,
        }
    })
}

struct AbortOnDrop(AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl fmt::Debug for AnyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Store")
    }
}

pub(crate) struct StoreDriver {
    pub(crate) outbox: Outbox,
    auditor: Auditor,
    state: DriverState,
    start: fn(Work) -> Work,
}

enum DriverState {
    Idle(AnyStore),
    Busy(Work),
    Closed,
}

impl StoreDriver {
    pub(crate) fn new(
        store: AnyStore,
        outbox: Outbox,
        auditor: Auditor,
        start: fn(Work) -> Work,
    ) -> Self {
        Self {
            outbox,
            auditor,
            state: DriverState::Idle(store),
            start,
        }
    }

    /// Keeps the store at work. `Ready` means that an operation has ended, so the outbox may have changed; an error
    /// is final. On `Pending`, call again when woken, after changing the outbox, and at its next wake.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Poll<Result<(), DurableError>> {
        loop {
            if let DriverState::Busy(work) = &mut self.state
                && let Poll::Ready((store, outcome)) = work.poll_unpin(cx)
            {
                self.state = DriverState::Idle(store);
                if outcome.is_ok() {
                    self.auditor.handle_success(now);
                }
                return Poll::Ready(self.outbox.handle_completion(now, outcome));
            }
            let Some(operation) = self.outbox.poll_operation(now)? else {
                return Poll::Pending;
            };
            if let DriverState::Idle(store) = mem::replace(&mut self.state, DriverState::Closed) {
                let audit = self.auditor.before(now, &operation);
                self.state = DriverState::Busy((self.start)(store.0.perform(audit, operation)));
            }
        }
    }

    /// Lets go of the store, once the operation under way has ended.
    pub(crate) fn close(&mut self) -> BoxFuture<'static, ()> {
        match mem::replace(&mut self.state, DriverState::Closed) {
            DriverState::Idle(store) => store.0.close(),
            DriverState::Busy(work) => Box::pin(async move { work.await.0.0.close().await }),
            DriverState::Closed => Box::pin(async {}),
        }
    }
}

impl fmt::Debug for StoreDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreDriver")
            .field("unconfirmed", &self.outbox.unconfirmed())
            .finish_non_exhaustive()
    }
}
