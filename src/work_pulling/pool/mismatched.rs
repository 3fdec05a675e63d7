//! Jobs that a worker has handed back because it does not understand them.
//!
//! Jobs that fail for one reason are of one *kind*, and wait for a worker that has not refused that kind. Those that
//! another worker then refuses for another reason form a kind of their own. While no worker is left to try,
//! one job a second goes to a worker anyway and says for how long that has been so. The worker, which has the
//! dead-letter handler, decides when it has been long enough.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::Workers;
use crate::{
    protocol::{Message, Mismatch, send::Sender, wire::RunId},
    status::Stuck,
};

const PROBE_PAUSE: Duration = Duration::from_secs(1);
/// A kind's wait starts afresh once it has had a worker, or no job, for this long. A worker that only joins and
/// refuses it too takes less.
const RELIEF: Duration = Duration::from_secs(10);
/// Further kinds are all taken for one.
const MAX_KINDS: usize = 256;
/// The reason for which a worker is taken to refuse a job that is over its limit.
const TOO_LARGE: u32 = u32::MAX;

#[derive(Debug, Default)]
struct RefusedKind {
    jobs: VecDeque<Message>,
    /// The reasons, as workers number them, for which its jobs were refused.
    reasons: BTreeSet<u32>,
    /// How many of its jobs are with workers.
    dealt: usize,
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

impl RefusedKind {
    /// A worker that reads no shapes would not notice, and might take the job for something else.
    fn is_refused_by(&self, sender: &Sender) -> bool {
        self.refusers.contains(&sender.consumer()) || !sender.reads_shapes()
    }

    fn is_waiting(&self) -> bool {
        self.probe.is_some() || !self.jobs.is_empty()
    }

    fn is_unwanted<'a>(&self, mut senders: impl Iterator<Item = &'a Sender>) -> bool {
        self.is_waiting()
            && !self.refusers.is_empty()
            && senders.all(|sender| self.is_refused_by(sender))
    }

    fn may_go_to(&self, sender: &Sender, is_unwanted: bool, now: Instant) -> bool {
        let is_probe_due = self.probe.is_none() && self.next_probe.is_none_or(|due| due <= now);
        !self.is_refused_by(sender) || (is_unwanted && is_probe_due && sender.reads_shapes())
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
    kinds: BTreeMap<u32, RefusedKind>,
    /// The kind of each job that has been dealt out from here.
    dealt: BTreeMap<u64, u32>,
    /// Workers get the probes in turn, as only some may have a dead-letter handler.
    probes: usize,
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

    pub(super) fn push(&mut self, mut job: Message, reason: u32, refuser: &Sender) {
        let earlier = self
            .handle_back(&mut job, false)
            .and_then(|key| Some((key, self.kinds.get(&key)?)));
        let (mut key, mut reasons, mut refusers) = (reason, BTreeSet::new(), BTreeSet::new());
        let report = earlier.and_then(|(_, kind)| kind.report.clone());
        match earlier {
            Some((same, kind)) if kind.reasons.contains(&reason) || kind.is_refused_by(refuser) => {
                key = same
            }
            Some((other, kind)) => {
                (key, reasons, refusers) = (
                    other.rotate_left(7) ^ reason,
                    kind.reasons.clone(),
                    kind.refusers.clone(),
                );
            }
            None => {}
        }
        if self.kinds.len() >= MAX_KINDS && !self.kinds.contains_key(&key) {
            self.kinds
                .retain(|_, kind| kind.jobs.len() + kind.dealt > 0);
            key = if self.kinds.len() < MAX_KINDS { key } else { 0 };
        }
        let kind = self.kinds.entry(key).or_default();
        if let Some(mismatch) = refuser
            .mismatch()
            .filter(|it| it.kind == reason || key == 0)
        {
            kind.report = Some((mismatch.clone(), refuser.peer()));
        } else if reason == TOO_LARGE {
            kind.report = kind.report.take().or(report);
        }
        let room = MAX_KINDS.saturating_sub(kind.reasons.len());
        kind.reasons
            .extend([reason].into_iter().chain(reasons).take(room));
        kind.refusers
            .extend(refusers.into_iter().chain([refuser.consumer()]));
        (self.len, self.bytes) = (self.len + 1, self.bytes + job.body.len());
        kind.jobs.push_back(job);
    }

    /// The job has left its worker. Returns its kind, if it was dealt out from here.
    #[inline]
    pub(super) fn handle_back(&mut self, job: &mut Message, is_dead_letter: bool) -> Option<u32> {
        let key = self.dealt.remove(&job.message_nr)?;
        let kind = self.kinds.get_mut(&key)?;
        kind.dealt -= 1;
        job.set_waited(Duration::ZERO);
        if kind
            .probe
            .take_if(|probe| *probe == job.message_nr)
            .is_some()
            && is_dead_letter
        {
            // The rest need not wait, and go to the same worker.
            (kind.next_probe, self.probes) = (None, self.probes.wrapping_sub(1));
        }
        Some(key)
    }

    pub(super) fn handle_worker_gone(&mut self, worker: RunId) {
        for kind in self.kinds.values_mut() {
            kind.refusers.remove(&worker);
        }
    }

    /// Deals jobs out to the workers that may understand them, and sends the probes that are due.
    pub(super) fn assign(&mut self, now: Instant, workers: &mut Workers) {
        let mut too_large = Vec::new();
        for (&key, kind) in self.kinds.iter_mut().filter(|(_, kind)| kind.is_waiting()) {
            workers.rank();
            let is_unwanted = kind.is_unwanted(workers.eligible());
            let waited = is_unwanted.then(|| kind.note_unwanted(now));
            let keys = workers.keys();
            let first = self.probes.checked_rem(keys.len()).unwrap_or(0);
            for turn in (first..keys.len()).chain(0..first) {
                let index = keys[turn];
                let is_refuser = kind.is_refused_by(&workers[index].sender);
                while workers[index].demand() > 0
                    && !workers.is_passed_over(&workers[index].sender)
                    && kind.may_go_to(&workers[index].sender, is_unwanted, now)
                    && let Some(mut job) = kind
                        .jobs
                        .pop_front_if(|job| !is_refuser || workers[index].sender.can_carry(job))
                {
                    let worker = workers.wake(index);
                    (self.len, self.bytes) = (self.len - 1, self.bytes - job.body.len());
                    kind.dealt += 1;
                    self.dealt.insert(job.message_nr, key);
                    if !worker.sender.can_carry(&job) {
                        too_large.push((job, index));
                        continue;
                    }
                    if let Some(waited) = waited {
                        self.probes = turn + 1;
                        job.set_waited(waited.max(Duration::from_millis(1)));
                        (kind.probe, kind.next_probe) =
                            (Some(job.message_nr), Some(now + PROBE_PAUSE));
                    }
                    worker.push(job);
                }
            }
        }
        // They become a kind of their own, and hold no smaller job up.
        for (job, index) in too_large {
            self.push(job, TOO_LARGE, &workers[index].sender);
        }
    }

    /// Names a job that no worker in the pool understands.
    pub(super) fn stuck(&self, epoch: u64, workers: &Workers) -> Option<Stuck> {
        let mut unwanted = self
            .kinds
            .values()
            .filter(|kind| kind.is_unwanted(workers.eligible()));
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
