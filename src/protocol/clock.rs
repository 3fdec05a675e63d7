//! Deadlines between machines whose clocks do not agree.
//!
//! A deadline is a time on its producer's [`Clock`], and frames say what that clock reads. The consumer counts on from the
//! reading that reached it soonest. So it never takes the time for later than it is, and errs by the way there at most.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// An older reading gives way to any new one, as clocks drift and a suspended machine's may stand still.
const TRUSTED_FOR: Duration = Duration::from_secs(5);

/// A monotonic clock in milliseconds. It starts from the date, so that a stored deadline keeps its meaning after a restart.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    at: Instant,
    reading: Duration,
}

impl Clock {
    pub(crate) fn new(at: Instant, reading: Duration) -> Self {
        Self { at, reading }
    }

    pub(crate) fn read(self, now: Instant) -> u64 {
        (self.reading + now.saturating_duration_since(self.at)).as_millis() as u64
    }

    fn is_stale(self, now: Instant) -> bool {
        self.at + TRUSTED_FOR <= now
    }
}

/// What a consumer knows of one producer's clock.
#[derive(Debug, Default)]
pub(crate) struct PeerClock(Mutex<Readings>);

#[derive(Debug, Default)]
struct Readings {
    best: Option<Clock>,
    highest_ms: u64,
    /// That one came in a frame that may have waited in its subscription.
    is_untimed: bool,
}

impl PeerClock {
    /// `arrived` is `None` if that is not known.
    pub(crate) fn handle_reading(&self, arrived: Option<Instant>, ms: u64) {
        let readings = &mut *self.0.lock();
        if ms >= readings.highest_ms {
            (readings.highest_ms, readings.is_untimed) = (ms, arrived.is_none());
            arrived.into_iter().for_each(|now| readings.weigh(now));
        }
    }

    pub(crate) fn time_left(&self, now: Instant, deadline_ms: u64) -> Duration {
        let readings = &mut *self.0.lock();
        if std::mem::take(&mut readings.is_untimed) {
            readings.weigh(now);
        }
        let ms = readings.best.map_or(0, |best| best.read(now));
        Duration::from_millis(deadline_ms.saturating_sub(ms))
    }
}

impl Readings {
    fn weigh(&mut self, now: Instant) {
        let is_worse = |best: Clock| best.is_stale(now) || best.read(now) <= self.highest_ms;
        if self.best.is_none_or(is_worse) {
            self.best = Some(Clock::new(now, Duration::from_millis(self.highest_ms)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_reading_does_not_put_a_deadline_off_but_a_clock_that_stood_still_does() {
        let (start, clock) = (Instant::now(), PeerClock::default());
        let at = |ms| start + Duration::from_millis(ms);
        clock.handle_reading(Some(at(0)), 70_000);
        clock.handle_reading(Some(at(900)), 70_100);
        clock.handle_reading(None, 70_200);
        assert_eq!(clock.time_left(at(1000), 71_500).as_millis(), 500);
        assert_eq!(clock.time_left(at(9000), 71_500), Duration::ZERO);

        clock.handle_reading(None, 72_000);
        assert_eq!(clock.time_left(at(60_000), 73_000).as_millis(), 1000);
    }
}
