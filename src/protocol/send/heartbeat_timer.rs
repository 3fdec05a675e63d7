//! When a producer sends heartbeats, and how long its consumer has left them unanswered.
//!
//! The pause doubles with each heartbeat until a message is sent, and is never longer than the last heartbeat has announced. Call
//! `handle_sent` for each frame of data, `handle_beat` for each heartbeat and `handle_answer` for each `Request`. The next heartbeat is
//! due at `next_beat`.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::protocol::{
    IDLE, LatestBeat, MAX_SILENCE, MIN_PROBE, Ticks, Timing, earliest, wire::SessionId,
};

/// The pace that a flow with nothing unconfirmed backs off to.
pub(super) const IDLE_INTERVAL: Duration = Duration::from_secs(10);

/// Heartbeats are the protocol's only retry: each makes the consumer repeat whatever the producer has not heard.
#[derive(Debug)]
pub(super) struct HeartbeatTimer {
    interval: Duration,
    /// The most that a slow link may stretch the interval to.
    longest_interval: Duration,
    round_trip: Duration,
    last_sent: Instant,
    last_beat: Instant,
    beat_nr: u64,
    /// Heartbeats since the last message. Each doubles the pause before the next.
    backoff: u32,
    /// The last heartbeat found something unconfirmed, and so announced the next one within the interval.
    was_loaded: bool,
    /// Shortens pauses by so many sixty-fourths, so that flows do not beat in step.
    jitter: u32,
    rng: fastrand::Rng,
    /// The last heartbeat has had no answer of its own.
    awaits_answer: bool,
    unanswered_since: Option<Instant>,
    /// Set from a [shared heartbeat](crate::protocol::SharedHeartbeats) until the next frame.
    shared: Option<(Arc<LatestBeat>, Ticks)>,
}

impl HeartbeatTimer {
    pub(super) fn new(now: Instant, timing: Timing, round_trip: Duration, seed: u64) -> Self {
        Self {
            interval: timing.heartbeat_interval,
            longest_interval: (timing.liveness_timeout / 4).min(IDLE),
            round_trip,
            last_sent: now,
            last_beat: now,
            beat_nr: 0,
            backoff: 0,
            was_loaded: false,
            jitter: 0,
            rng: fastrand::Rng::with_seed(seed),
            awaits_answer: false,
            unanswered_since: None,
            shared: None,
        }
    }

    /// Whether the first heartbeat, which tells the consumer that it was chosen, is still to go.
    pub(super) fn is_new(&self) -> bool {
        self.beat_nr == 0
    }

    pub(super) fn unanswered_since(&self) -> Option<Instant> {
        self.unanswered_since
    }

    pub(super) fn next_beat(&self, busy: bool) -> Instant {
        let pause = self.pause(busy);
        let after_silence = self.last_sent + pause - pause / 64 * self.jitter;
        if let Some((_, ticks)) = self.shared.as_ref().filter(|_| !busy) {
            return ticks.at_or_before(after_silence);
        }
        // A consumer with a busy handler does not read messages, so only a heartbeat shows that it lives.
        let unanswered = self.unanswered_since.filter(|_| busy);
        let probe = unanswered.map(|since| since.max(self.last_beat) + self.busy_interval());
        earliest([Some(after_silence), probe]).unwrap_or(after_silence)
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip
    }

    /// Heartbeats that are closer than a round trip only add to the queue that delays their answers.
    fn busy_interval(&self) -> Duration {
        self.round_trip
            .min(self.longest_interval)
            .max(self.interval)
    }

    pub(super) fn pause(&self, busy: bool) -> Duration {
        let (first, last) = if busy {
            ((self.round_trip * 3).max(MIN_PROBE), self.busy_interval())
        } else if self.was_loaded {
            (self.interval, self.interval)
        } else {
            (self.interval, IDLE_INTERVAL.max(self.interval))
        };
        first.saturating_mul(1 << self.backoff).min(last)
    }

    pub(super) fn handle_sent(&mut self, now: Instant) {
        self.last_sent = now;
        (self.backoff, self.shared) = (0, None);
        self.unanswered_since.get_or_insert(now);
    }

    /// Returns the heartbeat's number.
    pub(super) fn handle_beat(&mut self, now: Instant, is_loaded: bool) -> u64 {
        let has_become_idle = std::mem::replace(&mut self.was_loaded, is_loaded) && !is_loaded;
        let backoff = if has_become_idle {
            1
        } else {
            (self.backoff + 1).min(16)
        };
        self.handle_sent(now);
        self.backoff = backoff;
        self.jitter = self.rng.u32(0..=8);
        self.last_beat = now;
        self.awaits_answer = true;
        self.beat_nr += 1;
        self.beat_nr
    }

    /// The heartbeat that was just sent is a shared one.
    pub(super) fn handle_shared(&mut self, latest: Arc<LatestBeat>, ticks: Ticks) {
        // Earlier than any other jitter, so that the answer is here before the sessions that it speaks for are due.
        if Arc::strong_count(&latest) > 1 {
            self.jitter += 8;
        }
        self.shared = Some((latest, ticks));
    }

    /// Call it when an idle session's heartbeat is due. Returns whether another session's has taken its place.
    pub(super) fn skip_if_spoken_for(&mut self, now: Instant, session: SessionId) -> bool {
        let Some((Some((time, speaker)), ticks)) = self
            .shared
            .as_ref()
            .map(|(latest, ticks)| (latest.get(), ticks))
        else {
            return false;
        };
        // After a pause of this process, the consumer may have given us up before the other session spoke.
        let is_on_time = now < self.last_sent + IDLE_INTERVAL + self.interval;
        let skips = speaker != session
            && !self.awaits_answer
            && is_on_time
            && now < ticks.at_or_before(time + IDLE_INTERVAL)
            && now < self.last_beat + MAX_SILENCE;
        if skips {
            (self.last_sent, self.jitter) = (time, 0);
        }
        skips
    }

    pub(super) fn handle_answer(&mut self, beat_nr: u64, session: SessionId) {
        self.unanswered_since = None;
        if beat_nr == self.beat_nr
            && std::mem::take(&mut self.awaits_answer)
            && let Some((latest, _)) = &self.shared
        {
            latest.note(self.last_beat, session);
        }
    }

    pub(super) fn handle_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = (self.round_trip * 3 + round_trip) / 4;
    }

    /// Starts the backoff again, for a frame that wants a quick answer.
    pub(super) fn hurry(&mut self) {
        (self.backoff, self.shared) = (0, None);
    }
}
