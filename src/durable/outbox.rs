//! The durable queue as a state machine: it decides what to ask of the store next, one operation at a time.
//!
//! Messages that arrive during a write form the next one, so writes are grouped without a timer. A route gets a message only once it is
//! stored, and a record is removed only once a stored checkpoint has confirmed all of it.
//!
//! Call `accept` and `confirm` at any time. Answer each operation from `poll_operation` with one `handle_completion`, and poll again
//! after that or at `next_wake`.

use std::{
    mem,
    ops::Range,
    time::{Duration, Instant},
};

use super::{
    DurableError, StoreError,
    backlog::{MESSAGE_COST, Mark, StoredMessages},
    checkpoint::Owner,
    entry::LENGTH_PREFIX,
    operation::{Completion, Operation, Page},
    ranges::Ranges,
    recovery::Recovered,
    reread::Reread,
    retry::Retry,
    writer::{RecordWriter, Written},
};
use crate::protocol::{Checkpoints, Cursor, Encoded, History, Message, Peeked, Stored};

/// How long a confirmation may wait for others to be stored with it.
const CHECKPOINT_DELAY: Duration = Duration::from_millis(100);
/// A checkpoint waits that long again for each so many of its ranges, which are a megabyte.
const RANGES_PER_DELAY: usize = 65_536;

/// With this many entries held, or ranges in a checkpoint, a route may skip no more messages.
const MAX_FRAGMENTS: usize = 262_144;

/// How often a producer that writes nothing looks whether it has been replaced.
const OWNER_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// How long the messages before a damaged record have to be confirmed.
const DAMAGE_GRACE: Duration = Duration::from_secs(2);

const REMOVE_RANGES: usize = 256;

#[derive(Clone, Copy, Debug)]
pub(crate) struct OutboxLimits {
    pub(crate) backlog_messages: u64,
    pub(crate) backlog_bytes: u64,
    pub(crate) store_timeout: Duration,
    /// Bounds the messages that wait for a write, and again those that wait for demand.
    pub(crate) buffer_bytes: usize,
}

impl Default for OutboxLimits {
    fn default() -> Self {
        Self {
            backlog_messages: 10_000_000,
            backlog_bytes: 4 << 30,
            store_timeout: Duration::from_secs(30),
            buffer_bytes: 4 << 20,
        }
    }
}

/// The entries that are being written.
#[derive(Debug, Default)]
struct Group {
    messages: Vec<Written>,
    /// Where the checkpoint lies, and which records it makes needless.
    checkpoint: Option<(Range<u64>, Ranges)>,
}

#[derive(Debug)]
struct PendingOperation {
    operation: Operation,
    retry: Retry,
    /// `None` while the store is at work.
    repeat_at: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct Outbox {
    limits: OutboxLimits,
    writer: RecordWriter,
    backlog: StoredMessages,
    reread: Reread,
    /// Whose read is under way, or was the last.
    reader: Cursor,
    has_skipped: bool,
    max_fragments: usize,
    first_new_nr: u64,
    intake: Vec<Encoded>,
    intake_bytes: usize,
    group: Group,
    attempt: Option<PendingOperation>,
    read_last: bool,
    checkpoint_due: Option<Instant>,
    checkpoints: Checkpoints,
    owner_check_due: Instant,
    /// What lies ahead of a cursor, and when to stop for it at the latest.
    damage: Option<(DurableError, Instant)>,
    is_reread_damaged: bool,
    finishing: bool,
}

impl Outbox {
    pub(crate) fn new(recovered: Recovered, limits: OutboxLimits, now: Instant) -> Self {
        let (tip, at) = (recovered.writer.tip(), recovered.checkpoint_at);
        let stored = Mark {
            position: at.end,
            nr: tip.next_nr,
        };
        let (state, read_ahead) = (recovered.checkpoint, limits.buffer_bytes);
        Self {
            limits,
            writer: recovered.writer,
            backlog: StoredMessages::new(tip.epoch, state, at, stored, read_ahead),
            reread: Reread::new(read_ahead),
            reader: Cursor::Main,
            has_skipped: false,
            max_fragments: MAX_FRAGMENTS,
            first_new_nr: tip.next_nr,
            intake: Vec::new(),
            intake_bytes: 0,
            group: Group::default(),
            attempt: None,
            read_last: false,
            checkpoint_due: None,
            checkpoints: Checkpoints::default(),
            owner_check_due: now + OWNER_CHECK_INTERVAL,
            damage: None,
            is_reread_damaged: false,
            finishing: false,
        }
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.backlog.state().epoch
    }

    pub(crate) fn history(&self) -> &History {
        &self.backlog.state().history
    }

    pub(crate) fn owner(&self) -> &Owner {
        &self.backlog.state().owner
    }

    /// The number that the next message gets.
    pub(crate) fn next_nr(&self) -> u64 {
        self.writer.tip().next_nr + self.intake.len() as u64
    }

    /// Every message with a lower number is stored.
    pub(crate) fn stored_end(&self) -> u64 {
        self.backlog.stored_end()
    }

    pub(crate) fn checkpoints(&self) -> Checkpoints {
        self.checkpoints
    }

    pub(crate) fn unconfirmed(&self) -> u64 {
        self.next_nr() - 1 - self.backlog.confirmed_count()
    }

    pub(crate) fn first_unconfirmed(&self) -> Option<u64> {
        self.backlog.state().first_unconfirmed(self.next_nr())
    }

    /// Counts whole entries: a confirmed message takes space until its neighbours are confirmed too.
    pub(crate) fn backlog_bytes(&self) -> u64 {
        let intake = (self.intake_bytes + LENGTH_PREFIX * self.intake.len()) as u64;
        let written = self.writer.tip().written_bytes + intake;
        written.saturating_sub(self.backlog.state().released_bytes)
    }

    /// How many more messages to let in. The byte limits only close the door, so the last ones in may pass them.
    pub(crate) fn room(&self) -> usize {
        let is_doomed = self.damage.is_some() || self.diverged_at().is_some();
        if is_doomed || self.backlog_bytes() >= self.limits.backlog_bytes {
            return 0;
        }
        let intake = self.intake_bytes + MESSAGE_COST * self.intake.len();
        let buffer = self.limits.buffer_bytes.saturating_sub(intake);
        let backlog = self.limits.backlog_messages;
        let backlog = backlog.saturating_sub(self.unconfirmed());
        backlog.min(buffer.div_ceil(MESSAGE_COST) as u64) as usize
    }

    /// Takes a message, room or not, and gives it the [next number](Self::next_nr).
    pub(crate) fn accept(&mut self, message: Encoded) {
        self.intake_bytes += message.body.len();
        self.intake.push(message);
    }

    /// The next stored message that is unconfirmed, in order, each once.
    ///
    /// One that an earlier run stored may have been sent, and is marked as redelivered.
    pub(crate) fn poll_message(&mut self) -> Option<Message> {
        self.backlog.pop().map(|next| self.message(next))
    }

    fn message(&self, (nr, encoded): (u64, Encoded)) -> Message {
        Message::numbered(nr, encoded).redelivered(nr < self.first_new_nr)
    }

    /// Takes the numbers of messages that a cursor gave, in any order.
    pub(crate) fn confirm(&mut self, now: Instant, nrs: Range<u64>) {
        if !self.backlog.confirm(nrs) {
            return;
        }
        let delays = 1 + self.backlog.confirmed_ranges() / RANGES_PER_DELAY;
        (self.checkpoint_due).get_or_insert_with(|| now + CHECKPOINT_DELAY * delays as u32);
        // A cursor that skips finds damage long before the messages ahead of it have had their turn.
        if let Some((_, deadline)) = self.damage.as_mut().filter(|_| self.has_skipped) {
            *deadline = now + DAMAGE_GRACE;
        }
    }

    /// Stores what is accepted and the verdict, and then fails. If the other copy is merely a producer that has taken
    /// this store over, the write fails first, and says that.
    pub(crate) fn handle_divergence(&mut self, now: Instant, message_nr: u64) {
        self.backlog.set_diverged(message_nr);
        self.checkpoint_due = Some(now);
    }

    fn diverged_at(&self) -> Option<u64> {
        self.backlog.state().diverged_at
    }

    /// From now on stores confirmations without delay, and reads nothing more.
    pub(crate) fn finish(&mut self) {
        self.finishing = true;
    }

    /// Whether all messages and confirmations are stored, and all needless records removed.
    pub(crate) fn is_flushed(&self) -> bool {
        self.has_written_all() && self.diverged_at().is_none()
    }

    fn has_written_all(&self) -> bool {
        let writing = self.attempt.as_ref().is_some_and(PendingOperation::writes);
        self.intake.is_empty()
            && self.writer.is_idle()
            && self.checkpoint_due.is_none()
            && !self.backlog.has_garbage()
            && !writing
    }

    /// The messages that are not known to be stored, with their numbers.
    pub(crate) fn unstored(&self) -> impl Iterator<Item = (u64, &Encoded)> {
        let writing = self.group.messages.iter().flat_map(|entry| &entry.messages);
        (self.stored_end()..).zip(writing.chain(&self.intake))
    }

    /// The store's task could not run until now, so that time does not count against its timeout.
    pub(crate) fn excuse_store(&mut self, now: Instant) {
        (self.attempt.iter_mut()).for_each(|attempt| attempt.retry.restart_clock(now));
    }

    /// Why the present operation is being repeated.
    pub(crate) fn trouble(&self) -> Option<&DurableError> {
        self.attempt.as_ref()?.retry.last_error()
    }

    /// What to ask of the store, unless it is at work. An error is final.
    pub(crate) fn poll_operation(
        &mut self,
        now: Instant,
    ) -> Result<Option<Operation>, DurableError> {
        if let Some((damage, deadline)) = &self.damage
            && (now >= *deadline || self.backlog.is_settled() && self.is_flushed())
        {
            return Err(damage.clone());
        }
        if let Some(seq_nr) = self.diverged_at().filter(|_| self.has_written_all()) {
            return Err(DurableError::Diverged { seq_nr });
        }
        if let Some(attempt) = &mut self.attempt {
            if attempt.retry.deadline().is_some_and(|at| now >= at) {
                return Err(attempt.retry.expired());
            }
            let due = attempt.repeat_at.take_if(|at| now >= *at);
            return Ok(due.map(|_| attempt.operation.clone()));
        }
        let operation = self.next_operation(now);
        self.attempt = operation.clone().map(|operation| PendingOperation {
            operation,
            retry: Retry::new(now, self.limits.store_timeout),
            repeat_at: None,
        });
        Ok(operation)
    }

    /// Removal goes first, as a write may need its space. Reads and writes take turns.
    fn next_operation(&mut self, now: Instant) -> Option<Operation> {
        if self.backlog.has_garbage() {
            return Some(Operation::Remove(self.backlog.take_garbage(REMOVE_RANGES)));
        }
        let end = self.writer.end();
        let checkpoint = self.checkpoint_due;
        let is_ending = self.finishing || self.diverged_at().is_some();
        let checkpoint = checkpoint.is_some_and(|at| now >= at || is_ending);
        let write = checkpoint || !self.intake.is_empty() || !self.writer.is_idle();
        let may_read = !(is_ending || write && self.read_last);
        let read = may_read.then(|| self.start_read()).flatten();
        self.read_last = read.is_some();
        if let Some(positions) = read {
            Some(Operation::Read { end, positions })
        } else if write {
            if self.writer.is_idle() {
                self.start_group(checkpoint);
            }
            let records = self.writer.next_records();
            Some(Operation::Append { end, records })
        } else {
            (now >= self.owner_check_due).then_some(Operation::CheckOwner { end })
        }
    }

    /// The main cursor goes first. It stands still during a re-read, so it soon has enough.
    fn start_read(&mut self) -> Option<Range<u64>> {
        if let Some(positions) = self.backlog.wants_read().filter(|_| self.damage.is_none()) {
            self.reader = Cursor::Main;
            return Some(positions);
        } else if self.is_reread_damaged {
            return None;
        }
        self.reader = Cursor::Second;
        self.reread.start_read(&self.backlog)
    }

    fn handle_read(&mut self, now: Instant, page: Page) {
        let result = match self.reader {
            Cursor::Main => self.backlog.handle_read(page),
            Cursor::Second => self.reread.handle_read(page, &self.backlog),
        };
        if let Err(damage) = result {
            self.is_reread_damaged |= self.reader == Cursor::Second;
            self.damage = Some((damage, now + DAMAGE_GRACE));
        }
    }

    fn start_group(&mut self, checkpoint: bool) {
        self.intake_bytes = 0;
        self.group.messages = self.writer.write_messages(mem::take(&mut self.intake));
        if checkpoint {
            self.checkpoint_due = None;
            self.checkpoints.begun += 1;
            let at = self.writer.write_checkpoint(self.backlog.state());
            self.group.checkpoint = Some((at, self.backlog.take_released()));
        }
    }

    /// Takes the result of the last operation. An error is final.
    pub(crate) fn handle_completion(
        &mut self,
        now: Instant,
        outcome: Result<Completion, DurableError>,
    ) -> Result<(), DurableError> {
        let mut attempt = self.attempt.take().expect("an operation is under way");
        self.owner_check_due = now + OWNER_CHECK_INTERVAL;
        let is_owner_check = matches!(attempt.operation, Operation::CheckOwner { .. });
        match outcome {
            Ok(Completion::Appended(records)) => self.handle_appended(records),
            Ok(Completion::Read(page)) => self.handle_read(now, page),
            Ok(Completion::Done) => {}
            // A producer that needs nothing from its store outlasts any outage.
            Err(error)
                if is_owner_check
                    && matches!(error.store_error(), Some(StoreError::Unavailable { .. })) => {}
            Err(error) => {
                attempt.repeat_at = Some(attempt.retry.handle_failure(now, error)?);
                self.attempt = Some(attempt);
            }
        }
        Ok(())
    }

    fn handle_appended(&mut self, records: usize) {
        self.writer.handle_stored(records);
        if self.writer.is_idle() {
            let group = mem::take(&mut self.group);
            for entry in group.messages {
                self.backlog.handle_messages_stored(entry);
            }
            if let Some((at, released)) = group.checkpoint {
                self.backlog.handle_checkpoint_stored(at, &released);
                self.checkpoints.stored += 1;
            }
        }
    }

    /// When to call [`poll_operation`](Self::poll_operation) again if nothing else happens.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let own = match &self.attempt {
            Some(attempt) => [attempt.repeat_at, attempt.retry.deadline()],
            None => [self.checkpoint_due, Some(self.owner_check_due)],
        };
        let damage = self.damage.as_ref().map(|(_, deadline)| *deadline);
        own.into_iter().chain([damage]).flatten().min()
    }

    #[cfg(test)]
    pub(crate) fn footprint(&self) -> usize {
        self.backlog.footprint() + self.reread.footprint() + self.unstored().count()
    }

    #[cfg(test)]
    pub(crate) fn limit_fragments(&mut self, max_fragments: usize) {
        self.max_fragments = max_fragments;
    }

    #[cfg(test)]
    pub(crate) fn confirmed_ranges(&self) -> usize {
        self.backlog.confirmed_ranges()
    }
}

impl Stored for Outbox {
    fn peek(&mut self, cursor: Cursor) -> Peeked<'_> {
        match (cursor, self.backlog.peek()) {
            (Cursor::Main, Some((nr, message))) => Peeked::Message(*nr, &message.body),
            (Cursor::Main, None) => Peeked::Pending,
            (Cursor::Second, _) => self.reread.peek(&self.backlog),
        }
    }

    fn take(&mut self, cursor: Cursor) -> Option<Message> {
        if cursor == Cursor::Main {
            return self.poll_message();
        }
        let next = self.reread.message()?;
        self.reread.advance();
        Some(self.message(next))
    }

    fn skip(&mut self, cursor: Cursor) {
        self.has_skipped = true;
        match cursor {
            Cursor::Main => drop(self.backlog.pop()),
            Cursor::Second => self.reread.advance(),
        }
    }

    fn seek(&mut self, message_nr: u64) {
        self.reread.seek(message_nr);
    }

    fn close_second(&mut self) {
        self.reread = Reread::new(self.limits.buffer_bytes);
    }

    fn is_fragmented(&self) -> bool {
        let backlog = &self.backlog;
        backlog.held_entries().max(backlog.confirmed_ranges()) >= self.max_fragments
    }
}

impl PendingOperation {
    fn writes(&self) -> bool {
        matches!(
            self.operation,
            Operation::Append { .. } | Operation::Remove(_)
        )
    }
}
