//! One heartbeat that speaks for all the quiet sessions between two nodes.
//!
//! A session is *quiet* once it has nothing unconfirmed and its heartbeats are as far apart as they get. From then on they
//! name the producer's node, and count for every quiet session between the two nodes, of any flow. Each end keeps the
//! latest in a [`LatestBeat`] that those sessions share. A session looks there when its own timer is due: a sender skips
//! its heartbeat if another's was answered meanwhile, and a receiver does not count that as a silence.
//!
//! No session wakes another. If the one that speaks goes unanswered, ends or gets busy, the others' timers find nothing
//! new, and they all speak for themselves until one is ahead again.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::wire::{NodeId, SessionId};
use crate::weak_map::WeakMap;

/// Each session still speaks this often. That finds a controller that has gone without a word from a node that lives on.
pub(super) const MAX_SILENCE: Duration = Duration::from_secs(120);

/// A node's quiet sessions are due only at times this far apart, as waking up costs more than a heartbeat does.
const TICK: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct SharedHeartbeats {
    pub(super) node: NodeId,
    first_tick: OnceLock<Instant>,
    answered_by: Mutex<WeakMap<NodeId, LatestBeat>>,
    heard_from: Mutex<WeakMap<NodeId, LatestBeat>>,
}

impl SharedHeartbeats {
    pub(crate) fn new(node: NodeId) -> Arc<Self> {
        Arc::new(Self {
            node,
            first_tick: OnceLock::new(),
            answered_by: Mutex::default(),
            heard_from: Mutex::default(),
        })
    }

    /// The first call fixes them.
    pub(crate) fn ticks(&self, now: Instant) -> Ticks {
        Ticks(*self.first_tick.get_or_init(|| now))
    }

    /// For senders: when the latest heartbeat that this node has answered was sent.
    pub(super) fn answered_by(&self, node: NodeId) -> Arc<LatestBeat> {
        (self.answered_by.lock()).get_or_insert_with(node, LatestBeat::default)
    }

    /// For receivers: when the latest heartbeat from this node arrived.
    pub(super) fn heard_from(&self, node: NodeId) -> Arc<LatestBeat> {
        (self.heard_from.lock()).get_or_insert_with(node, LatestBeat::default)
    }
}

/// The times at which a node's quiet sessions and other routine work may be due.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticks(pub(crate) Instant);

impl Ticks {
    /// The last time, up to `time`, that is a whole number of periods after the first tick.
    pub(crate) fn round_down(self, time: Instant, period: Duration) -> Instant {
        let past_tick = time.saturating_duration_since(self.0).as_nanos() % period.as_nanos();
        time - Duration::from_nanos(past_tick as u64)
    }

    pub(super) fn after(self, time: Instant) -> Instant {
        self.at_or_before(time) + TICK
    }

    pub(super) fn at_or_before(self, time: Instant) -> Instant {
        self.round_down(time, TICK)
    }
}

/// A time, and the session whose heartbeat it was.
#[derive(Debug, Default)]
pub(super) struct LatestBeat(Mutex<Option<(Instant, SessionId)>>);

impl LatestBeat {
    pub(super) fn get(&self) -> Option<(Instant, SessionId)> {
        *self.0.lock()
    }

    pub(super) fn note(&self, time: Instant, session: SessionId) {
        let mut latest = self.0.lock();
        *latest = latest.max(Some((time, session)));
    }
}
