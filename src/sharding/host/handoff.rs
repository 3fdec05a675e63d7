//! Finds the moment at which a shard can move without keeping its keys waiting for one that is slow.
//!
//! A try pauses the shard and stops its entities. If some take long, the other keys go on where they are, and the next try
//! comes when the slow ones have ended. So the shard moves whole, and no key is ever active in two places. Call `is_due` in
//! each step, until it says so or `cancel`. The next step is due at `next_wake`.

use std::time::{Duration, Instant};

use crate::{
    EntityStage,
    sharding::scheduler::{Id, Scheduler},
};

/// How long a try pauses the shard. It doubles from the third try on, for a shard that is never without a slow call.
const PATIENCE: Duration = Duration::from_millis(400);
/// How long before its deadline a shard is paused for good.
const LAST_TRY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Handoff {
    shard: u32,
    pub(super) began: Instant,
    tries: u32,
    is_paused: bool,
    /// The end of the pause, or else when to look at the slow keys again.
    until: Instant,
    /// The keys that this try waits for, ascending. They stay paused meanwhile, or they would be slow again by its end.
    awaited: Vec<Id>,
    /// All of them from here on have ended.
    left: usize,
}

impl Handoff {
    pub(super) fn begin<M, D: Default>(
        now: Instant,
        shard: u32,
        scheduler: &mut Scheduler<M, D>,
    ) -> Self {
        let mut handoff = Self {
            shard,
            began: now,
            tries: 0,
            is_paused: false,
            until: now,
            awaited: Vec::new(),
            left: 0,
        };
        handoff.try_again(now, scheduler);
        handoff
    }

    fn try_again<M, D: Default>(&mut self, now: Instant, scheduler: &mut Scheduler<M, D>) {
        self.awaited = scheduler.pause(self.shard);
        self.until = now + PATIENCE * (1 << self.tries.saturating_sub(1).min(16));
        (self.left, self.is_paused, self.tries) = (self.awaited.len(), true, self.tries + 1);
    }

    /// Whether the shard is to be drained now: nothing is active on it, or the `deadline` is near.
    ///
    /// A start that takes `stop_timeout` is cut short. Unless the region `is_ready`, no key goes on.
    pub(super) fn is_due<M, D: Default>(
        &mut self,
        now: Instant,
        (deadline, stop_timeout): (Option<Instant>, Duration),
        is_ready: bool,
        scheduler: &mut Scheduler<M, D>,
    ) -> bool {
        while self.left > 0 && !scheduler.is_active(self.awaited[self.left - 1]) {
            self.left -= 1;
        }
        if !self.is_paused && (self.left == 0 || !is_ready) {
            self.try_again(now, scheduler);
        }
        if self.left == 0 || deadline.is_some_and(|deadline| deadline <= now + LAST_TRY) {
            return true;
        }
        if self.until <= now {
            self.awaited.retain(|&id| scheduler.is_active(id));
            (self.left, self.until) = (self.awaited.len(), now + stop_timeout);
            if now >= self.began + stop_timeout {
                for &id in &self.awaited {
                    if let Some((.., EntityStage::Start)) = scheduler.describe(id) {
                        scheduler.kill(id);
                    }
                }
            }
            if is_ready {
                self.is_paused = false;
                scheduler.resume(self.shard, &self.awaited);
            }
        }
        false
    }

    /// The shard stays after all.
    pub(super) fn cancel<M, D: Default>(self, scheduler: &mut Scheduler<M, D>) {
        scheduler.resume(self.shard, &[]);
    }

    pub(super) fn next_wake(&self, deadline: Option<Instant>) -> Instant {
        let last_try = deadline.and_then(|deadline| deadline.checked_sub(LAST_TRY));
        last_try.map_or(self.until, |last_try| last_try.min(self.until))
    }
}
