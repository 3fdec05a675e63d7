//! Which of a consumer's subscriptions have something new, so that a step need not poll the others.

use std::{
    collections::BTreeSet,
    sync::Arc,
    task::{Wake, Waker},
};

use parking_lot::Mutex;

use crate::protocol::wire::{RunId, SessionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Arrival {
    /// Where a lane's `Open`s arrive.
    Lane(u32),
    Backlog(SessionId),
    /// Where a producer's bundles of data arrive.
    Bundles(RunId),
}

/// Holds each subscription at most once.
pub(super) struct Arrivals {
    sources: Mutex<BTreeSet<Arrival>>,
    controller: Waker,
}

impl Arrivals {
    pub(super) fn new(controller: Waker) -> Arc<Self> {
        let sources = Mutex::default();
        Arc::new(Self {
            sources,
            controller,
        })
    }

    /// The waker to poll that subscription with. It wakes the controller too.
    pub(super) fn waker(self: &Arc<Self>, source: Arrival) -> Waker {
        Arc::new(SourceWaker(self.clone(), source)).into()
    }

    /// Those that were woken since the last call.
    pub(super) fn take(&self) -> BTreeSet<Arrival> {
        std::mem::take(&mut self.sources.lock())
    }
}

struct SourceWaker(Arc<Arrivals>, Arrival);

impl Wake for SourceWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let Self(arrivals, source) = &**self;
        arrivals.sources.lock().insert(*source);
        arrivals.controller.wake_by_ref();
    }
}
