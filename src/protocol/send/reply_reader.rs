//! Reads a session's stream of replies, and tells the consumer how much more of it to send.
//!
//! Bytes are read once and in order, and a gap starts a new round. The credit follows what has arrived lately. So it doubles
//! with each round trip while the link keeps up, and never puts much more than two [periods](MIN_PERIOD) of data on a slow one.
//!
//! Give each `Request`'s piece to `handle_piece`, and then call `poll_reply` until it has nothing. Each frame to the consumer
//! takes a `credit`, and `wants_heartbeat` says when that cannot wait for the next.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::Mutex;

use crate::protocol::{
    MIN_WINDOW_BYTES, Output,
    wire::{
        EncodedReply, ReceivedShapes, RecordHeader, ReplyCredit, ReplyKind, ReplyPiece, RunId,
        envelope::message_size,
        fields::{FrameError, Reader},
    },
};

/// What may be on its way to one producer, and in one session.
const MAX_IN_TRANSIT: usize = 8 << 20;
const MAX_IN_SESSION: usize = 1 << 20;
const MIN_PERIOD: Duration = Duration::from_millis(100);
/// A busy session may need no heartbeat, but only those tell the consumer the time.
const CLOCK_INTERVAL: Duration = Duration::from_secs(1);
/// A longer reply takes the buffer with it, and a shorter one is copied out.
const MAX_COPIED: usize = 16 << 10;

/// A record whose header has been read.
#[derive(Debug)]
struct OpenRecord {
    seq_nr: u64,
    reply: EncodedReply,
    /// Of the body, which is dropped as it comes if it is too large.
    len: usize,
    is_dropped: bool,
}

#[derive(Debug)]
pub(super) struct ReplyReader {
    max_reply_size: usize,
    credit: ReplyCredit,
    buffer: BytesMut,
    record: Option<OpenRecord>,
    shapes: ReceivedShapes,
    /// With a store: the checkpoints that will confirm the replies up to these offsets. There are at most two.
    unreleased: VecDeque<(u64, u64)>,
    /// The bytes that came in this period and in the one before, and when this one began.
    recent: [usize; 2],
    period_start: Option<Instant>,
    shortest_round_trip: Arc<Mutex<Duration>>,
    /// The credit that the consumer is sure to read, whatever its handler does.
    told_up_to: u64,
    last_heartbeat: Option<Instant>,
    is_urgent: bool,
    is_consumer_closing: bool,
    has_answer: bool,
    readers: Arc<()>,
}

impl ReplyReader {
    pub(super) fn new(consumer: RunId, max_reply_size: usize, out: &mut Output) -> Self {
        Self {
            max_reply_size,
            credit: ReplyCredit::default(),
            buffer: BytesMut::new(),
            record: None,
            shapes: ReceivedShapes::default(),
            unreleased: VecDeque::new(),
            recent: [0; 2],
            period_start: None,
            shortest_round_trip: out.paths.shortest_round_trip(consumer),
            told_up_to: 0,
            last_heartbeat: None,
            is_urgent: false,
            is_consumer_closing: false,
            has_answer: false,
            readers: out.reply_readers.get_or_insert_default().clone(),
        }
    }

    /// Whether the consumer has shown that it knows of replies.
    pub(super) fn has_answer(&self) -> bool {
        self.has_answer
    }

    /// Whether the consumer keeps replies until the store has their confirmations.
    pub(super) fn awaits_store(&self) -> bool {
        !self.unreleased.is_empty()
    }

    /// Returns whether it shows a new gap.
    pub(super) fn handle_piece(&mut self, now: Instant, piece: &ReplyPiece) -> bool {
        self.has_answer = true;
        self.is_consumer_closing |= piece.is_closing;
        self.is_urgent |= piece.is_closing;
        let Some(seen) = self.credit.received.checked_sub(piece.offset) else {
            let is_new_gap = piece.round >= self.credit.round;
            if is_new_gap {
                (self.credit.round, self.is_urgent) = (self.credit.round + 1, true);
            }
            return is_new_gap;
        };
        let new = piece.bytes.get(seen as usize..).unwrap_or_default();
        let new = &new[..new
            .len()
            .min((self.credit.up_to - self.credit.received) as usize)];
        self.buffer.extend_from_slice(new);
        self.credit.received += new.len() as u64;
        self.handle_time(now);
        self.recent[0] += new.len();
        false
    }

    /// The next whole reply, with its request's sequence number. After an error, the stream cannot be read on.
    pub(super) fn poll_reply(
        &mut self,
        out: &mut Output,
    ) -> Result<Option<(u64, EncodedReply)>, FrameError> {
        if self.record.is_none() {
            self.record = self.read_header(out)?;
        }
        if let Some(record) = self.record.as_mut().filter(|record| record.is_dropped) {
            let len = record.len.min(self.buffer.len());
            self.buffer.advance(len);
            record.len -= len;
        }
        let Some(mut record) = self.record.take_if(|it| it.len <= self.buffer.len()) else {
            return Ok(None);
        };
        if record.len > MAX_COPIED {
            let rest = BytesMut::from(&self.buffer[record.len..]);
            self.buffer.truncate(record.len);
            record.reply.body = std::mem::replace(&mut self.buffer, rest).freeze();
        } else if !record.is_dropped {
            record.reply.body = Bytes::copy_from_slice(&self.buffer[..record.len]);
            self.buffer.advance(record.len);
        }
        let end = self.credit.received - self.buffer.len() as u64;
        match out.checkpoints {
            Some(checkpoints) => {
                self.release(out);
                let covering = checkpoints.begun + 1;
                self.unreleased.pop_back_if(|last| last.0 == covering);
                self.unreleased.push_back((covering, end));
            }
            None => self.credit.released = end,
        }
        Ok(Some((record.seq_nr, record.reply)))
    }

    fn read_header(&mut self, out: &mut Output) -> Result<Option<OpenRecord>, FrameError> {
        let mut stream = Reader(&self.buffer);
        let Some(header) = RecordHeader::read(&mut stream)? else {
            return Ok(None);
        };
        if let Some(definition) = header.definition {
            (self.shapes).define(header.shape_place, out.shapes.get(definition));
        }
        let size = message_size(header.len);
        // What says why there is no reply must pass any limit.
        let is_dropped =
            size > self.max_reply_size && (header.kind == ReplyKind::Value || size > MAX_COPIED);
        let reply = match is_dropped {
            true => EncodedReply::too_large(size, self.max_reply_size),
            false => EncodedReply {
                kind: header.kind,
                may_have_run: header.may_have_run,
                body: Bytes::new(),
                shape: self.shapes.get(header.shape_place),
            },
        };
        let record = OpenRecord {
            seq_nr: header.seq_nr,
            reply,
            len: header.len,
            is_dropped,
        };
        self.buffer.advance(self.buffer.len() - stream.0.len());
        Ok(Some(record))
    }

    fn release(&mut self, out: &Output) {
        let stored = out.checkpoints.unwrap_or_default().stored;
        while let Some((_, end)) = self.unreleased.pop_front_if(|first| first.0 <= stored) {
            self.credit.released = end;
        }
    }

    fn handle_time(&mut self, now: Instant) {
        let age = now - *self.period_start.get_or_insert(now);
        if age >= MIN_PERIOD {
            let round_trip = *self.shortest_round_trip.lock();
            let period = round_trip
                .checked_mul(2)
                .unwrap_or_default()
                .max(MIN_PERIOD);
            if age >= period {
                self.recent = [0, if age < period * 2 { self.recent[0] } else { 0 }];
                self.period_start = Some(now);
            }
        }
    }

    /// A consumer that is closing must not wait for the application, as a shard's move waits for it.
    fn window(&self, out: &Output) -> u64 {
        if out.refuses_replies && !self.is_consumer_closing {
            return 0;
        }
        let share = (MAX_IN_TRANSIT / Arc::strong_count(&self.readers)).min(MAX_IN_SESSION);
        (self.recent[0] + self.recent[1])
            .min(share)
            .max(MIN_WINDOW_BYTES) as u64
    }

    pub(super) fn wants_heartbeat(&self, now: Instant, is_loaded: bool, out: &Output) -> bool {
        let window = self.window(out);
        let is_clock_due = |at: Instant| at + CLOCK_INTERVAL <= now;
        self.is_urgent
            || (window > 0 && self.credit.received + window / 2 >= self.told_up_to)
            || (is_loaded && self.last_heartbeat.is_none_or(is_clock_due))
    }

    /// `is_read_at_once` is false for a frame that may wait in a subscription.
    pub(super) fn credit(
        &mut self,
        now: Instant,
        is_read_at_once: bool,
        out: &Output,
    ) -> ReplyCredit {
        self.handle_time(now);
        self.release(out);
        self.credit.up_to = (self.credit.up_to).max(self.credit.received + self.window(out));
        self.credit.clock_ms = out.clock.map_or(0, |clock| clock.read(now));
        if is_read_at_once {
            (self.told_up_to, self.is_urgent) = (self.credit.up_to, false);
            self.last_heartbeat = Some(now);
        }
        self.credit
    }

    /// Gives back the memory of a burst.
    pub(super) fn shrink(&mut self) {
        self.buffer = BytesMut::from(&*self.buffer);
    }
}
