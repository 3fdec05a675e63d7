//! A message as the protocol sees it, on either side.

use std::sync::Arc;

use bytes::Bytes;

use crate::{id::MessageId, name::Name};

/// No setting allows a larger message.
pub(crate) const MAX_MESSAGE_SIZE: usize = 1 << 30;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Message {
    pub(crate) message_nr: u64,
    /// The attempts to process it that have failed so far.
    pub(crate) attempts: u32,
    /// It was sent in an earlier session, so it may have been processed.
    pub(crate) redelivered: bool,
    /// An [envelope](super::envelope) and the payload.
    pub(crate) body: Bytes,
}

impl Message {
    pub(crate) fn new(message_nr: u64, body: Bytes) -> Self {
        Self {
            message_nr,
            body,
            ..Self::default()
        }
    }
}

/// The messages among which order holds and duplicates are recognised. It outlasts sessions, and with a store, runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Lineage {
    pub(crate) epoch: u64,
    pub(crate) lane: u32,
}

/// Stands for a taken message until it is settled. Within a lineage, tickets sort in the order of taking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(crate) lineage: Lineage,
    pub(crate) number: u64,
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
}

/// A message that the consumer has taken and must settle.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(crate) ticket: Ticket,
    pub(crate) origin: Arc<Origin>,
    pub(crate) message: Message,
}

impl Incoming {
    pub(crate) fn id(&self) -> MessageId {
        MessageId::new(self.ticket.lineage.epoch, self.message.message_nr)
    }
}
