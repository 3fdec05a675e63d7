//! Joins the chunks of a large message.

use crate::protocol::{Message, sequenced::SequencedMessage};

/// A chunk that continues nothing.
#[derive(Debug)]
pub(super) struct Orphan;

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    message_nr: u64,
    body: Vec<u8>,
}

impl Reassembly {
    pub(super) fn is_under_way(&self) -> bool {
        !self.body.is_empty()
    }

    /// Returns the message once it is whole.
    #[inline]
    pub(super) fn push(&mut self, chunk: SequencedMessage) -> Result<Option<Message>, Orphan> {
        let SequencedMessage {
            mut message,
            offset,
            total_len,
            ..
        } = chunk;
        if offset == 0 {
            (self.message_nr, self.body) = (message.message_nr, Vec::new());
            if message.body.len() == total_len {
                return Ok(Some(message));
            }
        } else if (message.message_nr, offset) != (self.message_nr, self.body.len()) {
            self.body = Vec::new();
            return Err(Orphan);
        }
        // Grows with what has arrived, not with what the peer says will.
        let end = offset + message.body.len();
        if end > self.body.capacity() {
            self.body
                .reserve_exact(end.saturating_mul(4).min(total_len) - offset);
        }
        self.body.extend_from_slice(&message.body);
        if end < total_len {
            return Ok(None);
        }
        message.body = std::mem::take(&mut self.body).into();
        Ok(Some(message))
    }
}
