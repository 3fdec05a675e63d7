//! A runtime that stands for another process, so that a test can block it and look on.

use std::{thread, time::Duration};

use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
};

use crate::support::soon;

/// Its runtime ends when it is dropped.
pub struct Machine {
    handle: Handle,
    _running: oneshot::Sender<()>,
}

impl Machine {
    /// With one thread, it is a current-thread runtime.
    pub fn start(threads: usize) -> Self {
        let runtime = match threads {
            1 => Builder::new_current_thread().enable_all().build(),
            _ => Builder::new_multi_thread()
                .worker_threads(threads)
                .enable_all()
                .build(),
        };
        let (runtime, (_running, dropped)) = (runtime.unwrap(), oneshot::channel());
        let handle = runtime.handle().clone();
        thread::spawn(move || runtime.block_on(dropped));
        Self { handle, _running }
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        soon(self.handle.spawn(work)).await.unwrap()
    }
}

/// Blocks the calling thread, and every other of its runtime.
pub fn block_all_threads(time: Duration) {
    let runtime = Handle::current();
    // A task that is spawned from inside might wait for this very thread.
    thread::spawn(move || {
        for _ in 1..runtime.metrics().num_workers() {
            runtime.spawn(async move { thread::sleep(time) });
        }
    });
    thread::sleep(time);
}
