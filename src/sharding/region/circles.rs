//! A region's part in finding entities that await each other's replies. [`awaits`](crate::producer::awaits) has the method.
//!
//! It needs no timer: a region with an entity in a circle holds a message, whose producer sends heartbeats.

use std::time::{Duration, Instant};

use tokio::task;

use super::resident::Resident;
use crate::{
    consumer::Sessions,
    id::random,
    producer::awaits,
    protocol::{recv::Supply, wire::CircleProbe},
    sharding::{host::Host, scheduler::Id},
};

/// A key that has waited this long starts a probe at each look, and after a few of those, at every eighth.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const RARELY: u32 = 8;
/// So much of a key travels on with a probe.
const NAMED_LEN: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Circles {
    next_look: Option<Instant>,
    looks: u32,
    /// The probes to send on from these entities' tasks, outside the lock. A step takes them all.
    pub(super) due: Vec<(task::Id, CircleProbe)>,
}

impl Circles {
    pub(super) fn step(
        &mut self,
        now: Instant,
        host: &mut Host<Resident>,
        sessions: &mut Sessions,
        names_keys: bool,
    ) {
        for (shard, mut probe) in std::mem::take(&mut sessions.intake.out.probes) {
            let is_victim = probe.ends_at_victim();
            let Some(hop) = probe.hops.last_mut() else {
                continue;
            };
            let Some((id, is_queued)) = host.find(shard, hop, &sessions.intake) else {
                continue;
            };
            hop.key.truncate(if names_keys { NAMED_LEN } else { 0 });
            // Once the circle is known its hops stay as they are, and so does its victim.
            hop.is_queued |= is_queued && !probe.is_circle;
            let request = hop.id;
            if !is_victim {
                self.follow(host, id, probe);
            } else if let Some(incoming) = host
                .scheduler
                .withdraw(id, |it| it.id() == request)
                .pop_front()
            {
                let message = &incoming.message;
                let may_have_run = message.attempts > 0 || message.marks.is_redelivered();
                sessions.reply(incoming.ticket, probe.reply(may_have_run));
            }
        }
        if self.next_look.is_none_or(|due| due <= now) {
            (self.next_look, self.looks) = (Some(now + LOOK_EVERY), (self.looks + 1) % RARELY);
            if awaits::is_empty() {
                return;
            }
            let mut nonces = fastrand::Rng::with_seed(random());
            for (id, since) in host.scheduler.waits() {
                let waited = now - since;
                if waited >= LOOK_EVERY && (waited < LOOK_EVERY * RARELY || self.looks == 0) {
                    let probe = CircleProbe {
                        nonce: nonces.u64(..),
                        ..CircleProbe::default()
                    };
                    self.follow(host, id, probe);
                }
            }
        }
    }

    fn follow(&mut self, host: &Host<Resident>, id: Id, probe: CircleProbe) {
        let task = host.scheduler.data(id).and_then(|key| key.entity.task);
        self.due.extend(task.map(|task| (task, probe)));
    }
}
