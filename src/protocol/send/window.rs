//! A session's sequenced messages that are sent but not settled.

use std::ops::Range;

use bytes::Bytes;

use crate::protocol::{
    Message, Output, Ring,
    wire::{Ack, Outcome, ShapeRef},
};

#[derive(Debug)]
pub(super) struct Slot {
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
    slots: Ring<Slot>,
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
            slots: Ring::default(),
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
            is_last: chunk.end == message.body.len(),
            message,
            chunk,
            shape,
        };
        self.message_count += usize::from(slot.is_last);
        self.bytes += slot.len();
        self.slots.push(self.next_seq_nr, slot);
        self.next_seq_nr += 1;
    }

    pub(super) fn was_sent(&self, seq_nr: u64) -> bool {
        seq_nr <= self.highest_sent
    }

    /// The slots to transmit next.
    #[inline]
    pub(super) fn unsent(&self) -> impl Iterator<Item = (u64, &Slot)> {
        self.slots.iter_from(self.cursor)
    }

    /// Moves the cursor past `count` slots, showing each to `transmit`.
    pub(super) fn advance(&mut self, count: usize, keep: bool, mut transmit: impl FnMut(&Slot)) {
        for (seq_nr, slot) in self.slots.iter_mut_from(self.cursor).take(count) {
            transmit(slot);
            self.cursor = seq_nr + 1;
            self.highest_sent = self.highest_sent.max(seq_nr);
            self.bytes_in_flight += slot.len();
            if !keep {
                slot.message.body = Bytes::new();
            }
        }
    }

    pub(super) fn rewind(&mut self, from: u64) {
        // A consumer can be ahead of the cursor, when frames from before the last resend arrived after all.
        self.cursor = from.clamp(1, self.next_seq_nr);
        self.bytes_in_flight =
            self.bytes - self.unsent().map(|(_, slot)| slot.len()).sum::<usize>();
    }

    /// It costs what the ack settles, however much stays.
    pub(super) fn settle(&mut self, ack: &Ack, out: &mut Output) {
        let confirmed = (1..ack.confirmed_seq_nr + 1, Outcome::Processed);
        // Exceptions come first, as they overrule the rest.
        for (seq_nrs, outcome) in ack.exceptions.iter().chain([&confirmed]).chain(&ack.beyond) {
            self.slots.remove_range(seq_nrs.clone(), |seq_nr, slot| {
                self.bytes -= slot.len();
                out.status.settled_bytes += slot.chunk.len() as u64;
                if seq_nr < self.cursor {
                    self.bytes_in_flight -= slot.len();
                }
                if slot.is_last {
                    self.message_count -= 1;
                    out.settled.push((slot.message, *outcome));
                }
            });
        }
    }

    fn slots(&self) -> impl DoubleEndedIterator<Item = &Slot> {
        self.slots.iter().map(|(_, slot)| slot)
    }

    /// The messages whose last chunk is here.
    pub(super) fn messages(&self) -> impl Iterator<Item = &Message> {
        self.slots()
            .filter(|slot| slot.is_last)
            .map(|slot| &slot.message)
    }

    pub(super) fn largest_chunk(&self) -> usize {
        self.slots()
            .map(|slot| slot.chunk.len() + slot.shape_len())
            .max()
            .unwrap_or(0)
    }

    pub(super) fn ends_mid_message(&self) -> bool {
        self.slots().next_back().is_some_and(|slot| !slot.is_last)
    }

    /// Gives back the memory of a burst.
    pub(super) fn shrink(&mut self) {
        self.slots.shrink();
    }
}
