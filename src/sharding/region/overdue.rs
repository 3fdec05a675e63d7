//! Finds the keys that have waited for their entity for too long: to name them as stuck, and to apply the handler timeout.
//!
//! Call `handle_time` in each step, and `next_wake` after it. A healthy region looks at its waits about once in each limit.

use std::time::{Duration, Instant};

use ractor::ActorStatus;

use super::resident::Resident;
use crate::{
    EntityStage, Event, Status, Stuck, StuckKey,
    protocol::Incoming,
    sharding::{host::Host, scheduler::Id},
};

const STUCK_AFTER: Duration = Duration::from_secs(10);
/// How many a status names.
const MAX_NAMED: usize = 16;

#[derive(Debug)]
pub(super) struct Overdue {
    pub(super) handler_timeout: Option<Duration>,
    pub(super) names_keys: bool,
    /// Waits that were stuck by then have been reported.
    last_look: Option<Instant>,
    next_look: Option<Instant>,
}

impl Default for Overdue {
    fn default() -> Self {
        Self {
            handler_timeout: None,
            names_keys: true,
            last_look: None,
            next_look: None,
        }
    }
}

impl Overdue {
    fn shortest_limit(&self) -> Duration {
        self.handler_timeout
            .map_or(STUCK_AFTER, |it| it.min(STUCK_AFTER))
    }

    /// Returns the messages that it has taken back from their entities.
    pub(super) fn handle_time(
        &mut self,
        now: Instant,
        host: &mut Host<Resident>,
        events: &mut Vec<Event>,
    ) -> Vec<Incoming> {
        let (mut recalled, mut next) = (Vec::new(), now + self.shortest_limit());
        if self.next_look.take_if(|due| *due <= now).is_none() {
            return recalled;
        }
        for (id, since) in Vec::from_iter(host.scheduler.waits()) {
            let (stuck_at, timeout_at) = (
                since + STUCK_AFTER,
                self.handler_timeout.map(|it| since + it),
            );
            if stuck_at <= now && self.last_look < Some(stuck_at) {
                events.extend(
                    self.describe(host, id, now - since)
                        .map(|stuck| Event::KeyStuck { stuck }),
                );
            }
            if timeout_at.is_some_and(|at| at <= now) {
                recalled.extend(time_out(host, id));
            }
            let coming = [Some(stuck_at), timeout_at].into_iter().flatten();
            next = coming.filter(|at| now < *at).fold(next, Instant::min);
        }
        self.last_look = Some(now);
        self.next_look =
            (host.scheduler.has_waits()).then(|| next.max(now + self.shortest_limit() / 8));
        recalled
    }

    pub(super) fn next_wake(&mut self, now: Instant, host: &Host<Resident>) -> Option<Instant> {
        if self.next_look.is_none() && host.scheduler.has_waits() {
            self.next_look = Some(now + self.shortest_limit());
        }
        self.next_look
    }

    fn describe(&self, host: &Host<Resident>, id: Id, waited: Duration) -> Option<StuckKey> {
        let (key, shard, stage) = host.scheduler.describe(id)?;
        let actor = host.scheduler.data(id)?.entity.actor.as_ref();
        // The factory returns before `post_start` has.
        let is_starting = actor.is_some_and(|actor| actor.get_status() < ActorStatus::Running);
        Some(StuckKey {
            key: self.names_keys.then(|| key.to_vec()),
            shard,
            waits_in: if is_starting {
                EntityStage::Start
            } else {
                stage
            },
            waited,
        })
    }

    pub(super) fn fill_status(&self, now: Instant, host: &Host<Resident>, status: &mut Status) {
        let waits = host.scheduler.waits();
        let mut stuck = Vec::from_iter(waits.filter(|(_, since)| *since + STUCK_AFTER <= now));
        stuck.sort_unstable_by_key(|&(id, since)| (since, id));
        let named = stuck.iter().take(MAX_NAMED);
        status.stuck_keys = named
            .filter_map(|&(id, since)| self.describe(host, id, now - since))
            .collect();
        if let Some(oldest) = status.stuck_keys.first().cloned() {
            let count = stuck.len() as u64;
            status
                .stuck
                .get_or_insert(Stuck::KeyStuck { oldest, count });
        }
    }
}

fn time_out(host: &mut Host<Resident>, id: Id) -> Option<Incoming> {
    if let (.., EntityStage::Start) = host.scheduler.describe(id)? {
        host.scheduler.kill(id);
    }
    let mut copy = *host.scheduler.data_mut(id)?.entity.copy.take()?;
    host.recall(&mut copy);
    Some(copy)
}
