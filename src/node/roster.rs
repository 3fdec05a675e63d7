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
use tokio::sync::Notify;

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

    /// Begins its shutdown.
    fn drain(&self, deadline: Instant);

    /// What it has not got done, once it has stopped.
    fn leftover(&self) -> Leftover;
}

/// A controller is listed for as long as its actor lives, under a number that is unique in the process.
#[derive(Debug, Default)]
pub(crate) struct Roster {
    controllers: Mutex<BTreeMap<u64, Weak<dyn Enrolled>>>,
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
        controllers.filter_map(|(serial, controller)| Some((serial, controller.upgrade()?)))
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
        roster
            .controllers
            .lock()
            .insert(serial, Arc::downgrade(&controller));
        node.watch_runtime();
        Self { roster, serial }
    }
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        self.roster.controllers.lock().remove(&self.serial);
        self.roster.departures.notify_waiters();
    }
}
