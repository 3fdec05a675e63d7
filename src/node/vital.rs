//! Tasks that move to the [watchdog](super::watchdog)'s thread for as long as the node has a spare connection.
//!
//! Both runtimes have a task that polls the same future, each in its own turn. Timers and requests stay with the runtime
//! that they were made on, so the future must start them anew whenever its [`Lifeline`] changes.

use std::{future::poll_fn, sync::Arc, task::Poll};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{Node, pulse::OWN_RUNTIME};
use crate::transport::Connection;

/// Tells a vital task which connection to use.
#[derive(Clone, Debug)]
pub(crate) struct Lifeline(watch::Receiver<Option<Connection>>);

impl Lifeline {
    /// Waits for the next move, and gives the spare connection if that is now in use. Safe to cancel.
    pub(crate) async fn changed(&mut self) -> Option<Connection> {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.0.borrow().clone()
    }
}

struct Vital {
    future: Mutex<Option<BoxFuture<'static, ()>>>,
    ended: CancellationToken,
}

/// One runtime's hold on the future. When either lets go, the future ends.
struct Hold(Arc<Vital>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.ended.cancel();
        let _future = self.0.future.lock().take();
    }
}

impl Hold {
    async fn poll_in_turn(self, mut lifeline: Lifeline, is_watchdog: bool) {
        let spare = lifeline.0.clone();
        let mut run = poll_fn(|cx| {
            // Under the lock, so that the future never keeps the waker of a task whose turn is over.
            let mut future = self.0.future.lock();
            if spare.borrow().is_some() != is_watchdog {
                return Poll::Pending;
            }
            let polled = future
                .as_mut()
                .map_or(Poll::Ready(()), |it| it.poll_unpin(cx));
            future.take_if(|_| polled.is_ready());
            polled
        });
        let moves = async {
            loop {
                lifeline.changed().await;
            }
        };
        tokio::select! {
            biased;
            () = moves => {}
            () = &mut run => {}
            () = self.0.ended.cancelled() => {}
        }
    }
}

impl Node {
    /// Spawns a task that goes on while the runtime is blocked. It must run none of the application's code.
    pub(crate) fn spawn_vital<F: Future<Output = ()> + Send + 'static>(
        &self,
        task: impl FnOnce(Lifeline) -> F,
    ) {
        self.watch_runtime();
        let mut lifeline = Lifeline(self.0.spare.subscribe());
        if lifeline.0.borrow().is_some() {
            lifeline.0.mark_changed();
        }
        let vital = Arc::new(Vital {
            future: Mutex::new(Some(task(lifeline.clone()).boxed())),
            ended: CancellationToken::new(),
        });
        if let Some(own) = self.connection().and_then(|_| OWN_RUNTIME.as_ref()) {
            own.spawn(Hold(vital.clone()).poll_in_turn(lifeline.clone(), true));
        }
        tokio::spawn(Hold(vital).poll_in_turn(lifeline, false));
    }
}
