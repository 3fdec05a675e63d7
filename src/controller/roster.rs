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
    pub(super) fn enrol(self: Arc<Self>, driver: &Arc<dyn Driver>) -> Enrolment {
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        self.0.lock().insert(serial, Arc::downgrade(driver));
        Enrolment {
            roster: self,
            serial,
        }
    }

    pub(crate) fn statuses(&self) -> Vec<Status> {
        // A status takes its controller's lock, so ours is released first.
        let drivers: Vec<_> = self.0.lock().values().filter_map(Weak::upgrade).collect();
        drivers.iter().map(|driver| driver.status()).collect()
    }
}

pub(super) struct Enrolment {
    roster: Arc<Roster>,
    serial: u64,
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
