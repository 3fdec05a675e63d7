//! Keeps a node's sessions and leases alive while the application blocks the runtime that they run on.
//!
//! Ordinarily all runs on the application's runtime, as a thread in between would double the time of a round trip. Once that
//! runtime is [blocked](super::pulse), so is the client's own task. The watchdog then opens a *spare* connection from our
//! thread, has each controller [keep alive](super::Enrolled::keep_alive) over it, and takes the [vital](super::vital) tasks
//! over. It gives them back, and closes the spare, when the runtime has run for some seconds.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{sync::watch, task::JoinHandle, time::sleep};

use super::{
    Roster,
    pulse::{Pulse, TOLERANCE},
};
use crate::transport::{Connection, Dialer, Transport, describe};

const INTERVAL: Duration = Duration::from_millis(50);
/// Handlers that block tend to do so again.
const CALM: Duration = Duration::from_secs(5);
const REDIAL_PAUSE: Duration = Duration::from_millis(500);

/// Since when a node's runtime has been blocked, if it is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Blockage(Arc<Mutex<Option<Instant>>>);

impl Blockage {
    pub(crate) fn duration(&self) -> Option<Duration> {
        self.0.lock().map(|noticed| noticed.elapsed() + TOLERANCE)
    }

    fn set(&self, is_blocked: bool) {
        let mut noticed = self.0.lock();
        *noticed = is_blocked.then(|| noticed.unwrap_or_else(Instant::now));
    }
}

pub(super) struct Watchdog {
    pub(super) connection: Connection,
    pub(super) roster: Arc<Roster>,
    pub(super) blockage: Blockage,
    pub(super) spare: watch::Sender<Option<Connection>>,
    pub(super) pulse: watch::Receiver<Pulse>,
}

/// However the watchdog ends, the vital tasks go back.
impl Drop for Watchdog {
    fn drop(&mut self) {
        self.blockage.set(false);
        self.spare.send_replace(None);
    }
}

impl Watchdog {
    pub(super) async fn run(mut self) {
        while self
            .pulse
            .wait_for(|it| *it != Pulse::Running)
            .await
            .is_ok()
        {
            self.stand_by().await;
        }
    }

    /// Looks after the node until all is calm.
    async fn stand_by(&mut self) {
        let (mut flush, mut dialling) = (None, None);
        let mut calm_at = Instant::now();
        loop {
            let pulse = *self.pulse.borrow();
            let is_client_held = self.is_client_held(pulse, &mut flush);
            let is_blocked = pulse == Pulse::Blocked || is_client_held;
            self.blockage.set(is_blocked);
            if is_blocked {
                calm_at = Instant::now() + CALM;
                self.open_spare(&mut dialling);
            } else if Instant::now() >= calm_at {
                dialling.take().iter().for_each(JoinHandle::abort);
                self.spare.send_if_modified(|spare| spare.take().is_some());
            }
            match pulse {
                _ if is_blocked => self.keep_alive(self.spare.borrow().clone(), true),
                Pulse::Hindered => self.keep_alive(Some(self.connection.clone()), false),
                _ if dialling.is_none() && self.spare.borrow().is_none() => return,
                _ => {}
            }
            sleep(INTERVAL).await;
        }
    }

    /// A handler that uses the client and then blocks holds the client's task up, though other threads are free.
    fn is_client_held(
        &self,
        pulse: Pulse,
        flush: &mut Option<(BoxFuture<'static, ()>, Duration)>,
    ) -> bool {
        if pulse != Pulse::Hindered || !self.connection.is_connected() {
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

    fn open_spare(&self, dialling: &mut Option<JoinHandle<Connection>>) {
        if self.spare.borrow().is_some() {
            return;
        }
        let spare = match self.connection.dialer() {
            Some(dialer) => {
                let dialled = dialling
                    .get_or_insert_with(|| tokio::spawn(dial(dialer)))
                    .now_or_never();
                dialling.take_if(|_| dialled.is_some());
                dialled.and_then(Result::ok)
            }
            // It serves if its owner runs it on another runtime.
            None => Some(self.connection.clone()),
        };
        if spare.is_some() {
            tracing::warn!(
                "the runtime is blocked, so the watchdog keeps this node's sessions and leases alive"
            );
            self.spare.send_replace(spare);
        }
    }

    fn keep_alive(&self, over: Option<Connection>, all: bool) {
        let Some(transport) = over.map(Transport::Nats) else {
            return;
        };
        for (_, controller) in self.roster.controllers(0) {
            if all || controller.is_overdue() {
                controller.keep_alive(&transport);
            }
        }
    }
}

async fn dial(dialer: Dialer) -> Connection {
    let (dialer, mut has_warned) = (
        Dialer {
            on_event: None,
            ..dialer
        },
        false,
    );
    loop {
        match dialer.clone().connect().await {
            Ok(connection) => return connection,
            Err(error) if !std::mem::replace(&mut has_warned, true) => {
                let error = describe(&error);
                tracing::warn!(
                    error,
                    "the runtime is blocked, and the watchdog cannot connect"
                );
            }
            Err(_) => {}
        }
        sleep(REDIAL_PAUSE).await;
    }
}
