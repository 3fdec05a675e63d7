//! How long the requesting application has to take one element.

use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy, Debug)]
pub(super) struct Allowance {
    pub(super) kbits_per_sec: u32,
    pub(super) base: Duration,
}

impl Default for Allowance {
    fn default() -> Self {
        Self {
            kbits_per_sec: 1000,
            base: Duration::from_secs(10),
        }
    }
}

impl Allowance {
    pub(super) fn for_packet(self, length: usize) -> Duration {
        let bytes_per_sec = f64::from(self.kbits_per_sec) * 1000.0 / 8.0;
        let transfer = Duration::try_from_secs_f64(length as f64 / bytes_per_sec);
        transfer.map_or(Duration::MAX, |time| time.saturating_add(self.base))
    }
}

/// Takes `Duration::MAX` for "never" where plain addition would panic.
pub(super) fn deadline_in(duration: Duration) -> Instant {
    const DECADE: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
    Instant::now() + duration.min(DECADE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowance_is_the_transfer_time_plus_ten_seconds() {
        let usual = Allowance::default();
        let slow = Allowance {
            kbits_per_sec: 100,
            ..usual
        };
        for (allowance, length, millis) in [
            (usual, 0, 10_000),
            (usual, 62_500, 10_500),
            (usual, 125_000, 11_000),
            (usual, 250_000, 12_000),
            (slow, 125_000, 20_000),
            (slow, 250_000, 30_000),
        ] {
            assert_eq!(allowance.for_packet(length), Duration::from_millis(millis));
        }
    }
}
