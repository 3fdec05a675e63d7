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
    failures: u32,
    last_error: Option<DurableError>,
}

impl Retry {
    pub(super) fn new(now: Instant, timeout: Duration) -> Self {
        Self {
            started: now,
            timeout,
            failures: 0,
            last_error: None,
        }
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
        self.failures = self.failures.saturating_add(1);
        match error.store_error() {
            Some(StoreError::Unavailable { .. }) => {}
            Some(StoreError::Full { .. } | StoreError::Denied(_)) if self.failures < FEW_TRIES => {}
            _ => return Err(error),
        }
        self.last_error = Some(error);
        Ok(now + (FIRST_DELAY * (1 << (self.failures - 1).min(16))).min(MAX_DELAY))
    }
}
