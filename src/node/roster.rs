//! The controllers that run on a node.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    sync::Notify,
};

use super::{Leftover, Node};
use crate::{Status, transport::Transport};

static SERIAL: AtomicU64 = AtomicU64::new(0);

pub(crate) trait Reporting: Send + Sync + 'static {
    fn status(&self) -> Status;
}

/// A controller, as its node knows it.
pub(crate) trait Enrolled: Reporting {
    /// Whether it has been woken some time ago, and has not run.
    fn is_overdue(&self) -> bool;

    /// Exchanges heartbeats and acks over `spare`, on the caller's thread. It runs none of the application's code.
    fn keep_alive(&self, spare: &Transport);

    /// Has it take an ordinary step.
    fn wake(&self);

    /// Begins its shutdown.
    fn drain(&self, deadline: Instant);

    /// What it has not got done, once it has stopped.
    fn leftover(&self) -> Leftover;
}

/// A controller, and the runtime that it runs on.
type Place = (runtime::Id, Weak<dyn Enrolled>);

/// A controller is listed for as long as its actor lives, under a number that is unique in the process.
#[derive(Debug, Default)]
pub(crate) struct Roster {
    controllers: Mutex<BTreeMap<u64, Place>>,
    departures: Notify,
}

impl Roster {
    pub(crate) fn statuses(&self) -> Vec<Status> {
        self.numbered(0).map(|(_, status)| status).collect()
    }

    /// The controllers from this serial number on. Each status is read as the iterator gets to it.
    pub(crate) fn numbered(&self, first: u64) -> impl Iterator<Item = (u64, Status)> + use<> {
        (self.controllers(first)).map(|(serial, controller)| (serial, controller.status()))
    }

    pub(super) fn controllers(
        &self,
        first: u64,
    ) -> impl Iterator<Item = (u64, Arc<dyn Enrolled>)> + use<> {
        // A controller takes its own lock, so ours is released first.
        let controllers = self
            .controllers
            .lock()
            .clone()
            .split_off(&first)
            .into_iter();
        controllers.filter_map(|(serial, (_, controller))| Some((serial, controller.upgrade()?)))
    }

    pub(super) fn on_runtime(&self, runtime: runtime::Id) -> Vec<Arc<dyn Enrolled>> {
        let controllers = self.controllers.lock();
        let there = controllers.values().filter(|(id, _)| *id == runtime);
        there.filter_map(|(_, it)| it.upgrade()).collect()
    }

    /// Waits until that controller has stopped.
    pub(super) async fn departure(&self, serial: u64) {
        loop {
            let next = self.departures.notified();
            if !self.controllers.lock().contains_key(&serial) {
                return;
            }
            next.await;
        }
    }
}

/// A controller's place on the roster.
pub(crate) struct Enrolment {
    roster: Arc<Roster>,
    pub(crate) serial: u64,
}

impl Enrolment {
    pub(crate) fn new(node: &Node, controller: Arc<dyn Enrolled>) -> Self {
        let (roster, serial) = (
            node.roster().clone(),
            SERIAL.fetch_add(1, Ordering::Relaxed),
        );
        roster.controllers.lock().insert(
            serial,
            (Handle::current().id(), Arc::downgrade(&controller)),
        );
        Self { roster, serial }
    }
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        self.roster.controllers.lock().remove(&self.serial);
        self.roster.departures.notify_waiters();
    }
}
