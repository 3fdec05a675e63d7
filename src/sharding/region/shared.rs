//! What a region's actor, handles, entities and deliveries share.
//!
//! A confirmation goes straight into the state under its lock, and the key's next delivery straight to the entity's
//! mailbox. The application's code never runs under the lock.

use std::{sync::Arc, time::Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;

use super::state::{Due, RegionState};
use crate::{
    Status,
    codec::Codec,
    consumer::Failures,
    controller::{Abort, Driver, Step, Wakeup, now},
    sharding::{
        entity::{Factory, Passivate},
        scheduler::Id,
    },
    status::PATIENCE,
};

pub(super) struct SharedRegion<T> {
    pub(super) state: Mutex<RegionState<T>>,
    pub(super) failures: Failures,
    pub(super) factory: Box<dyn Factory<T>>,
    pub(super) codec: Arc<dyn Codec<T>>,
    pub(super) wakeup: Arc<Wakeup>,
    /// A delivery may be settled on a thread outside the runtime.
    pub(super) runtime: Handle,
}

impl<T: Send + 'static> SharedRegion<T> {
    /// Changes the state, and has the controller look at it.
    pub(super) fn update(&self, change: impl FnOnce(&mut RegionState<T>)) {
        change(&mut self.state.lock());
        self.wakeup.notify();
    }

    /// Changes the state of one key, and does on this thread what follows from that.
    #[inline]
    pub(super) fn advance(self: &Arc<Self>, change: impl FnOnce(&mut RegionState<T>, Instant)) {
        if let Some((port, incoming)) = self.change(change) {
            port.deliver(incoming);
        }
    }

    /// Changes the state of one key. The caller delivers what this returns.
    #[inline]
    pub(super) fn change(
        self: &Arc<Self>,
        change: impl FnOnce(&mut RegionState<T>, Instant),
    ) -> Option<Due<T>> {
        let mut state = self.state.lock();
        let now = now();
        change(&mut state, now);
        let next = state.next_delivery(now, self);
        let wants_step = state.wants_step(now);
        drop(state);
        if wants_step {
            self.wakeup.notify();
        }
        next
    }
}

impl<T: Send + 'static> Passivate for SharedRegion<T> {
    fn passivate(&self, id: Id) {
        self.update(|state| state.host.scheduler.passivate(id));
    }
}

impl<T: Send + 'static> Driver for SharedRegion<T> {
    fn drive(self: Arc<Self>, started: Instant) -> Step {
        let mut state = self.state.lock();
        state.begin_step(started);
        while let Some((port, incoming)) = state.next_delivery(now(), &self) {
            MutexGuard::unlocked(&mut state, || port.deliver(incoming));
        }
        let (step, events) = state.end_step(now());
        drop(state);
        self.failures.reporter().report(events);
        step
    }

    fn abort(&self, why: Abort) {
        let events = self.state.lock().abort(why);
        self.failures.reporter().report(events);
        self.failures.stop();
    }

    fn status(&self) -> Status {
        let state = self.state.lock();
        let is_retrying = state.host.scheduler.is_holding_back();
        let is_moving = state
            .host
            .busy_since()
            .is_some_and(|since| now() < since + PATIENCE);
        let status = self
            .failures
            .diagnose(state.status(), is_retrying, is_moving);
        self.failures.reporter().label(status)
    }
}
