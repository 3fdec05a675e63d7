//! How many jobs a worker asks for, and when it hands unstarted ones back.
//!
//! It asks for as many as it has free places, or as it has lately finished in [`HORIZON`] if that is more. So long
//! jobs are fetched one by one and tiny ones by the thousand. When the guess is wrong, [`PATIENCE`] mends it.
//!
//! On top of that it asks for as many as its places get through in a round trip, since those are still on their way.
//!
//! A handler of batches takes whatever has arrived, so jobs that are asked for only once it is free would trickle in
//! and make small batches. Its worker keeps the next batch fetched instead, and is patient for two batches' time.
//!
//! Each job from `take` comes back in `handle_settled` or `put_back`. Call `steer` in each step, before the intake transmits.

mod job_time;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use self::job_time::JobTime;
use crate::{
    consumer::{Dispatch, give_back},
    protocol::{
        Incoming, MAX_WINDOW, SequenceId, earliest,
        recv::{Backlog, Intake, Receiver, Supply},
    },
};

/// How much work is fetched ahead.
const HORIZON: Duration = Duration::from_millis(10);
/// Jobs go back to their producers when none has been started for this long.
const PATIENCE: Duration = Duration::from_millis(20);
/// They also go back when jobs have become this many times slower since they were fetched.
const SLOWDOWN: usize = 8;
/// How long a producer that is owed a turn is asked alone.
const HEAD_START: Duration = Duration::from_millis(10);

/// A longer round trip is taken for this, which bounds how long a job waits behind a long one.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(1);

/// How many chunks of a large job are asked for at a time, at least and at most. What it does not use goes to other jobs.
const CHUNKS_AHEAD: (usize, usize) = (4, 64);

#[derive(Debug, Default)]
pub(crate) struct Prefetch {
    /// The handler last asked for a job and got none.
    hungry: bool,
    /// The handler has asked for a job since jobs were last handed back.
    is_attentive: bool,
    running: usize,
    /// Taken from their sessions, but not begun. The handler gets them first.
    unstarted: VecDeque<Incoming>,
    last_start: Option<Instant>,
    /// The longest that a job has lately ended after the last start, and when that was.
    longest_run: Option<(Duration, Instant)>,
    /// The latest start of work or end of a job.
    working_since: Option<Instant>,
    /// So many jobs have lately taken so long.
    finished: u32,
    worked: Duration,
    job_time: JobTime,
    /// To the nearest producer, as of the last step.
    round_trip: Duration,
    waiting_since: Option<Instant>,
    /// The highest prefetch since no job was waiting.
    peak: usize,
    /// Producers that are new, or whose jobs were handed back. Without turns, the nearest would win every race.
    owed: VecDeque<SequenceId>,
    turn_ends: Option<Instant>,
    stopping: bool,
    /// Until the next step: no job can arrive.
    is_blocked: bool,
}

impl Prefetch {
    /// The handler asks for a job.
    #[inline]
    pub(crate) fn take<B: Backlog>(
        &mut self,
        now: Instant,
        intake: &mut Intake<B>,
        is_blocked: &dyn Fn(SequenceId) -> bool,
    ) -> Option<Incoming> {
        self.skip_recalled(intake);
        let job = match self.unstarted.is_empty() {
            true => intake.take(is_blocked),
            false => self.unstarted.pop_front(),
        };
        let taken = job.as_ref().map(|job| job.ticket.sequence_id);
        intake.out.wants_poll |= self.hungry != taken.is_none() || !self.is_attentive;
        (self.hungry, self.is_attentive) = (taken.is_none(), true);
        // Finding no job is progress too, as it reads all the chunks that have come.
        if taken.is_some()
            || intake
                .receivers
                .iter()
                .any(|receiver| !is_blocked(receiver.sequence_id))
        {
            self.waiting_since = None;
        }
        if taken.is_some() {
            if self.running == 0 {
                self.working_since = Some(now);
            }
            self.job_time.handle_change(now, self.running);
            (self.running, self.last_start) = (self.running + 1, Some(now));
            if self
                .owed
                .pop_front_if(|first| Some(*first) == taken)
                .is_some()
            {
                self.turn_ends = None;
            }
        }
        job
    }

    /// Lets go of the next unstarted jobs, as far as their producer has taken them back.
    #[inline]
    fn skip_recalled<B: Backlog>(&mut self, intake: &mut Intake<B>) {
        while let Some(job) = (self.unstarted).pop_front_if(|job| intake.is_recalled(job.ticket)) {
            give_back(&job, intake);
        }
    }

    /// Keeps a job that the handler has not begun. Sent back at once, it could come and go without ever running.
    pub(crate) fn put_back(&mut self, job: Incoming) {
        self.running -= 1;
        self.unstarted.push_back(job);
    }

    #[inline]
    pub(crate) fn handle_settled(&mut self, now: Instant) {
        self.job_time.handle_change(now, self.running);
        self.job_time.handle_end((HORIZON + self.round_trip) * 2);
        self.running -= 1;
        self.handle_run(now, now - self.last_start.unwrap_or(now));
        self.finished = self.finished.saturating_add(1);
        self.worked += self
            .working_since
            .replace(now)
            .map_or(Duration::ZERO, |since| now - since);
        while self.worked > HORIZON * 2 {
            (self.finished, self.worked) = (self.finished / 2, self.worked / 2);
        }
    }

    /// One stall must not make the worker patient for long, so the estimate grows in steps and soon expires.
    #[inline]
    fn handle_run(&mut self, now: Instant, run: Duration) {
        let (longest, at) = self.longest_run.unwrap_or((Duration::ZERO, now));
        if run >= longest || now > at + longest * 4 {
            self.longest_run = Some((run.min(longest.max(PATIENCE) * SLOWDOWN as u32), now));
        }
    }

    /// A job that is handed back starts elsewhere a round trip later at best, so it may as well wait that long here.
    fn patience(&self, batch: usize) -> Duration {
        let longest = self.longest_run.filter(|_| batch > 0);
        longest.map_or(PATIENCE, |(run, _)| PATIENCE.max(run * 2)) + self.round_trip
    }

    /// Asks for nothing more, and hands back all that is not started.
    pub(crate) fn stop(&mut self) {
        self.stopping = true;
    }

    /// The runtime is blocked, so the next step hands back all that is not started, whether or not it has arrived.
    pub(crate) fn handle_blocked(&mut self) {
        self.is_blocked = true;
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping
    }

    fn depth(&self, places: usize) -> usize {
        let per_horizon =
            u128::from(self.finished) * HORIZON.as_nanos() / self.worked.as_nanos().max(1);
        // One quick job proves little. Powers of two keep the demand from changing with every job.
        let jobs = per_horizon.min(u128::from(self.finished.saturating_sub(1)) * 2);
        let here = jobs.checked_ilog2().map_or(0, |log| 1 << log.min(16));
        // For the same reason, this keeps only its first three bits.
        let on_their_way = self
            .job_time
            .jobs_in(self.round_trip, places)
            .min(MAX_WINDOW);
        let step = (on_their_way.next_power_of_two() / 8).max(1);
        here + on_their_way.next_multiple_of(step)
    }

    /// Sets each session's demand, and says when to do so again.
    pub(crate) fn steer<B: Backlog>(
        &mut self,
        now: Instant,
        intake: &mut Intake<B>,
        dispatch: &Dispatch,
    ) -> Option<Instant> {
        let batch = Some(dispatch.batch_limit()).filter(|&limit| limit > 1);
        let (batch, places) = (batch.unwrap_or(0), dispatch.places());
        let round_trips = intake.receivers.iter().map(Receiver::round_trip);
        self.round_trip = round_trips.min().unwrap_or_default().min(MAX_ROUND_TRIP);
        let Intake { receivers, out, .. } = intake;
        let waiting = receivers
            .wake_all()
            .fold(!self.unstarted.is_empty(), |any, receiver| {
                receiver.has_waiting(out) | any
            });
        self.waiting_since = waiting.then(|| self.waiting_since.unwrap_or(now));
        let depth = self.depth(places);
        self.peak = depth.max(if waiting { self.peak } else { 0 });
        let has_slowed = self.peak > depth.max(batch).max(1) * SLOWDOWN;
        let patience = self.patience(batch);
        let has_stalled = self
            .waiting_since
            .is_some_and(|since| since + patience <= now);
        let is_blocked = std::mem::take(&mut self.is_blocked);
        let hands_back = self.stopping || is_blocked || has_slowed || has_stalled;
        for receiver in receivers.wake_all() {
            let is_owed = (hands_back && receiver.hand_back(out)) | receiver.is_new();
            if is_blocked {
                receiver.hand_back_missing(out);
            }
            if is_owed && !self.owed.contains(&receiver.sequence_id) {
                self.owed.push_back(receiver.sequence_id);
            }
        }
        if hands_back {
            (self.hungry, self.waiting_since, self.peak) = (false, None, 0);
            (self.finished, self.worked) = (0, Duration::ZERO);
            self.job_time.forget();
            self.is_attentive = false;
            for job in self.unstarted.drain(..) {
                give_back(&job, intake);
            }
        }

        let Intake { receivers, out, .. } = intake;
        let prefetch = self.depth(places);
        let wants_more = self.is_attentive && !dispatch.is_full();
        let next_batch = if wants_more { batch } else { 0 };
        let has_turn = |receiver: &&Receiver<B>| Some(&receiver.sequence_id) == self.owed.front();
        if receivers
            .iter()
            .find(has_turn)
            .is_some_and(Receiver::is_mid_message)
        {
            self.turn_ends = None;
        }
        if self.turn_ends.take_if(|end| *end <= now).is_some() {
            self.owed.pop_front();
        }
        let takes_turns = prefetch + next_batch == 0 && receivers.len() > 1;
        self.owed.retain(|owed| {
            takes_turns
                && receivers
                    .iter()
                    .any(|receiver| receiver.sequence_id == *owed)
        });
        let favoured = self.owed.front().copied();
        self.turn_ends = favoured
            .filter(|_| self.hungry)
            .map(|_| self.turn_ends.unwrap_or(now + HEAD_START));

        let free = if self.hungry && !dispatch.is_full() {
            dispatch.room().max(1)
        } else {
            0
        };
        // Each producer is asked for a whole batch, as it may be the only one with jobs.
        let share = prefetch.div_ceil(receivers.len().max(1));
        let wanted = free.max(share).max(next_batch);
        for receiver in receivers.wake_all() {
            let is_asked =
                !self.stopping && favoured.is_none_or(|favoured| favoured == receiver.sequence_id);
            let chunks = if receiver.is_mid_message() {
                receiver.chunks_left().clamp(CHUNKS_AHEAD.0, CHUNKS_AHEAD.1)
            } else {
                0
            };
            receiver.set_wanted(chunks.max(if is_asked { wanted } else { 0 }), out);
        }
        earliest([
            self.waiting_since.map(|since| since + patience),
            self.turn_ends,
        ])
    }
}
