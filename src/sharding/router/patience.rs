//! How long the main cursor waits for a full key or lane before it skips it.
//!
//! Waiting is cheaper than reading twice, but holds up all other keys. So one wait is short, a run of waits is too, and
//! after either has run out there is none for a while.
//!
//! Call `begin` at a message that has no room, and then `poll` in each step until that gives no deadline.

use std::time::{Duration, Instant};

use super::lags::Scope;

const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A key that always makes room just in time would otherwise hold the others up for its whole backlog.
const LONGEST_RUN: Duration = Duration::from_secs(1);
/// A run ends after this long without a wait.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Patience {
    wait: Option<(Scope, Instant)>,
    /// When the first and the last wait of the run began.
    run: Option<(Instant, Instant)>,
    paused_until: Option<Instant>,
}

impl Patience {
    /// Returns whether to wait.
    pub(super) fn begin(&mut self, now: Instant, scope: Scope) -> bool {
        let run = self.run.filter(|&(_, last)| now < last + PAUSE);
        let first = run.map_or(now, |(first, _)| first);
        if now >= first + LONGEST_RUN || self.paused_until.is_some_and(|until| now < until) {
            return false;
        }
        (self.run, self.wait) = (Some((first, now)), Some((scope, now + LONGEST_WAIT)));
        true
    }

    /// The deadline of the wait, if that goes on.
    #[inline]
    pub(super) fn poll(
        &mut self,
        now: Instant,
        has_drained: impl FnOnce(Scope) -> bool,
    ) -> Option<Instant> {
        let (scope, until) = self.wait.take()?;
        if has_drained(scope) {
            return None;
        } else if now >= until {
            self.paused_until = Some(now + PAUSE);
            return None;
        }
        self.wait = Some((scope, until));
        Some(until)
    }
}
