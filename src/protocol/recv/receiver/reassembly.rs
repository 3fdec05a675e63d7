//! Joins the chunks of a large message.

use crate::protocol::{
    Message,
    wire::{FULL_FRAME, SequencedMessage},
};

/// A chunk that continues nothing.
#[derive(Debug)]
pub(super) struct Orphan;

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    message_nr: u64,
    body: Vec<u8>,
    total_len: usize,
    last_chunk_len: usize,
}

impl Reassembly {
    pub(super) fn is_under_way(&self) -> bool {
        !self.body.is_empty()
    }

    /// About how many chunks are still to come. They may be growing, so none is taken for less than a full frame.
    pub(super) fn chunks_left(&self) -> usize {
        let left = self.total_len.saturating_sub(self.body.len());
        left.div_ceil(self.last_chunk_len.max(FULL_FRAME))
    }

    /// Returns whether the message is whole. Its last chunk is then given all of the body.
    #[inline]
    pub(super) fn push(&mut self, chunk: &mut SequencedMessage) -> Result<bool, Orphan> {
        let is_uncut = chunk.offset == 0 && chunk.message.body.len() == chunk.total_len;
        match is_uncut && !self.is_under_way() {
            true => Ok(true),
            false => self.join(&mut chunk.message, chunk.offset, chunk.total_len),
        }
    }

    fn join(
        &mut self,
        message: &mut Message,
        offset: usize,
        total_len: usize,
    ) -> Result<bool, Orphan> {
        if offset == 0 {
            (self.message_nr, self.body) = (message.message_nr, Vec::new());
        } else if (message.message_nr, offset) != (self.message_nr, self.body.len()) {
            self.body = Vec::new();
            return Err(Orphan);
        }
        (self.total_len, self.last_chunk_len) = (total_len, message.body.len());
        // Grows with what has arrived, not with what the peer says will.
        let end = offset + message.body.len();
        if end > self.body.capacity() {
            self.body
                .reserve_exact(end.saturating_mul(4).min(total_len) - offset);
        }
        self.body.extend_from_slice(&message.body);
        if end < total_len {
            return Ok(false);
        }
        message.body = std::mem::take(&mut self.body).into();
        Ok(true)
    }
}
