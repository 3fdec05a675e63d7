//! The bounds and times that both ends of a session know.

use std::time::Duration;

/// No session has more sequenced messages unsettled, whatever its consumer asks for. It is async-nats' default
/// pending limit.
pub(crate) const MAX_WINDOW: usize = 65_536;
/// Nor more bytes.
pub(crate) const MAX_WINDOW_BYTES: usize = 64 << 20;
/// Every session may have this many bytes in flight.
pub(crate) const MIN_WINDOW_BYTES: usize = 4 << 10;

/// The longest delay of any kind, so that adding it to a time cannot overflow.
pub(crate) const LONGEST_DELAY: Duration = Duration::from_secs(365 * 24 * 3600);

/// A producer that announces a longer silence is idle. It gives back its share of the receive budget and of the link.
pub(crate) const IDLE: Duration = Duration::from_secs(1);

/// However short the round trip, an answer gets this long.
pub(crate) const MIN_PROBE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) heartbeat_interval: Duration,
    pub(crate) liveness_timeout: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            heartbeat_interval: Duration::from_millis(100),
            liveness_timeout: Duration::from_secs(3),
        }
    }
}
