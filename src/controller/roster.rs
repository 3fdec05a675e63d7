//! The controllers that run on a node.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;

use super::Driver;
use crate::{Node, Status};

static SERIAL: AtomicU64 = AtomicU64::new(0);

/// A controller is listed for as long as its actor lives, under a number that is unique in the process.
#[derive(Default)]
pub(crate) struct Roster(Mutex<BTreeMap<u64, Weak<dyn Driver>>>);

impl Roster {
    pub(crate) fn statuses(&self) -> Vec<Status> {
        self.numbered(0).map(|(_, status)| status).collect()
    }

    /// The controllers from this serial number on. Each status is read as the iterator gets to it.
    pub(crate) fn numbered(&self, first: u64) -> impl Iterator<Item = (u64, Status)> + use<> {
        // A status takes its controller's lock, so ours is released first.
        let drivers = self.0.lock().clone().split_off(&first).into_iter();
        drivers.filter_map(|(serial, driver)| Some((serial, driver.upgrade()?.status())))
    }
}

/// A controller's place on the roster.
pub(super) struct Enrolment {
    roster: Arc<Roster>,
    serial: u64,
    #[cfg(feature = "metrics")]
    _meter: super::metrics::Meter,
}

impl Enrolment {
    pub(super) fn new(node: &Node, driver: &Arc<dyn Driver>) -> Self {
        let roster = node.extension::<Roster>();
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        roster.0.lock().insert(serial, Arc::downgrade(driver));
        Self {
            roster,
            serial,
            #[cfg(feature = "metrics")]
            _meter: super::metrics::Meter::new(node, serial, driver.clone()),
        }
    }
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        self.roster.0.lock().remove(&self.serial);
    }
}

impl Node {
    /// The status of each controller that runs on this node, in the order of spawning.
    pub fn statuses(&self) -> Vec<Status> {
        self.extension::<Roster>().statuses()
    }
}
