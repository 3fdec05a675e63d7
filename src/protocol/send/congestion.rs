//! Keeps a session from filling a thin link.
//!
//! NATS loses nothing on a slow link. It queues, and heartbeats and leases then wait behind the data. So the sign of
//! congestion is delay: a session keeps as much in transit as the link delivers in [`TARGET`].
//!
//! The demand cannot do this, as it also counts what has arrived and waits for the handler. A heartbeat is answered at
//! once, and follows the data over the same link. So one of them at a time is a *probe*: its answer shows that all before
//! it has left the link, and how long that took.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::protocol::{MAX_WINDOW_BYTES, MIN_WINDOW_BYTES};

/// The round trip to keep below, which is well short of the silence that makes a producer look for another consumer.
const TARGET: Duration = Duration::from_millis(200);
/// A link that takes about that long when empty is allowed a queue of half its round trip, and at least this.
const MIN_QUEUE: Duration = Duration::from_millis(150);
/// A round trip of more than this endangers heartbeats and leases. It mostly means that many sessions share the link, and
/// that what a newcomer takes for the empty link is their queue.
const LONG: Duration = Duration::from_millis(900);
/// What may still be in transit then. Otherwise it is [`MIN_WINDOW_BYTES`].
const MIN_LIMIT: usize = 1024;
/// About what NATS adds to a frame.
const SUBJECT_LEN: usize = 64;

#[derive(Debug)]
struct TimedBeat {
    beat_nr: u64,
    at: Instant,
    sent: u64,
    in_transit: usize,
}

#[derive(Debug)]
pub(super) struct Congestion {
    /// How many bytes may be in transit.
    limit: usize,
    /// The limit has held something back since the last answer. Otherwise nothing has shown that the link carries more.
    was_limiting: bool,
    /// The bytes of all data frames so far, and of those that are known to have left the link.
    sent: u64,
    arrived: u64,
    /// The last sequence number of some frames in transit, with `sent` after each. They are an eighth of the limit apart.
    marks: VecDeque<(u64, u64)>,
    probe: Option<TimedBeat>,
    /// Shared by the producer's sessions with this consumer.
    shortest_round_trip: Arc<Mutex<Duration>>,
}

impl Congestion {
    pub(super) fn new(shortest_round_trip: Arc<Mutex<Duration>>) -> Self {
        Self {
            limit: MIN_WINDOW_BYTES,
            was_limiting: false,
            sent: 0,
            arrived: 0,
            marks: VecDeque::new(),
            probe: None,
            shortest_round_trip,
        }
    }

    #[inline]
    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    #[inline]
    fn in_transit(&self) -> usize {
        (self.sent - self.arrived) as usize
    }

    /// Whether more may follow what is in transit and so many bytes that are about to be. Ask only if more is waiting.
    #[inline]
    pub(super) fn admits(&mut self, ahead: usize) -> bool {
        let admits = self.in_transit() + ahead < self.limit;
        self.was_limiting |= !admits;
        admits
    }

    /// How much of a message's `len` bytes may go in one piece.
    #[inline]
    pub(super) fn cut(&mut self, len: usize) -> usize {
        if len <= (self.limit / 2).max(MIN_LIMIT) {
            return len;
        }
        self.was_limiting = true;
        // A piece arrives in one burst, which must not look like a queue.
        (self.limit / 4).max((self.limit / 2).clamp(MIN_LIMIT, MIN_WINDOW_BYTES / 2))
    }

    pub(super) fn handle_data(&mut self, last_seq_nr: u64, frame_len: usize) {
        self.sent += (frame_len + SUBJECT_LEN) as u64;
        let mut ends = self.marks.iter().rev().map(|&(_, sent)| sent);
        let (last, before) = (ends.next(), ends.next().unwrap_or(self.arrived));
        if last.is_some_and(|last| last - before < self.limit as u64 / 8) {
            self.marks.pop_back();
        }
        self.marks.push_back((last_seq_nr, self.sent));
    }

    pub(super) fn handle_ack(&mut self, confirmed_seq_nr: u64) {
        while let Some((_, sent)) = (self.marks).pop_front_if(|(nr, _)| *nr <= confirmed_seq_nr) {
            self.arrived = sent;
        }
    }

    #[inline]
    pub(super) fn wants_probe(&self) -> bool {
        self.probe.is_none() && self.in_transit() >= self.limit / 2
    }

    pub(super) fn handle_beat(&mut self, now: Instant, beat_nr: u64) {
        let (sent, in_transit) = (self.sent, self.in_transit());
        self.probe.get_or_insert(TimedBeat {
            beat_nr,
            at: now,
            sent,
            in_transit,
        });
    }

    /// A later heartbeat's answer ends the probe too. Returns the round trip only for its own, as it may have been lost.
    pub(super) fn handle_answer(&mut self, now: Instant, beat_nr: u64) -> Option<Duration> {
        let probe = self.probe.take_if(|probe| probe.beat_nr <= beat_nr)?;
        self.arrived = self.arrived.max(probe.sent);
        self.marks.retain(|&(_, sent)| sent > probe.sent);

        let round_trip = now - probe.at;
        let empty = {
            let mut shortest = self.shortest_round_trip.lock();
            *shortest = round_trip.min(*shortest);
            *shortest
        };
        let target = TARGET.max(empty + MIN_QUEUE.max(empty / 2));
        let target = target.min(LONG.max(empty + empty / 8));
        let scaled = |to: Duration, from: Duration| {
            let bytes = probe.in_transit as u128 * to.as_micros() / from.as_micros().max(1);
            bytes.min(MAX_WINDOW_BYTES as u128) as usize
        };
        let was_limiting = std::mem::take(&mut self.was_limiting);
        if round_trip > target {
            let least = if round_trip > LONG {
                MIN_LIMIT
            } else {
                MIN_WINDOW_BYTES
            };
            self.limit = scaled(target, round_trip).max(least).min(self.limit);
        } else if was_limiting {
            let fitting = scaled(target - empty, round_trip - empty);
            self.limit = fitting.clamp(self.limit, self.limit * 2);
        }
        (probe.beat_nr == beat_nr).then_some(round_trip)
    }

    /// The way may be another after an outage.
    pub(super) fn handle_outage(&mut self) {
        *self.shortest_round_trip.lock() = Duration::MAX;
        self.start_over();
    }

    /// Forgets the rate that it has measured, and the round trip too unless other sessions know it.
    pub(super) fn start_over(&mut self) {
        self.marks.shrink_to_fit();
        (self.limit, self.probe) = (MIN_WINDOW_BYTES, None);
        if Arc::strong_count(&self.shortest_round_trip) == 1 {
            *self.shortest_round_trip.lock() = Duration::MAX;
        }
    }
}
