//! Keeps a node's sessions and leases alive while the application blocks the runtime that they run on.
//!
//! Ordinarily all runs on the application's runtime, as a thread in between would add four wake-ups to each round trip.
//! Once that runtime is [blocked](super::probe), so is the client's own task. The watchdog then opens a *spare* connection
//! from our thread, has each controller [keep alive](super::Enrolled::keep_alive) over it, and takes the
//! [vital](super::vital) tasks over. It gives them back, and closes the spare, when the runtime has run for some seconds.
//!
//! A node has one watchdog for each runtime on which it has controllers.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, select_all},
};
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::DropGuard;

use super::{
    Node, Roster,
    probe::{self, OWN_RUNTIME, RuntimeState, TOLERANCE},
};
use crate::transport::{Connection, Dialer, Transport, describe};

const INTERVAL: Duration = Duration::from_millis(50);
/// Handlers that block tend to do so again.
const CALM: Duration = Duration::from_secs(5);
const REDIAL_PAUSE: Duration = Duration::from_millis(500);

/// The watchdog runs for as long as a controller or a vital task holds this.
#[derive(Debug, Default)]
pub(crate) struct Watchdog {
    findings: Arc<Findings>,
    _running: Option<DropGuard>,
}

#[derive(Debug, Default)]
struct Findings {
    blocked_since: Mutex<Option<Instant>>,
    spare: watch::Sender<Option<Connection>>,
}

impl Watchdog {
    /// For the present runtime. On a bus in this process no peer could miss us, so there it does nothing.
    pub(super) fn start(node: &Node) -> Option<Self> {
        let (connection, own) = (node.connection()?.clone(), OWN_RUNTIME.as_ref()?);
        let runtimes = [Handle::current()]
            .into_iter()
            .chain(connection.runtime().cloned());
        let task = WatchdogTask {
            states: runtimes.map(|runtime| probe::watch(own, runtime)).collect(),
            runtime: Handle::current().id(),
            connection,
            roster: node.roster().clone(),
            findings: Arc::default(),
        };
        let (findings, stop) = (task.findings.clone(), node.closed().child_token());
        own.spawn(stop.clone().run_until_cancelled_owned(task.run()));
        Some(Self {
            findings,
            _running: Some(stop.drop_guard()),
        })
    }

    /// For how long the runtime has been blocked, if it is.
    pub(crate) fn blocked_for(&self) -> Option<Duration> {
        (self.findings.blocked_since.lock()).map(|noticed| noticed.elapsed() + TOLERANCE)
    }

    pub(super) fn spare(&self) -> watch::Receiver<Option<Connection>> {
        self.findings.spare.subscribe()
    }
}

struct WatchdogTask {
    connection: Connection,
    roster: Arc<Roster>,
    runtime: runtime::Id,
    /// Of that runtime, and of the client's.
    states: Vec<watch::Receiver<RuntimeState>>,
    findings: Arc<Findings>,
}

/// However it ends, the vital tasks go back.
impl Drop for WatchdogTask {
    fn drop(&mut self) {
        self.set_blocked(false);
        self.set_spare(None);
    }
}

impl WatchdogTask {
    async fn run(mut self) {
        loop {
            self.stand_by().await;
            let changes = self.states.iter_mut().map(|it| Box::pin(it.changed()));
            if select_all(changes).await.0.is_err() {
                return;
            }
        }
    }

    /// Looks after the controllers until all is calm.
    async fn stand_by(&mut self) {
        let (mut flush, mut dialling, mut calm_at) = (None, None, Instant::now());
        loop {
            let state = self
                .states
                .iter_mut()
                .map(|it| *it.borrow_and_update())
                .max();
            let is_hindered = state == Some(RuntimeState::Hindered);
            let is_blocked = self.is_client_held(is_hindered, &mut flush)
                || state == Some(RuntimeState::Blocked);
            self.set_blocked(is_blocked);
            let spare = self.findings.spare.borrow().clone();
            if is_blocked {
                calm_at = Instant::now() + CALM;
                match &spare {
                    Some(spare) => self.keep_alive(spare, true),
                    None => drop(
                        dialling.get_or_insert_with(|| open_spare(self.connection.clone()).boxed()),
                    ),
                }
            } else if is_hindered {
                self.keep_alive(&self.connection, false);
            }
            if !is_blocked && Instant::now() >= calm_at {
                dialling = None;
                self.set_spare(None);
                if !is_hindered {
                    return;
                }
            }
            if let Some(opening) = &mut dialling {
                let opened = timeout(INTERVAL, opening).await.ok();
                dialling.take_if(|_| opened.is_some());
                self.set_spare(opened);
            } else {
                sleep(INTERVAL).await;
            }
        }
    }

    fn set_blocked(&self, is_blocked: bool) {
        let mut since = self.findings.blocked_since.lock();
        *since = is_blocked.then(|| since.unwrap_or_else(Instant::now));
    }

    fn set_spare(&self, spare: Option<Connection>) {
        if spare.is_some() || self.findings.spare.borrow().is_some() {
            self.findings.spare.send_replace(spare);
            // An ordinary step lets go of the spare.
            (self.roster.on_runtime(self.runtime).iter()).for_each(|it| it.wake());
        }
    }

    /// A handler that uses the client and then blocks holds the client's task up, though other threads are free.
    fn is_client_held(
        &self,
        is_hindered: bool,
        flush: &mut Option<(BoxFuture<'static, ()>, Duration)>,
    ) -> bool {
        if !is_hindered || !self.connection.is_connected() {
            *flush = None;
            return false;
        }
        let client = self.connection.client().clone();
        let (flushed, waited) = flush.get_or_insert_with(|| {
            (
                async move { drop(client.flush().await) }.boxed(),
                Duration::ZERO,
            )
        });
        *waited = waited.saturating_add(INTERVAL);
        let is_late = *waited > TOLERANCE;
        if flushed.now_or_never().is_some() {
            *flush = None;
        }
        is_late && flush.is_some()
    }

    fn keep_alive(&self, over: &Connection, all: bool) {
        let transport = Transport::Nats(over.clone());
        for controller in self.roster.on_runtime(self.runtime) {
            if all || controller.is_overdue() {
                controller.keep_alive(&transport);
                controller.wake();
            }
        }
    }
}

async fn open_spare(connection: Connection) -> Connection {
    tracing::info!(
        "the runtime is blocked or overloaded, so the watchdog keeps this node's sessions and leases alive"
    );
    // A borrowed client serves if its owner runs it on another runtime.
    let Some(dialer) = connection.dialer() else {
        return connection;
    };
    let (dialer, mut has_warned) = (
        Dialer {
            on_event: None,
            ..dialer
        },
        false,
    );
    loop {
        match dialer.clone().connect().await {
            Ok(spare) => return spare,
            Err(error) if !std::mem::replace(&mut has_warned, true) => {
                tracing::warn!(error = describe(&error), "the watchdog cannot connect");
            }
            Err(_) => {}
        }
        sleep(REDIAL_PAUSE).await;
    }
}
