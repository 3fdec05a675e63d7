//! A session's sequenced messages that are sent but not settled.
//!
//! Numbers are given in order and never used again. A *cursor* divides what has been sent from what is to be, and only a resend moves
//! it back. Call `push` to number a chunk, `unsent` and `advance` to make a frame, `rewind` for a resend, and `settle` for each ack.

use std::ops::Range;

use bytes::Bytes;

use crate::protocol::{
    Message, Output, Ring,
    wire::{Ack, Outcome, ShapeRef, Train},
};

#[derive(Debug)]
pub(super) struct Slot {
    /// All of the message, unless the flow does not resend.
    pub(super) message: Message,
    pub(super) chunk: Range<usize>,
    /// The message's last chunk stands for the message. The others are settled as soon as they are read.
    pub(super) is_last: bool,
    pub(super) shape: ShapeRef,
    /// The messages under the next numbers. They are sent and settled with this one, or else split off first.
    pub(super) train: Option<Box<Train>>,
}

impl Slot {
    #[inline]
    fn new(
        message: Message,
        chunk: Range<usize>,
        shape: ShapeRef,
        train: Option<Box<Train>>,
    ) -> Self {
        let is_last = chunk.end == message.body.len();
        let train = train.filter(|train| train.count > 0);
        Self {
            message,
            chunk,
            is_last,
            shape,
            train,
        }
    }

    /// A slot for a message out of this one's train.
    fn follower(&self, message: Message, train: Option<Box<Train>>) -> Self {
        let (body, shape) = (
            0..message.body.len(),
            ShapeRef {
                defines: false,
                ..self.shape
            },
        );
        Self::new(message, body, shape, train)
    }

    /// How many sequence numbers it has.
    #[inline]
    pub(super) fn count(&self) -> usize {
        1 + self.train.as_ref().map_or(0, |train| train.count)
    }

    #[inline]
    fn body_bytes(&self) -> usize {
        self.chunk.len() + self.train.as_ref().map_or(0, |train| train.body_bytes)
    }

    /// What it takes in a frame, without its label.
    #[inline]
    pub(super) fn wire_len(&self) -> usize {
        self.chunk.len() + self.train.as_ref().map_or(0, |train| train.bytes.len())
    }

    /// What it counts for in the window: its bodies, and the shape that it defines.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.body_bytes()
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
    /// How many messages are in trains, and how many in all.
    in_trains: usize,
    message_count: usize,
    /// Trains have had to be split since the window was last empty, and so are likely to be again.
    has_split: bool,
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
            in_trains: 0,
            message_count: 0,
            has_split: false,
            bytes: 0,
            bytes_in_flight: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len() + self.in_trains
    }

    pub(super) fn takes_trains(&self) -> bool {
        !self.has_split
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
    pub(super) fn push(
        &mut self,
        message: Message,
        chunk: Range<usize>,
        shape: ShapeRef,
        train: Option<Box<Train>>,
    ) {
        let slot = Slot::new(message, chunk, shape, train);
        let (seq_nr, count) = (self.next_seq_nr, slot.count());
        self.in_trains += count - 1;
        self.message_count += count - usize::from(!slot.is_last);
        self.bytes += slot.len();
        self.slots.push(seq_nr, slot);
        self.next_seq_nr += count as u64;
    }

    /// Gives each message a slot of its own.
    pub(super) fn split_trains(&mut self) {
        if std::mem::take(&mut self.in_trains) == 0 {
            return;
        }
        self.has_split = true;
        std::mem::take(&mut self.slots).remove_range(0..u64::MAX, |seq_nr, mut slot| {
            let train = slot.train.take().unwrap_or_default();
            let rest = Vec::from_iter(
                train
                    .messages(&slot.message)
                    .map(|it| slot.follower(it, None)),
            );
            for (seq_nr, slot) in (seq_nr..).zip([slot].into_iter().chain(rest)) {
                self.slots.push(seq_nr, slot);
            }
        });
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
            self.cursor = seq_nr + slot.count() as u64;
            self.highest_sent = self.highest_sent.max(self.cursor - 1);
            self.bytes_in_flight += slot.len();
            if !keep {
                slot.message.body = Bytes::new();
            }
        }
    }

    pub(super) fn rewind(&mut self, from: u64) {
        self.split_trains();
        // A consumer can be ahead of the cursor, when frames from before the last resend arrived after all.
        self.cursor = from.clamp(1, self.next_seq_nr);
        self.bytes_in_flight =
            self.bytes - self.unsent().map(|(_, slot)| slot.len()).sum::<usize>();
    }

    /// It costs what the ack settles, however much stays.
    pub(super) fn settle(&mut self, ack: &Ack, out: &mut Output) {
        let end = ack.confirmed_seq_nr + 1;
        if !ack.exceptions.is_empty() || !ack.beyond.is_empty() {
            self.split_trains();
        }
        let (confirmed, mut rest_of_train) = ((1..end, Outcome::Processed), None);
        // Exceptions come first, as they overrule the rest.
        for (seq_nrs, outcome) in ack.exceptions.iter().chain([&confirmed]).chain(&ack.beyond) {
            self.slots.remove_range(seq_nrs.clone(), |seq_nr, slot| {
                let (mut count, mut len, mut body_bytes) =
                    (slot.count(), slot.len(), slot.body_bytes());
                if let Some(train) = &slot.train {
                    let covered = usize::try_from(end - seq_nr - 1)
                        .map_or(train.count, |it| it.min(train.count));
                    if covered < train.count
                        && let Some((first, train)) = train.skip(covered, &slot.message)
                    {
                        let rest = slot.follower(first, Some(Box::new(train)));
                        (count, len, body_bytes) =
                            (covered + 1, len - rest.len(), body_bytes - rest.len());
                        self.in_trains -= 1;
                        rest_of_train = Some(rest);
                    }
                    self.in_trains -= covered;
                    let first = slot.message.message_nr + 1;
                    out.confirmed.push(first..first + covered as u64);
                }
                self.bytes -= len;
                out.status.settled_bytes += body_bytes as u64;
                if seq_nr < self.cursor {
                    self.bytes_in_flight -= len;
                }
                if slot.is_last {
                    self.message_count -= count;
                    out.settled.push((slot.message, *outcome));
                }
            });
        }
        rest_of_train
            .into_iter()
            .for_each(|rest| self.slots.push_first(end, rest));
        self.has_split &= self.len() > 0;
    }

    /// Settles the one message whose last chunk has this number, and returns that message's own.
    #[inline]
    pub(super) fn settle_one(&mut self, seq_nr: u64, out: &mut Output) -> Option<u64> {
        let slot = self.slots.get_mut(seq_nr)?;
        (slot.is_last && slot.train.is_none() && seq_nr <= self.highest_sent).then_some(())?;
        let slot = self.slots.remove(seq_nr)?;
        self.bytes -= slot.len();
        out.status.settled_bytes += slot.body_bytes() as u64;
        if seq_nr < self.cursor {
            self.bytes_in_flight -= slot.len();
        }
        self.message_count -= 1;
        let message_nr = slot.message.message_nr;
        out.settled.push((slot.message, Outcome::Processed));
        Some(message_nr)
    }

    fn slots(&self) -> impl DoubleEndedIterator<Item = &Slot> {
        self.slots.iter().map(|(_, slot)| slot)
    }

    /// The messages whose last chunk is here, but for those in trains.
    pub(super) fn messages(&self) -> impl Iterator<Item = &Message> {
        self.slots()
            .filter(|slot| slot.is_last)
            .map(|slot| &slot.message)
    }

    /// How many messages are kept and have had a chunk sent, but for those in trains.
    pub(super) fn sent_count(&self) -> usize {
        let sent = self.slots.iter().filter(|&(nr, _)| self.was_sent(nr));
        let kept = sent.filter(|(_, slot)| !slot.message.body.is_empty());
        let mut last = None;
        kept.map(|(_, slot)| slot.message.message_nr)
            .filter(|&message_nr| last.replace(message_nr) != Some(message_nr))
            .count()
    }

    /// Of those that may yet be sent. A flow that does not resend keeps no body that it has sent.
    pub(super) fn largest_chunk(&self) -> usize {
        self.slots()
            .filter(|slot| !slot.message.body.is_empty())
            .map(|slot| slot.wire_len() + slot.shape_len())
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
