//! What a receiver asks of the place where its frames wait.

use bytes::Bytes;

/// The subscription in which a session's frames wait until the consumer has room for what they hold.
pub(crate) trait Backlog {
    /// The oldest frame. `None` must mean that there is none.
    fn next_frame(&mut self) -> Option<Bytes>;

    /// How many frames were dropped for lack of room since the last call, as far as is known.
    fn take_overflows(&mut self) -> u64;

    /// Trades the session's share of the connection's byte budget for a new one of at most `wanted`.
    fn grant(&mut self, wanted: usize) -> usize;

    /// What the session's deliveries carry to prove ownership.
    fn fencing_token(&self) -> Option<u64> {
        None
    }
}
