//! A session's sequenced messages that are sent but not settled.

use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;

use crate::protocol::{
    Message, Output,
    wire::{Ack, ShapeRef},
};

#[derive(Debug)]
pub(super) struct Slot {
    pub(super) seq_nr: u64,
    /// All of the message, unless the flow does not resend.
    pub(super) message: Message,
    pub(super) chunk: Range<usize>,
    /// The message's last chunk stands for the message. The others are settled as soon as they are read.
    pub(super) is_last: bool,
    pub(super) shape: ShapeRef,
}

impl Slot {
    /// What it counts for in the window: its chunk, and the shape that it defines.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.chunk.len()
            + if self.shape.defines {
                self.shape_len()
            } else {
                0
            }
    }

    #[inline]
    pub(super) fn shape_len(&self) -> usize {
        let shape = self.message.shape.as_ref().filter(|_| self.shape.place > 0);
        shape.map_or(0, |shape| shape.bytes().len())
    }
}

#[derive(Debug)]
pub(super) struct Window {
    slots: VecDeque<Slot>,
    next_seq_nr: u64,
    /// The next number to transmit. A resend moves it back.
    cursor: u64,
    highest_sent: u64,
    /// How many of the slots stand for a message.
    message_count: usize,
    bytes: usize,
    /// The bytes of the slots before the cursor.
    bytes_in_flight: usize,
}

impl Window {
    pub(super) fn new() -> Self {
        Self {
            slots: VecDeque::new(),
            next_seq_nr: 1,
            cursor: 1,
            highest_sent: 0,
            message_count: 0,
            bytes: 0,
            bytes_in_flight: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn message_count(&self) -> usize {
        self.message_count
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn bytes_in_flight(&self) -> usize {
        self.bytes_in_flight
    }

    pub(super) fn next_seq_nr(&self) -> u64 {
        self.next_seq_nr
    }

    pub(super) fn last_sent_seq_nr(&self) -> u64 {
        self.cursor - 1
    }

    #[inline]
    pub(super) fn push(&mut self, message: Message, chunk: Range<usize>, shape: ShapeRef) {
        let slot = Slot {
            seq_nr: self.next_seq_nr,
            is_last: chunk.end == message.body.len(),
            message,
            chunk,
            shape,
        };
        self.message_count += usize::from(slot.is_last);
        self.bytes += slot.len();
        self.slots.push_back(slot);
        self.next_seq_nr += 1;
    }

    pub(super) fn was_sent(&self, slot: &Slot) -> bool {
        slot.seq_nr <= self.highest_sent
    }

    /// The index of the slot to transmit next.
    pub(super) fn unsent(&self) -> usize {
        self.slots.partition_point(|slot| slot.seq_nr < self.cursor)
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&Slot> {
        self.slots.get(index)
    }

    /// Moves the cursor past `indices`, showing each slot to `transmit`.
    pub(super) fn advance(
        &mut self,
        indices: Range<usize>,
        keep: bool,
        mut transmit: impl FnMut(&Slot),
    ) {
        for slot in self.slots.range_mut(indices) {
            transmit(slot);
            self.cursor = slot.seq_nr + 1;
            self.highest_sent = self.highest_sent.max(slot.seq_nr);
            self.bytes_in_flight += slot.len();
            if !keep {
                slot.message.body = Bytes::new();
            }
        }
    }

    pub(super) fn rewind(&mut self, from: u64) {
        // A consumer can be ahead of the cursor, when frames from before the last resend arrived after all.
        self.cursor = from.clamp(1, self.next_seq_nr);
        self.bytes_in_flight = self.slots.range(..self.unsent()).map(Slot::len).sum();
    }

    pub(super) fn settle(&mut self, ack: &Ack, out: &mut Output) {
        let highest = ack.highest();
        let mut kept = Vec::new();
        while let Some(slot) = self.slots.front().filter(|slot| slot.seq_nr <= highest) {
            let Some(outcome) = ack.outcome(slot.seq_nr) else {
                kept.extend(self.slots.pop_front());
                continue;
            };
            self.bytes -= slot.len();
            out.status.settled_bytes += slot.chunk.len() as u64;
            if slot.seq_nr < self.cursor {
                self.bytes_in_flight -= slot.len();
            }
            if let Some(slot) = self.slots.pop_front()
                && slot.is_last
            {
                self.message_count -= 1;
                out.settled.push((slot.message, outcome));
            }
        }
        kept.into_iter()
            .rev()
            .for_each(|slot| self.slots.push_front(slot));
    }

    /// The messages whose last chunk is here.
    pub(super) fn messages(&self) -> impl Iterator<Item = &Message> {
        self.slots
            .iter()
            .filter(|slot| slot.is_last)
            .map(|slot| &slot.message)
    }

    pub(super) fn largest_chunk(&self) -> usize {
        self.slots
            .iter()
            .map(|slot| slot.chunk.len() + slot.shape_len())
            .max()
            .unwrap_or(0)
    }

    pub(super) fn ends_mid_message(&self) -> bool {
        self.slots.back().is_some_and(|slot| !slot.is_last)
    }

    /// Gives back the memory of a burst.
    pub(super) fn shrink(&mut self) {
        self.slots.shrink_to_fit();
    }
}
