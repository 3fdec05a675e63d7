//! A thread of our own, from which to see whether an application's runtime still runs its tasks.
//!
//! The process has one such thread, and on it one task for each runtime that has a node. That task reads the runtime's
//! metrics, and disturbs it with a probe only while one of its threads is at work.

use std::{collections::HashMap, sync::LazyLock, time::Duration};

use parking_lot::Mutex;
use tokio::{
    runtime::{Builder, Handle, Id, RuntimeMetrics},
    sync::watch,
    task::JoinHandle,
    time::{sleep, timeout},
};

const INTERVAL: Duration = Duration::from_millis(100);
/// A runtime is blocked once a probe has waited for this long, while a thread is stuck in a task.
pub(super) const TOLERANCE: Duration = Duration::from_millis(200);

/// One that only has too many tasks gets this long.
const OVERLOAD_TOLERANCE: Duration = Duration::from_millis(1200);

/// `None` if the system gives us no thread.
pub(super) static OWN_RUNTIME: LazyLock<Option<Handle>> = LazyLock::new(|| {
    let start = || {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (handle, thread) = (runtime.handle().clone(), std::thread::Builder::new());
        let run = move || runtime.block_on(std::future::pending::<()>());
        thread
            .name("ackline-watchdog".into())
            .spawn(run)
            .map(|_| handle)
    };
    let warn = |error: &std::io::Error| tracing::warn!(%error, "no watchdog: a blocked runtime will look like a crash");
    start().inspect_err(warn).ok()
});

/// An entry lasts until its last receiver is gone.
static WATCHED: LazyLock<Mutex<HashMap<Id, watch::Sender<RuntimeState>>>> =
    LazyLock::new(Mutex::default);

/// How a runtime is doing, from well to badly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum RuntimeState {
    Running,
    /// One of its threads has been in one task for a while. A task that this has just woken waits for it.
    Hindered,
    Blocked,
}

pub(super) fn watch(own: &Handle, runtime: Handle) -> watch::Receiver<RuntimeState> {
    let mut watched = WATCHED.lock();
    let state = watched.entry(runtime.id()).or_insert_with(|| {
        let state = watch::Sender::new(RuntimeState::Running);
        own.spawn(keep_probing(runtime, state.clone()));
        state
    });
    state.subscribe()
}

async fn keep_probing(runtime: Handle, state: watch::Sender<RuntimeState>) {
    let mut probe: Option<(JoinHandle<()>, Duration)> = None;
    let mut before = Vec::new();
    loop {
        match &mut probe {
            Some((task, _)) if *state.borrow() == RuntimeState::Blocked => {
                let has_ended = timeout(INTERVAL, task).await.is_ok();
                probe.take_if(|_| has_ended);
            }
            _ => sleep(INTERVAL).await,
        }
        let threads = progress(&runtime.metrics());
        let is_hindered =
            (threads.iter().zip(&before)).any(|(now, before)| now.is_some() && now == before);
        probe.take_if(|(task, _)| task.is_finished());
        match &mut probe {
            // Counted, not timed: a process that was stopped as a whole is not blocked.
            Some((_, waited)) => *waited = waited.saturating_add(INTERVAL),
            None if threads.iter().all(Option::is_none) => {}
            // A timer fires only when the runtime looks at its sockets too.
            None => {
                probe = Some((
                    runtime.spawn(async { sleep(Duration::from_millis(1)).await }),
                    Duration::ZERO,
                ))
            }
        }
        let found = match &probe {
            Some((_, waited)) if *waited >= TOLERANCE && is_hindered => RuntimeState::Blocked,
            Some((_, waited)) if *waited >= OVERLOAD_TOLERANCE => RuntimeState::Blocked,
            _ if is_hindered => RuntimeState::Hindered,
            _ => RuntimeState::Running,
        };
        state.send_if_modified(|known| std::mem::replace(known, found) != found);
        before = threads;

        let mut watched = WATCHED.lock();
        if state.is_closed() {
            watched.remove(&runtime.id());
            return;
        }
    }
}

/// For each thread that is awake, two figures that stand still while it is in one task.
fn progress(metrics: &RuntimeMetrics) -> Vec<Option<(u64, Duration)>> {
    let of = |thread| {
        let parks = metrics.worker_park_unpark_count(thread);
        (parks.is_multiple_of(2)).then(|| (parks, metrics.worker_total_busy_duration(thread)))
    };
    (0..metrics.num_workers()).map(of).collect()
}
