//! A controller's figures at one moment.

/// A snapshot of a controller. Counts run from its start; a figure that is not about this controller is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The peers that are connected and alive.
    pub peers: Vec<String>,
    /// Messages that a producer has accepted, or that a consumer has taken, and that are not yet settled.
    pub unconfirmed: u64,
    /// Messages that were processed.
    pub confirmed: u64,
    /// The bytes that a producer's consumers have settled. It grows chunk by chunk while a large message is under way.
    pub settled_bytes: u64,
    /// How many more messages a producer would accept now, or a consumer's smallest present window.
    pub window: usize,
    /// Gaps that led to a resend.
    pub resends: u64,
    /// Messages and chunks that arrived again and were dropped.
    pub duplicates: u64,
    /// Messages and chunks that went missing in a flow that does not resend, or that a source's stream removed unread.
    pub lost: u64,
    /// Deliveries that failed and were scheduled again.
    pub retries: u64,
    /// Messages that a dead-letter handler has taken.
    pub dead_letters: u64,
    /// Frames that the client reported dropping from a full subscription.
    pub slow_consumer_signals: u64,
    /// Frames that were dropped as foreign, damaged or from a later release.
    pub invalid_frames: u64,
    /// The consumer sequence in a JetStream source's latest heartbeat.
    pub last_consumer_seq: u64,
    /// The stream sequence in a JetStream source's latest heartbeat.
    pub last_stream_seq: u64,
}
