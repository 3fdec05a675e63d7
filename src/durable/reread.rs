//! The second cursor: it reads again the unconfirmed messages that the main cursor has passed.
//!
//! The buffer has every unconfirmed message of one range of numbers, and the cursor stands in that range or at its end.
//! What it has passed is kept while there is room, since the next seek mostly goes back only a little. It changes
//! nothing in the store, nor in what is known of it.
//!
//! Call `seek`, and then `peek` and `advance` in turns. After a `peek` that is pending, `start_read` says what to read,
//! and `handle_read` takes the result.

use std::{collections::VecDeque, mem, ops::Range};

use bytes::Bytes;

use super::{
    DurableError,
    backlog::{MESSAGE_COST, StoredMessages},
    entry::{Assembler, Entry},
    operation::{Page, READ_RECORDS},
};
use crate::protocol::{Encoded, Peeked, wire::ShapeCache};

/// A longer message is most of its entry, so a copy would free nothing.
const LONGEST_COPY: usize = 256 << 10;

#[derive(Debug)]
struct Buffered {
    nr: u64,
    /// A slice of its entry.
    message: Encoded,
    /// The last of an entry pays for the entry's bytes.
    cost: usize,
}

/// A read that is under way.
#[derive(Debug)]
struct Read {
    /// The message that it is for, and the position after that message's entry.
    nr: u64,
    entry_end: u64,
}

#[derive(Debug, Default)]
pub(super) struct Reread {
    max_cost: usize,
    nrs: Range<u64>,
    buffer: VecDeque<Buffered>,
    cost: usize,
    /// The cursor, as a place in the buffer.
    index: usize,
    is_pending: bool,
    read: Option<Read>,
    /// Where the last read ended, which may be within an entry.
    position: u64,
    /// It doubles with each read since a seek left the buffer, so that a short visit reads little.
    entries_per_read: usize,
    assembler: Assembler,
    shapes: ShapeCache,
}

impl Reread {
    pub(super) fn new(max_cost: usize) -> Self {
        Self {
            max_cost,
            ..Self::default()
        }
    }

    pub(super) fn seek(&mut self, nr: u64) {
        if !(self.nrs.start..=self.nrs.end).contains(&nr) {
            *self = Self::new(self.max_cost);
            self.nrs = nr..nr;
        }
        self.index = self.buffer.partition_point(|it| it.nr < nr);
    }

    pub(super) fn peek(&mut self, backlog: &StoredMessages) -> Peeked<'_> {
        while (self.buffer.get(self.index)).is_some_and(|it| backlog.is_confirmed(it.nr)) {
            self.index += 1;
        }
        match self.buffer.get(self.index) {
            Some(next) if next.nr < backlog.passed_end() => {
                Peeked::Message(next.nr, &next.message.body)
            }
            None if backlog.first_passed(self.nrs.end).is_some() => {
                self.is_pending = true;
                Peeked::Pending
            }
            _ => Peeked::End,
        }
    }

    /// The message at the cursor. It is a copy, so that it does not keep its neighbours in memory.
    pub(super) fn message(&self) -> Option<(u64, Encoded)> {
        let next = self.buffer.get(self.index)?;
        let mut message = next.message.clone();
        if message.body.len() <= LONGEST_COPY {
            message.body = Bytes::copy_from_slice(&message.body);
        }
        Some((next.nr, message))
    }

    pub(super) fn advance(&mut self) {
        self.index = self.buffer.len().min(self.index + 1);
        self.trim();
    }

    fn trim(&mut self) {
        while self.cost > self.max_cost
            && self.index > 0
            && let Some(first) = self.buffer.pop_front()
        {
            self.nrs.start = first.nr + 1;
            self.cost -= first.cost;
            self.index -= 1;
        }
    }

    /// The positions to read, if the cursor waits for any.
    pub(super) fn start_read(&mut self, backlog: &StoredMessages) -> Option<Range<u64>> {
        if !mem::take(&mut self.is_pending) {
            return None;
        }
        let nr = backlog.first_passed(self.nrs.end)?;
        let mut entries = backlog.entries_from(nr);
        let first = entries.next()?;
        self.entries_per_read = (self.entries_per_read * 2).clamp(1, READ_RECORDS);
        let last = entries.take(self.entries_per_read - 1).last();
        self.read = Some(Read {
            nr,
            entry_end: first.end,
        });
        Some(first.start.max(self.position)..last.unwrap_or(first).end)
    }

    /// A page that was asked for before a seek to another place is dropped.
    pub(super) fn handle_read(
        &mut self,
        page: Page,
        backlog: &StoredMessages,
    ) -> Result<(), DurableError> {
        let Some(Read { nr, entry_end }) = self.read.take() else {
            return Ok(());
        };
        self.is_pending = false;
        for record in page.records {
            if let Some(entry) = self.assembler.push(record) {
                self.append(&entry, backlog)?;
            }
        }
        // The main cursor has seen to those.
        self.assembler.debris.clear();
        self.trim();
        self.position = page.next;
        match page.damage {
            Some(damage) => Err(damage),
            None if page.next >= entry_end => backlog.expect_confirmed(self.nrs.end..nr + 1),
            None => Ok(()),
        }
    }

    fn append(&mut self, entry: &Entry, backlog: &StoredMessages) -> Result<(), DurableError> {
        let (nrs, messages) = entry.messages(&mut self.shapes)?;
        backlog.check(entry, &nrs, 1)?;
        if nrs.is_empty() || nrs.end <= self.nrs.end {
            return Ok(());
        }
        backlog.expect_confirmed(self.nrs.end..nrs.start)?;
        let unread = nrs.start.max(self.nrs.end)..nrs.end;
        let mut owed = backlog.state().confirmed.gaps(unread).flatten().peekable();
        while let Some(nr) = owed.next() {
            let (body, shape) = &messages[(nr - nrs.start) as usize];
            let message = Encoded {
                body: entry.payload.slice_ref(body),
                shape: shape.clone(),
                train: None,
            };
            let cost = MESSAGE_COST + owed.peek().map_or(entry.payload.len(), |_| 0);
            self.cost += cost;
            self.buffer.push_back(Buffered { nr, message, cost });
        }
        self.nrs.end = nrs.end;
        Ok(())
    }

    #[cfg(test)]
    pub(super) fn footprint(&self) -> usize {
        self.buffer.len()
    }
}
