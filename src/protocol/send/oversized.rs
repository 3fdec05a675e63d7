//! A stored message that its consumer will not take. It cannot be handed back, so it waits and is named.

use crate::{
    MessageId,
    event::Event,
    protocol::{Message, wire::envelope::message_size},
    status::Stuck,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Oversized {
    id: MessageId,
    size: usize,
    limit: usize,
}

impl Oversized {
    pub(crate) fn new(epoch: u64, message: &Message, limit: usize) -> Self {
        Self {
            id: MessageId::new(epoch, message.message_nr),
            size: message_size(message.body.len()),
            limit,
        }
    }
}

impl From<Oversized> for Event {
    fn from(Oversized { id, size, limit }: Oversized) -> Self {
        Self::TooLarge { id, size, limit }
    }
}

impl From<Oversized> for Stuck {
    fn from(Oversized { id, size, limit }: Oversized) -> Self {
        Self::TooLarge { id, size, limit }
    }
}
