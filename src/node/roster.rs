//! The controllers that run on a node.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;

use super::Node;
use crate::Status;

static SERIAL: AtomicU64 = AtomicU64::new(0);

/// A controller, as the roster knows it.
pub(crate) trait Reporting: Send + Sync + 'static {
    fn status(&self) -> Status;
}

/// A controller is listed for as long as its actor lives, under a number that is unique in the process.
#[derive(Debug, Default)]
pub(crate) struct Roster(Mutex<BTreeMap<u64, Weak<dyn Reporting>>>);

impl Roster {
    pub(crate) fn statuses(&self) -> Vec<Status> {
        self.numbered(0).map(|(_, status)| status).collect()
    }

    /// The controllers from this serial number on. Each status is read as the iterator gets to it.
    pub(crate) fn numbered(&self, first: u64) -> impl Iterator<Item = (u64, Status)> + use<> {
        // A status takes its controller's lock, so ours is released first.
        let controllers = self.0.lock().clone().split_off(&first).into_iter();
        controllers
            .filter_map(|(serial, controller)| Some((serial, controller.upgrade()?.status())))
    }
}

/// A controller's place on the roster.
pub(crate) struct Enrolment {
    roster: Arc<Roster>,
    pub(crate) serial: u64,
}

impl Enrolment {
    pub(crate) fn new(node: &Node, controller: Arc<dyn Reporting>) -> Self {
        let (roster, serial) = (
            node.roster().clone(),
            SERIAL.fetch_add(1, Ordering::Relaxed),
        );
        roster.0.lock().insert(serial, Arc::downgrade(&controller));
        Self { roster, serial }
    }
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        self.roster.0.lock().remove(&self.serial);
    }
}
