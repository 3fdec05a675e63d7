//! Jobs that have failed, and wait here until their delay is over. So they take no worker's room, and outlast any worker.
//!
//! A job is given out no sooner than its delay after the worker's ack arrived. The pool gives no permit while
//! `is_full`, so the bounds are passed only by jobs that were accepted before.
//!
//! A step calls `push` for each job that comes back delayed, and then `take_due`. The next is due at `next_wake`.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use crate::protocol::{LONGEST_DELAY, Message};

const MAX_JOBS: usize = 65_536;
const MAX_BYTES: usize = 256 << 20;

#[derive(Debug, Default)]
pub(super) struct Delayed {
    jobs: BTreeMap<u64, Message>,
    /// When each is due, and its number.
    timers: BTreeSet<(Instant, u64)>,
    bytes: usize,
}

impl Delayed {
    pub(super) fn len(&self) -> usize {
        self.jobs.len()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.jobs.len() >= MAX_JOBS || self.bytes >= MAX_BYTES
    }

    pub(super) fn push(&mut self, now: Instant, delay_ms: u64, job: Message) {
        let due = now + Duration::from_millis(delay_ms).min(LONGEST_DELAY);
        self.bytes += job.body.len();
        self.timers.insert((due, job.message_nr));
        self.jobs.insert(job.message_nr, job);
    }

    pub(super) fn take_due(&mut self, now: Instant) -> Vec<Message> {
        let mut due = Vec::new();
        while self.next_wake().is_some_and(|wake| wake <= now)
            && let Some((_, message_nr)) = self.timers.pop_first()
            && let Some(job) = self.jobs.remove(&message_nr)
        {
            self.bytes -= job.body.len();
            due.push(job);
        }
        due
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }

    pub(super) fn oldest(&self) -> Option<&Message> {
        self.jobs.values().next()
    }

    pub(super) fn into_jobs(self) -> impl Iterator<Item = Message> {
        self.jobs.into_values()
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    #[test]
    fn a_forged_delay_is_cut_to_the_longest() {
        let (now, mut delayed) = (Instant::now(), Delayed::default());
        delayed.push(now, u64::MAX, Message::default());
        assert_eq!(delayed.next_wake(), Some(now + LONGEST_DELAY));
    }

    #[test]
    fn it_is_full_by_count_or_by_bytes_until_a_job_is_due() {
        for (count, len) in [(MAX_JOBS, 1), (256, 1 << 20)] {
            let (now, mut delayed) = (Instant::now(), Delayed::default());
            let body = Bytes::from(vec![0; len]);
            for nr in 1..=count as u64 {
                assert!(!delayed.is_full());
                delayed.push(now, nr, Message::new(nr, body.clone()));
            }
            assert!(delayed.is_full());
            assert_eq!(delayed.take_due(now + Duration::from_millis(1)).len(), 1);
            assert!(!delayed.is_full());
        }
    }
}
