//! A consumer's running sessions, found by session or sequence, and which of them have something to do.
//!
//! Two things hold between calls. A receiver that has something to send, or whose next wake has moved, is awake. One
//! that may have a message is readable, or is awake and becomes readable in the next [`Receivers::handle_time`].

use std::{
    collections::BTreeMap,
    ops::{Index, RangeInclusive},
    time::Instant,
};

use slab::Slab;

use crate::protocol::{
    Agenda, Incoming, Output, ReadyQueue, SequenceId, Transmit,
    recv::{Backlog, Receiver},
    wire::{Bundler, RunId, SessionId},
};

#[derive(Debug)]
pub(crate) struct Receivers<B> {
    receivers: Slab<Receiver<B>>,
    by_session: BTreeMap<SessionId, usize>,
    /// By lane and epoch. There is at most one receiver for each sequence.
    by_sequence: BTreeMap<(u32, u64), usize>,
    agenda: Agenda,
    readable: ReadyQueue,
    bundler: Bundler,
    /// Most confirmations are for it.
    last_read: usize,
}

impl<B: Backlog> Receivers<B> {
    pub(super) fn new() -> Self {
        Self {
            receivers: Slab::new(),
            by_session: BTreeMap::new(),
            by_sequence: BTreeMap::new(),
            agenda: Agenda::default(),
            readable: ReadyQueue::default(),
            bundler: Bundler::default(),
            last_read: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.receivers.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Receiver<B>> + Clone {
        self.entries().map(|(_, receiver)| receiver)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (usize, &Receiver<B>)> + Clone {
        self.receivers.iter()
    }

    pub(super) fn of_session(&self, session: SessionId) -> Option<usize> {
        self.by_session.get(&session).copied()
    }

    #[inline]
    pub(super) fn of_sequence(&self, sequence_id: SequenceId) -> Option<usize> {
        match self.receivers.get(self.last_read) {
            Some(last) if last.sequence_id == sequence_id => Some(self.last_read),
            _ => self
                .by_sequence
                .get(&(sequence_id.lane, sequence_id.epoch))
                .copied(),
        }
    }

    pub(super) fn of_producer(&self, producer: RunId) -> impl Iterator<Item = usize> {
        let bound = |lane, number| SessionId {
            producer,
            lane,
            number,
        };
        let sessions = bound(0, 0)..=bound(u32::MAX, u32::MAX);
        self.by_session.range(sessions).map(|(_, &key)| key)
    }

    pub(super) fn of_lanes(&self, lanes: RangeInclusive<u32>) -> impl Iterator<Item = usize> {
        let sequences = (*lanes.start(), 0)..=(*lanes.end(), u64::MAX);
        self.by_sequence.range(sequences).map(|(_, &key)| key)
    }

    pub(super) fn insert(&mut self, receiver: Receiver<B>) -> usize {
        // Most consumers have one producer, and a node may have thousands of consumers.
        if self.receivers.capacity() == 0 {
            self.receivers.reserve_exact(1);
        }
        let (session, SequenceId { epoch, lane }) = (receiver.session, receiver.sequence_id);
        let key = self.receivers.insert(receiver);
        self.by_session.insert(session, key);
        self.by_sequence.insert((lane, epoch), key);
        self.agenda.awake.push(key);
        key
    }

    pub(super) fn remove(&mut self, key: usize) -> Receiver<B> {
        let receiver = self.receivers.remove(key);
        let SequenceId { epoch, lane } = receiver.sequence_id;
        self.by_session.remove(&receiver.session);
        self.by_sequence.remove(&(lane, epoch));
        self.agenda.remove(key);
        self.readable.remove(key);
        receiver
    }

    /// Gives a receiver to change.
    #[inline]
    pub(super) fn wake(&mut self, key: usize) -> &mut Receiver<B> {
        self.agenda.awake.push(key);
        &mut self.receivers[key]
    }

    /// Gives all of them to change. That costs what is connected, and so does the next step.
    pub(crate) fn wake_all(&mut self) -> impl Iterator<Item = &mut Receiver<B>> {
        for (key, _) in &self.receivers {
            self.agenda.awake.push(key);
        }
        self.receivers.iter_mut().map(|(_, receiver)| receiver)
    }

    pub(super) fn for_each_awake(&mut self, mut visit: impl FnMut(&mut Receiver<B>)) {
        for key in self.agenda.awake.iter() {
            visit(&mut self.receivers[key]);
        }
    }

    /// Returns the receivers whose sessions are over.
    pub(super) fn handle_time(
        &mut self,
        now: Instant,
        connected: bool,
        out: &mut Output,
    ) -> Vec<usize> {
        self.agenda.handle_time(now);
        let mut ended = Vec::new();
        for key in self.agenda.awake.iter() {
            let receiver = &mut self.receivers[key];
            receiver.handle_time(now, connected, out);
            self.readable.push(key);
            ended.extend(receiver.is_over(now).then_some(key));
        }
        ended
    }

    /// Producers take turns, a message each. Bundles are all taken anyway, which is faster a frame each.
    #[inline]
    pub(super) fn take(
        &mut self,
        is_blocked: &dyn Fn(SequenceId) -> bool,
        out: &mut Output,
    ) -> Option<Incoming> {
        for _ in 0..self.readable.len() {
            let key = self.readable.get(0)?;
            let receiver = &mut self.receivers[key];
            let has_more = |receiver: &Receiver<B>| !receiver.dry && !receiver.is_closing();
            if has_more(receiver) && !receiver.is_backed_up() && !is_blocked(receiver.sequence_id) {
                if let Some(incoming) = receiver.take(out) {
                    self.agenda.awake.push(key);
                    if !receiver.bundles() || receiver.is_between_frames() {
                        self.readable.rotate();
                    }
                    self.last_read = key;
                    return Some(incoming);
                }
                // One that was merely found empty sleeps on, or it would be read again after every step.
                if receiver.needs_step() {
                    self.agenda.awake.push(key);
                }
            }
            match has_more(receiver) {
                true => self.readable.rotate(),
                false => drop(self.readable.pop()),
            }
        }
        None
    }

    pub(super) fn poll_transmit(
        &mut self,
        now: Instant,
        max_frame: usize,
        out: &Output,
    ) -> Option<Transmit> {
        loop {
            if let Some(bundle) = self.bundler.pop_full() {
                return Some(bundle);
            }
            let Some(key) = self.agenda.awake.get(0) else {
                return self.bundler.flush();
            };
            let receiver = &mut self.receivers[key];
            if let Some(transmit) = receiver.poll_transmit(now, max_frame, out) {
                if !receiver.bundles() {
                    return Some(transmit);
                }
                self.bundler.push(transmit, receiver.frame_limit(max_frame));
                continue;
            }
            receiver.read_clock(now);
            self.agenda.sleep(receiver.next_wake());
            if !receiver.dry {
                self.readable.push(key);
            }
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.agenda.next_wake(|key| self.receivers[key].next_wake())
    }
}

impl<B> Index<usize> for Receivers<B> {
    type Output = Receiver<B>;

    #[inline]
    fn index(&self, key: usize) -> &Receiver<B> {
        &self.receivers[key]
    }
}
