//! How long a worker's jobs have lately taken, found without timing each: their time together, over their number.

use std::time::{Duration, Instant};

#[derive(Debug, Default)]
pub(super) struct JobTime {
    last_change: Option<Instant>,
    /// The time that is looked back on. Time with no job running does not count.
    span: Duration,
    /// What all jobs together have run for in that time, and how many have ended.
    seconds: f64,
    jobs: f64,
}

impl JobTime {
    /// Call it before the number of running jobs changes.
    #[inline]
    pub(super) fn handle_change(&mut self, now: Instant, running: usize) {
        if let Some(last) = self.last_change.replace(now).filter(|_| running > 0) {
            let time = now.saturating_duration_since(last);
            self.span += time;
            self.seconds += time.as_secs_f64() * running as f64;
        }
    }

    /// A job has ended. What is older than `memory` fades.
    #[inline]
    pub(super) fn handle_end(&mut self, memory: Duration) {
        self.jobs += 1.0;
        if self.span > memory {
            (self.span, self.seconds, self.jobs) =
                (self.span / 2, self.seconds / 2.0, self.jobs / 2.0);
        }
    }

    pub(super) fn forget(&mut self) {
        (self.span, self.seconds, self.jobs) = (Duration::ZERO, 0.0, 0.0);
    }

    /// How many jobs so many places get through in `time`. A few quick jobs prove little, so it grows in steps.
    pub(super) fn jobs_in(&self, time: Duration, places: usize) -> usize {
        let jobs = places as f64 * time.as_secs_f64() * self.jobs / self.seconds.max(1e-9);
        jobs.min((self.jobs - 1.0) * 2.0).round() as usize
    }
}
