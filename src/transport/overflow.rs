//! Carries the slow-consumer signal from a connection to the subscription that it is about.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::Waker,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

#[derive(Debug, Default)]
struct Signal {
    dropped: AtomicU64,
    waker: AtomicWaker,
}

/// The signals of one connection, by subscription id. An entry lives as long as its [`Overflows`].
#[derive(Clone, Debug, Default)]
pub(super) struct OverflowRoutes(Arc<Mutex<HashMap<u64, Arc<Signal>>>>);

impl OverflowRoutes {
    pub(super) fn watch(&self, sid: u64) -> Overflows {
        Overflows {
            signal: self.0.lock().entry(sid).or_default().clone(),
            routes: self.clone(),
            sid,
        }
    }

    /// Counts one dropped message. Returns whether anyone watches that subscription.
    pub(super) fn signal(&self, sid: u64) -> bool {
        let signal = self.0.lock().get(&sid).cloned();
        signal.is_some_and(|signal| {
            signal.dropped.fetch_add(1, Ordering::Release);
            signal.waker.wake();
            true
        })
    }
}

/// Counts the messages that one subscription dropped because it was full.
///
/// The count is a lower bound: async-nats reports drops through a channel that drops too.
#[derive(Debug)]
pub(crate) struct Overflows {
    signal: Arc<Signal>,
    routes: OverflowRoutes,
    sid: u64,
}

impl Overflows {
    pub(crate) fn sid(&self) -> u64 {
        self.sid
    }

    /// The drops since the last call. `waker` hears of the next one.
    pub(crate) fn take(&self, waker: &Waker) -> u64 {
        self.signal.waker.register(waker);
        self.signal.dropped.swap(0, Ordering::Acquire)
    }
}

impl Drop for Overflows {
    fn drop(&mut self) {
        self.routes.0.lock().remove(&self.sid);
    }
}
