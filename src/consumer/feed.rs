//! What a consumer asks of the pattern that brings its messages.

use std::time::Instant;

use super::{ConsumerError, Dispatch};
use crate::{
    Status,
    protocol::{Custody, Mismatch, Output, Ticket, recv::Supply},
    transport::Transport,
};

/// A [`Supply`] with its I/O. It polls with the controller's waker, and never waits.
///
/// `take` and `settle` also run between steps, on the handler's thread. If they leave something to send, they set
/// [`Output::wants_poll`].
pub(crate) trait Feed: Supply + Send + 'static {
    /// Opens a step: reads control traffic and does what is due. An error stops the consumer.
    fn receive(&mut self, now: Instant) -> Result<(), ConsumerError>;

    /// Ends a step: sends what there is to send, and says when the next step is due at the latest.
    fn transmit(&mut self, now: Instant, dispatch: &mut Dispatch) -> Option<Instant>;

    /// See [`Order::keep_alive`](super::Order::keep_alive).
    fn keep_alive(&mut self, _: Instant, _spare: &Transport, _: &mut Dispatch) {}

    /// Tells the producers whether another consumer had better get their messages.
    fn set_unfit(&mut self, _: bool) {}

    fn custody(&self, ticket: Ticket) -> Custody;

    /// Tells the message's producer that it is not understood here.
    fn note_mismatch(&mut self, _: Ticket, _: Mismatch) {}

    fn output(&mut self) -> &mut Output;

    /// Its figures, and `stuck` if the feed itself is why.
    fn status(&self) -> Status;

    /// Asks for no more messages. Returns whether those that have arrived should still be delivered.
    fn stop_asking(&mut self) -> bool;

    /// Starts telling the peers. Nothing more is taken.
    fn close(&mut self);

    fn is_closed(&self) -> bool;
}
