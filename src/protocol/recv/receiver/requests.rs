//! What a receiver says to its producer, and when.
//!
//! Each `Request` has a higher number than the last and replaces it, so a lost one is made good by the next. The `handle_*` methods
//! and `hurry` only note that one is due, now or soon. `poll_transmit` makes it from the state at that moment.

use std::time::{Duration, Instant};

use super::{Backlog, Receiver, liveness::LONG_GONE};
use crate::protocol::{
    Destination, MIN_PROBE, MIN_WINDOW_BYTES, Mismatch, Output, Transmit,
    wire::{Ack, Body, Demand, Frame, ReplyPiece, Request, Resend, frame},
};

/// How long a confirmation waits for others to share its frame.
pub(crate) const ACK_DELAY: Duration = Duration::from_millis(2);
const MAX_CLOSE_PAUSE: Duration = Duration::from_millis(100);
/// A `Close` with nothing new in it only speeds up the failover, so it is not worth more tries.
const COURTESY_CLOSES: u32 = 6;

/// How long a consumer that closes repeats an ack that its producer has not heard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Leaving {
    /// Until the producer counts as lost.
    Promptly,
    /// Until the caller stops, unless the producer is [long gone](LONG_GONE).
    Patiently,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Due {
    Never,
    /// After [`ACK_DELAY`], counted from when a clock is next at hand.
    Soon,
    At(Instant),
    Now,
}

#[derive(Debug)]
pub(super) struct Requests {
    due: Due,
    resend_due: bool,
    request_nr: u64,
    beat_nr: u64,
    /// Settled since the last request.
    freed: usize,
    freed_bytes: usize,
    granted_bytes: usize,
    /// The first request that told of the latest settlement, unless the producer has heard it.
    news_in: Option<u64>,
    idle: bool,
    /// A limit on the waiting messages besides the window. Zero asks for nothing more.
    wanted: usize,
    asked_up_to: u64,
    highest_asked: u64,
    /// After a gap, all that was ever asked for stays wanted until it is resent. It could go nowhere else.
    repair_up_to: u64,
    closes: Option<u32>,
    is_patient: bool,
}

impl Requests {
    pub(super) fn new(wanted: usize) -> Self {
        Self {
            due: Due::Now,
            resend_due: false,
            request_nr: 1,
            beat_nr: 0,
            freed: 0,
            freed_bytes: 0,
            granted_bytes: MIN_WINDOW_BYTES,
            news_in: None,
            idle: false,
            wanted,
            asked_up_to: 0,
            highest_asked: 0,
            repair_up_to: 0,
            closes: None,
            is_patient: false,
        }
    }

    pub(super) fn next_request_nr(&self) -> u64 {
        self.request_nr + 1
    }

    pub(super) fn due(&self) -> Option<Instant> {
        match self.due {
            Due::At(at) => Some(at),
            _ => None,
        }
    }

    pub(super) fn needs_step(&self) -> bool {
        matches!(self.due, Due::Soon | Due::Now) || self.resend_due
    }

    #[inline]
    pub(super) fn hurry(&mut self, out: &mut Output) {
        out.wants_poll |= self.due != Due::Now;
        self.due = Due::Now;
    }

    #[inline]
    pub(super) fn handle_change(&mut self, out: &mut Output) {
        if self.due == Due::Never {
            (self.due, out.wants_poll) = (Due::Soon, true);
        }
    }

    /// New demand goes out when a quarter of the window is free, long before the producer runs dry.
    #[inline]
    pub(super) fn handle_freed(&mut self, len: usize, window: usize, out: &mut Output) {
        self.freed += 1;
        self.freed_bytes += len;
        self.news_in = Some(self.request_nr + 1);
        if self.freed * 4 >= window.min(self.wanted) || self.freed_bytes * 4 >= self.granted_bytes {
            self.hurry(out);
        } else {
            self.handle_change(out);
        }
    }

    /// With nothing left to process, no other confirmation is about to come.
    pub(super) fn handle_caught_up(&mut self, out: &mut Output) {
        if self.freed > 0 {
            self.hurry(out);
        }
    }

    pub(super) fn ask_for_resend(&mut self, out: &mut Output) {
        (self.resend_due, self.repair_up_to) = (true, self.highest_asked);
        self.hurry(out);
    }

    /// A producer that stops short of the demand has nothing left to resend.
    pub(super) fn handle_last_sent(&mut self, seq_nr: u64) {
        if seq_nr < self.asked_up_to {
            (self.repair_up_to, self.highest_asked) = (0, self.asked_up_to);
        }
    }

    /// Returns whether the heartbeat is the latest so far.
    pub(super) fn handle_beat(&mut self, beat_nr: u64, out: &mut Output) -> bool {
        let is_latest = beat_nr > self.beat_nr;
        if is_latest {
            self.beat_nr = beat_nr;
            self.hurry(out);
        }
        is_latest
    }

    pub(super) fn handle_heard(&mut self, request_nr: u64) {
        self.news_in = self.news_in.filter(|&first| request_nr < first);
    }

    pub(super) fn set_idle(&mut self, idle: bool, out: &mut Output) {
        if std::mem::replace(&mut self.idle, idle) && !idle {
            self.hurry(out);
        }
    }
}

impl<B: Backlog> Receiver<B> {
    /// Asks for at most `wanted` messages beyond those that are taken.
    pub(crate) fn set_wanted(&mut self, wanted: usize, out: &mut Output) {
        if std::mem::replace(&mut self.requests.wanted, wanted) != wanted {
            self.requests.hurry(out);
        }
    }

    /// Has the next request go out at once.
    pub(in crate::protocol) fn hurry(&mut self, out: &mut Output) {
        self.requests.hurry(out);
    }

    /// How many messages its producer may have in flight.
    pub(in crate::protocol) fn asked_for(&self) -> usize {
        self.window()
            .min(self.requests.wanted.saturating_add(self.progress.held()))
    }

    /// Whether it has sent no request yet.
    pub(crate) fn is_new(&self) -> bool {
        self.requests.request_nr == 1
    }

    /// Starts saying `Close`. Nothing more is taken.
    pub(in crate::protocol) fn close(&mut self, now: Instant, leaving: Leaving, out: &mut Output) {
        if self.requests.closes.is_none() {
            let is_long_gone = self
                .lost_since()
                .is_some_and(|since| since + LONG_GONE <= now);
            self.requests.is_patient = leaving == Leaving::Patiently
                && (self.liveness.was_lost_offline() || !is_long_gone);
            self.requests.closes = Some(0);
            self.requests.hurry(out);
        }
    }

    #[inline]
    pub(in crate::protocol) fn is_closing(&self) -> bool {
        self.requests.closes.is_some()
    }

    /// When to ask a lost producer again, if it has something to hear or to say.
    pub(super) fn next_probe(&self) -> Option<Instant> {
        let has_cause = self.progress.held() > 0
            || self.progress.bytes_in_line() > 0
            || self.requests.news_in.is_some();
        (self.liveness.next_probe()).filter(|_| has_cause && !self.is_closing())
    }

    /// Whether repeating the `Close` is of no more use.
    pub(in crate::protocol) fn has_closed_in_vain(&self) -> bool {
        self.requests.closes.is_some_and(|closes| {
            let has_replies = self.progress.has_unreceived_replies();
            let has_news = self.requests.news_in.is_some() || has_replies;
            match self.lost_since() {
                Some(_) if self.requests.is_patient && has_news => false,
                Some(_) => closes > 0 || has_replies,
                None => closes >= COURTESY_CLOSES && !has_news,
            }
        })
    }

    pub(in crate::protocol) fn poll_transmit(
        &mut self,
        now: Instant,
        max_frame: usize,
        out: &Output,
    ) -> Option<Transmit> {
        if self.requests.due == Due::Soon {
            self.requests.due = Due::At(now + ACK_DELAY);
        }
        // The request goes first, so that a resend already honours a smaller window.
        let body = if self.requests.due == Due::Now
            || self.requests.due().is_some_and(|at| at <= now)
            || self.progress.has_replies_to_send()
        {
            self.request(now, self.frame_limit(max_frame), out)
        } else if std::mem::take(&mut self.requests.resend_due) {
            Body::Resend(Resend {
                from: self.next_seq_nr,
                round: self.round,
            })
        } else {
            return None;
        };
        let frame = Frame {
            session: self.session,
            consumer: self.consumer,
            body,
        };
        Some(Transmit {
            to: Destination::Producer(self.session.producer),
            frame: frame.encode(),
        })
    }

    fn request(&mut self, now: Instant, max_frame: usize, out: &Output) -> Body {
        let requests = &mut self.requests;
        requests.request_nr += 1;
        self.liveness.handle_request_sent(now, requests.request_nr);
        (requests.due, requests.freed, requests.freed_bytes) = (Due::Never, 0, 0);
        let room = max_frame.saturating_sub(frame::OVERHEAD);
        let mismatch = self.progress.mismatch_to_report().map(|mismatch| Mismatch {
            error: Mismatch::cut(&mismatch.error, room / 2),
            ..mismatch.clone()
        });
        let room = room - mismatch.as_ref().map_or(0, |mismatch| mismatch.error.len());
        let reply_room = match self.progress.is_asked() {
            true => (room.saturating_sub(ReplyPiece::OVERHEAD) / 2).clamp(1, frame::FULL_FRAME),
            false => 0,
        };
        let room = room.saturating_sub(reply_room + ReplyPiece::OVERHEAD * reply_room.min(1));
        let max_spans = (room / (2 * Ack::SPAN_LEN)).max(1);
        let ack = self
            .progress
            .ack(self.next_seq_nr, requests.request_nr, max_spans);
        let is_closing = requests.closes.is_some();
        if is_closing && self.progress.has_unreceived_replies() {
            // A `Close` ends the session at once, so it waits until the replies have arrived.
            requests.due = Due::At(now + MAX_CLOSE_PAUSE);
            (requests.wanted, requests.repair_up_to) = (0, 0);
        } else if let Some(closes) = &mut requests.closes {
            requests.due =
                Due::At(now + (MIN_PROBE * (1 << (*closes).min(8))).min(MAX_CLOSE_PAUSE));
            *closes = closes.saturating_add(1);
            return Body::Close(ack);
        }

        // Held messages have left the subscription, so they count against the window but not against its limits.
        let room = self.settings.window.saturating_sub(self.progress.held());
        let taken = self.next_seq_nr - 1;
        let wanted = (taken + requests.wanted as u64).max(requests.repair_up_to);
        requests.asked_up_to = wanted.min(taken + room.min(self.throttle.limit()) as u64);
        requests.highest_asked = requests.highest_asked.max(requests.asked_up_to);
        let wanted_bytes = if requests.idle {
            0
        } else {
            self.settings.window_bytes
        };
        requests.granted_bytes = self.backlog.grant(wanted_bytes).max(MIN_WINDOW_BYTES);
        let window_bytes = requests.granted_bytes + self.progress.held_bytes();
        // A worker learns that its pool has given it up from the silence of its own session.
        let is_shared = requests.idle && self.settings.ordered;
        Body::Request(Request {
            request_nr: requests.request_nr,
            beat_nr: requests.beat_nr,
            demand: Demand {
                max_dead_letter_size: self.max_dead_letter_size,
                ..self.settings.demand(requests.asked_up_to, window_bytes)
            },
            age: Duration::ZERO,
            ack,
            newest: self.newest_at_start,
            mismatch,
            node: (out.heartbeats.as_ref().filter(|_| is_shared)).map(|shared| shared.node),
            site: out.paths.site.filter(|_| self.settings.tells_site),
            home: None,
            is_unfit: out.is_unfit,
            replies: self.progress.reply_piece(reply_room, is_closing),
        })
    }
}
