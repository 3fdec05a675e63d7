//! What a consumer asks of whatever brings its messages.

use crate::protocol::{
    Incoming, SequenceId, Ticket,
    wire::{EncodedReply, Outcome, SessionId, Train},
};

pub(crate) trait Supply {
    /// The next message of any sequence that is not blocked.
    fn take(&mut self, is_blocked: &dyn Fn(SequenceId) -> bool) -> Option<Incoming>;

    /// Up to so many messages and bytes that follow the one that was just taken, with the tickets that follow its own.
    fn take_train(&mut self, _first: &Incoming, _limits: (usize, usize)) -> Train {
        Train::default()
    }

    fn settle(&mut self, ticket: Ticket, outcome: Outcome);

    /// Settles a message that wants a reply. Only sessions bring those.
    fn reply(&mut self, ticket: Ticket, _: EncodedReply) {
        self.settle(ticket, Outcome::Processed);
    }

    /// Settles as processed the `count` messages after the one with this ticket.
    fn confirm_train(&mut self, first: Ticket, count: usize) {
        (1..=count as u64).for_each(|place| self.settle(first.plus(place), Outcome::Processed));
    }

    /// Offers the supply a message that no handler has begun, to give out again. Returns it if the supply declines.
    fn put_back(&mut self, incoming: Incoming) -> Option<Incoming> {
        Some(incoming)
    }

    /// The present session of a sequence, where there are sessions.
    fn session(&self, _: SequenceId) -> Option<SessionId> {
        None
    }

    /// Whether a failed message waits for its next try at its producer. It is then settled as delayed.
    fn returns_delays(&self, _: SequenceId) -> bool {
        false
    }

    /// Whether a failed message is tried again by this consumer. If not, it is settled as returned.
    fn is_retried_here(&self, ticket: Ticket) -> bool;
}
