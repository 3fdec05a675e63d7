//! Frames on their way, and all that can befall them.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use bytes::Bytes;

use crate::protocol::{
    Destination, Transmit,
    wire::{Body, Frame, RunId},
};

/// What NATS adds to a frame.
const SUBJECT_LEN: usize = 80;

/// Chances per frame, from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Faults {
    pub(super) loss: f64,
    /// Of losing up to 30 frames in a row.
    pub(super) burst: f64,
    pub(super) duplication: f64,
    /// Of being overtaken, by up to `max_delay`.
    pub(super) reordering: f64,
    pub(super) max_delay: Duration,
}

/// Sees each frame, and may change it. `false` drops it.
pub(super) type Rule = Box<dyn FnMut(&mut Frame) -> bool>;

pub(super) struct Network {
    pub(super) faults: Faults,
    pub(super) latency: Duration,
    /// Bytes a second, towards the consumers and back. What is sent faster waits in line.
    pub(super) bandwidth: Option<u32>,
    pub(super) max_frame: usize,
    /// How many frames a data subscription holds.
    pub(super) pending_limit: usize,
    pub(super) rule: Option<Rule>,
    pub(super) sent: u64,
    /// When each direction has carried all that waits for it.
    free_at: [Option<Instant>; 2],
    rng: fastrand::Rng,
    in_flight: BTreeMap<(Instant, u64), Transmit>,
    cut_off_until: HashMap<RunId, Instant>,
    burst_left: u32,
    copies: u64,
}

impl Network {
    pub(super) fn new(rng: fastrand::Rng) -> Self {
        Self {
            faults: Faults::default(),
            latency: Duration::from_micros(500),
            bandwidth: None,
            max_frame: 1 << 20,
            pending_limit: 65_536,
            rule: None,
            sent: 0,
            free_at: [None; 2],
            rng,
            in_flight: BTreeMap::new(),
            cut_off_until: HashMap::new(),
            burst_left: 0,
            copies: 0,
        }
    }

    pub(super) fn cut_off(&mut self, run: RunId, until: Instant) {
        self.cut_off_until.insert(run, until);
    }

    pub(super) fn is_cut_off(&self, run: RunId, now: Instant) -> bool {
        self.cut_off_until
            .get(&run)
            .is_some_and(|&until| now < until)
    }

    pub(super) fn heal(&mut self) {
        (self.faults, self.burst_left) = (Faults::default(), 0);
        self.cut_off_until.clear();
    }

    pub(super) fn send(&mut self, now: Instant, from: RunId, mut transmit: Transmit) {
        self.sent += 1;
        if self.chance(self.faults.burst) {
            self.burst_left = self.rng.u32(2..30);
        }
        let lost =
            self.burst_left > 0 || self.chance(self.faults.loss) || self.is_cut_off(from, now);
        self.burst_left = self.burst_left.saturating_sub(1);
        if lost || !self.apply_rule(&mut transmit.frame) {
            return;
        }
        let now = self.bandwidth.map_or(now, |bandwidth| {
            let free_at =
                &mut self.free_at[usize::from(matches!(transmit.to, Destination::Producer(_)))];
            let time = Duration::from_secs((transmit.frame.len() + SUBJECT_LEN) as u64) / bandwidth;
            *free_at.insert(free_at.map_or(now, |at| at.max(now)) + time)
        });
        for _ in 0..1 + usize::from(self.chance(self.faults.duplication)) {
            let lateness = if self.chance(self.faults.reordering) {
                self.rng.f64()
            } else {
                0.0
            };
            self.copies += 1;
            let arrival = now + self.latency + self.faults.max_delay.mul_f64(lateness);
            self.in_flight
                .insert((arrival, self.copies), transmit.clone());
        }
    }

    fn apply_rule(&mut self, bytes: &mut Bytes) -> bool {
        let Some(rule) = &mut self.rule else {
            return true;
        };
        let mut frame = Frame::decode(bytes).unwrap();
        let tail = bytes.slice(frame.encode().len()..);
        let passes = rule(&mut frame);
        *bytes = [frame.encode(), tail].concat().into();
        passes
    }

    /// Loses the `nth` frame, from 1, of those that `picks` picks.
    pub(super) fn lose(&mut self, mut nth: usize, picks: impl Fn(&Body) -> bool + 'static) {
        self.rule = Some(Box::new(move |frame| {
            let is_lost = nth == 1 && picks(&frame.body);
            nth = nth.saturating_sub(picks(&frame.body).into());
            !is_lost
        }));
    }

    fn chance(&mut self, of: f64) -> bool {
        self.rng.f64() < of
    }

    pub(super) fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.keys().next().map(|key| key.0)
    }

    pub(super) fn poll_arrival(&mut self, now: Instant) -> Option<Transmit> {
        Some(
            self.in_flight
                .first_entry()
                .filter(|entry| entry.key().0 <= now)?
                .remove(),
        )
    }
}
