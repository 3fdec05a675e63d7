//! When to repeat a call to the store that failed, and when to give up.

use std::time::{Duration, Instant};

use super::{DurableError, StoreError};

const FIRST_DELAY: Duration = Duration::from_millis(10);
const MAX_DELAY: Duration = Duration::from_secs(1);

/// Space and permission seldom come back by themselves, so their lack is reported after about a second.
const FEW_TRIES: u32 = 8;

/// The tries of one operation.
#[derive(Debug)]
pub(super) struct Retry {
    started: Instant,
    timeout: Duration,
    outages: u32,
    /// Counted apart, so that an outage does not use up their few tries.
    refusals: u32,
    last_error: Option<DurableError>,
}

impl Retry {
    pub(super) fn new(now: Instant, timeout: Duration) -> Self {
        Self {
            started: now,
            timeout,
            outages: 0,
            refusals: 0,
            last_error: None,
        }
    }

    pub(super) fn restart_clock(&mut self, now: Instant) {
        self.started = now;
    }

    /// `None` if the timeout is too long for the clock, which means never.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.started.checked_add(self.timeout)
    }

    /// What to report at the deadline.
    pub(super) fn expired(&self) -> DurableError {
        let timed_out = DurableError::TimedOut {
            timeout: self.timeout,
        };
        self.last_error.clone().unwrap_or(timed_out)
    }

    pub(super) fn last_error(&self) -> Option<&DurableError> {
        self.last_error.as_ref()
    }

    /// Returns when to try again, or the error if that is of no use.
    pub(super) fn handle_failure(
        &mut self,
        now: Instant,
        error: DurableError,
    ) -> Result<Instant, DurableError> {
        let failures = match error.store_error() {
            Some(StoreError::Unavailable { .. }) => &mut self.outages,
            Some(StoreError::Full { .. } | StoreError::Denied(_))
                if self.refusals + 1 < FEW_TRIES =>
            {
                &mut self.refusals
            }
            _ => return Err(error),
        };
        let delay = (FIRST_DELAY * (1 << (*failures).min(16))).min(MAX_DELAY);
        *failures = failures.saturating_add(1);
        self.last_error = Some(error);
        Ok(now + delay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_store_gets_the_same_tries_after_an_outage() {
        let now = Instant::now();
        for outages in [0, 20] {
            let mut retry = Retry::new(now, Duration::MAX);
            let mut fail = |error: StoreError| retry.handle_failure(now, error.into());
            (0..outages).for_each(|_| _ = fail(StoreError::unavailable("away")).unwrap());
            let repeats = std::iter::from_fn(|| fail(StoreError::full("no space")).ok());
            let waited: Duration = repeats.map(|at| at - now).sum();
            assert_eq!(waited, Duration::from_millis(1270));
        }
    }
}
