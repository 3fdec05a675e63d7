//! A message that a consumer has taken, and what names it until it is settled.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Message, PeerClock,
    wire::{Train, envelope},
};
use crate::{id::MessageId, name::Name};

/// Names a *sequence*: the messages among which order holds and duplicates are recognised. It outlasts sessions, and with a store, restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SequenceId {
    pub(crate) epoch: u64,
    pub(crate) lane: u32,
}

/// Stands for a taken message until it is settled. Within a sequence, tickets sort in the order of taking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(crate) sequence_id: SequenceId,
    pub(crate) number: u64,
}

impl Ticket {
    #[inline]
    pub(crate) fn plus(self, places: u64) -> Self {
        Self {
            number: self.number + places,
            ..self
        }
    }
}

/// Whether a taken message is still this consumer's to judge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Custody {
    Ours,
    /// Its producer has fallen silent. It may be dead, or out of reach and about to give the message to another.
    InDoubt,
    /// Its producer has taken it back.
    Moved,
}

/// What all messages of a session have in common.
#[derive(Debug)]
pub(crate) struct Origin {
    pub(crate) producer_id: Name,
    pub(crate) fencing_token: Option<u64>,
    pub(crate) clock: PeerClock,
}

/// A message that the consumer has taken and must settle.
#[derive(Clone, Debug)]
pub(crate) struct Incoming {
    pub(crate) ticket: Ticket,
    pub(crate) origin: Arc<Origin>,
    /// In a region, the number of its key's mailbox.
    pub(crate) mailbox: u64,
    /// And how many deliveries had been taken back from that key when this one was made.
    pub(crate) recalls: u32,
    pub(crate) message: Message,
}

impl Incoming {
    pub(crate) fn id(&self) -> MessageId {
        MessageId::new(self.ticket.sequence_id.epoch, self.message.message_nr)
    }

    /// `None` unless it is a request with a deadline.
    #[inline]
    pub(crate) fn time_left(&self, now: impl FnOnce() -> Instant) -> Option<Duration> {
        let deadline_ms = envelope::ask_of(&self.message.body)?.deadline_ms?;
        Some(self.origin.clock.time_left(now(), deadline_ms))
    }

    /// This message, and then those of the train that was taken with it.
    pub(crate) fn with_train(self, train: &Train) -> impl Iterator<Item = Self> + use<> {
        let rest = (1..)
            .zip(train.messages(&self.message))
            .map(|(place, message)| Self {
                ticket: self.ticket.plus(place),
                origin: self.origin.clone(),
                mailbox: self.mailbox,
                recalls: self.recalls,
                message,
            });
        let rest = Vec::from_iter(rest);
        [self].into_iter().chain(rest)
    }
}
