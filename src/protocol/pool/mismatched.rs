//! Jobs that a worker has handed back because it does not understand them.
//!
//! Jobs that fail for one reason are of one *kind*, and wait for a worker that has not refused that kind. While there is
//! none, one job a second goes to a worker anyway and says for how long that has been so. The worker, which has the
//! dead-letter handler, decides when it has been long enough.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::Worker;
use crate::{
    protocol::{Message, Mismatch, RunId, Sender},
    status::Stuck,
};

const PROBE_PAUSE: Duration = Duration::from_secs(1);
/// A kind's wait starts afresh once it has had a worker, or no job, for this long. A worker that only joins and
/// refuses it too takes less.
const RELIEF: Duration = Duration::from_secs(10);
/// Further kinds are all taken for one.
const MAX_KINDS: usize = 256;

#[derive(Debug, Default)]
struct Kind {
    jobs: VecDeque<Message>,
    /// Only workers that are still in the pool.
    refusers: BTreeSet<RunId>,
    /// What a worker said of it, and which.
    report: Option<(Mismatch, String)>,
    /// No worker would take its jobs, from the first of these times to the second.
    unwanted: Option<(Instant, Instant)>,
    next_probe: Option<Instant>,
    /// The job that is out as a probe.
    probe: Option<u64>,
}

impl Kind {
    fn is_refused_by(&self, sender: &Sender) -> bool {
        self.refusers.contains(&sender.consumer())
    }

    fn is_unwanted<'a>(&self, mut senders: impl Iterator<Item = &'a Sender>) -> bool {
        (self.probe.is_some() || !self.jobs.is_empty())
            && !self.refusers.is_empty()
            && senders.all(|sender| self.is_refused_by(sender))
    }

    /// Returns for how long it has been so.
    fn note_unwanted(&mut self, now: Instant) -> Duration {
        let unbroken = self.unwanted.filter(|&(_, last)| now - last < RELIEF);
        let since = unbroken.map_or(now, |(since, _)| since);
        self.unwanted = Some((since, now));
        now - since
    }
}

#[derive(Debug, Default)]
pub(super) struct Mismatched {
    kinds: BTreeMap<u32, Kind>,
    len: usize,
    bytes: usize,
}

impl Mismatched {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, job: Message, kind: u32, refuser: &Sender) {
        if self.kinds.len() >= MAX_KINDS {
            self.kinds.retain(|_, kind| !kind.jobs.is_empty());
        }
        let has_room = self.kinds.len() < MAX_KINDS || self.kinds.contains_key(&kind);
        let known = self
            .kinds
            .entry(if has_room { kind } else { 0 })
            .or_default();
        if let Some(mismatch) = refuser.mismatch().filter(|it| it.kind == kind || !has_room) {
            known.report = Some((mismatch.clone(), refuser.peer()));
        }
        known.refusers.insert(refuser.consumer());
        (self.len, self.bytes) = (self.len + 1, self.bytes + job.body.len());
        known.jobs.push_back(job);
    }

    /// The job has left its worker. If it was a probe and has become a dead letter, the rest need not wait.
    #[inline]
    pub(super) fn handle_back(&mut self, job: &mut Message, is_dead_letter: bool) {
        if std::mem::take(&mut job.waited_ms) == 0 {
            return;
        }
        for kind in self.kinds.values_mut() {
            if kind
                .probe
                .take_if(|probe| *probe == job.message_nr)
                .is_some()
                && is_dead_letter
            {
                kind.next_probe = None;
            }
        }
    }

    pub(super) fn handle_worker_gone(&mut self, worker: RunId) {
        for kind in self.kinds.values_mut() {
            kind.refusers.remove(&worker);
        }
    }

    /// Deals jobs out to the workers that may understand them, and sends the probes that are due.
    pub(super) fn assign(&mut self, now: Instant, workers: &mut [Worker]) {
        for kind in self.kinds.values_mut() {
            let is_unwanted = kind.is_unwanted(workers.iter().map(|worker| &worker.sender));
            let waited = is_unwanted.then(|| kind.note_unwanted(now));
            for worker in workers.iter_mut() {
                let is_due = |kind: &Kind| {
                    kind.probe.is_none() && kind.next_probe.is_none_or(|due| due <= now)
                };
                while worker.demand() > 0
                    && if is_unwanted {
                        is_due(kind)
                    } else {
                        !kind.is_refused_by(&worker.sender)
                    }
                    && let Some(mut job) =
                        kind.jobs.pop_front_if(|job| worker.sender.can_carry(job))
                {
                    (self.len, self.bytes) = (self.len - 1, self.bytes - job.body.len());
                    if let Some(waited) = waited {
                        job.set_waited(waited.max(Duration::from_millis(1)));
                        (kind.probe, kind.next_probe) =
                            (Some(job.message_nr), Some(now + PROBE_PAUSE));
                    }
                    worker.push(job);
                }
            }
        }
    }

    /// Names a job that no worker in the pool understands.
    pub(super) fn stuck(&self, epoch: u64, workers: &[Worker]) -> Option<Stuck> {
        let senders = || workers.iter().map(|worker| &worker.sender);
        let mut unwanted = self
            .kinds
            .values()
            .filter(|kind| kind.is_unwanted(senders()));
        let (mismatch, peer) = unwanted.find_map(|kind| kind.report.as_ref())?;
        Some(mismatch.stuck(epoch, peer.clone()))
    }

    pub(super) fn jobs(&self) -> impl Iterator<Item = &Message> {
        self.kinds.values().flat_map(|kind| &kind.jobs)
    }

    pub(super) fn into_jobs(self) -> impl Iterator<Item = Message> {
        self.kinds.into_values().flat_map(|kind| kind.jobs)
    }
}
