//! All of one consumer's sessions, from the offer to what is remembered after the end.

mod survey;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use super::{
    Backlog, Custody, Destination, Frame, Incoming, Leaving, Lineage, Mismatch, Outcome, Output,
    ReceiveSettings, RunId, SessionId, Supply, Ticket, Transmit, earliest,
    frame::{Body, Open},
    progress::Progress,
    receiver::Receiver,
};
use crate::event::Event;

/// How long the session of a silent producer is kept.
const LINGER: Duration = Duration::from_secs(3600);
/// For how many departed producers duplicates are still recognised.
const MAX_REMEMBERED: usize = 16_384;

/// How many of the sessions that were turned away are kept from starting after all.
const MAX_REFUSED: usize = 256;

/// An `Open` that we have answered. Its message is not delivered until the producer says that it chose us, as the
/// same `Open` may have reached another consumer.
#[derive(Debug)]
struct Offer<B> {
    session: SessionId,
    open: Open,
    backlog: B,
    expires: Instant,
}

#[derive(Debug)]
struct Memory {
    progress: Progress,
    /// The lowest is forgotten first.
    stamp: u64,
}

#[derive(Debug)]
pub(crate) struct Intake<B> {
    pub(crate) out: Output,
    run: RunId,
    settings: ReceiveSettings,
    started: Instant,
    offers: VecDeque<Offer<B>>,
    /// At most one for each lineage.
    pub(super) receivers: Vec<Receiver<B>>,
    /// The receiver that was last taken from.
    turn: usize,
    /// Where the search for something to transmit goes on.
    speaker: usize,
    remembered: BTreeMap<Lineage, Memory>,
    stamps: u64,
    /// The `Closed` that one of these got may still be on its way, and would end it with its work unreported.
    refused: VecDeque<SessionId>,
}

impl<B: Backlog> Intake<B> {
    pub(crate) fn new(now: Instant, run: RunId, settings: ReceiveSettings) -> Self {
        Self {
            out: Output::default(),
            run,
            settings,
            started: now,
            offers: VecDeque::new(),
            receivers: Vec::new(),
            turn: 0,
            speaker: 0,
            remembered: BTreeMap::new(),
            stamps: 0,
            refused: VecDeque::new(),
        }
    }

    /// Treats the lineage's messages up to `message_nr` as processed. Call it before the lineage has a session.
    pub(crate) fn resume_after(&mut self, lineage: Lineage, message_nr: u64) {
        let mut progress = self.take_memory(lineage);
        progress.resume_after(message_nr);
        self.remember(lineage, progress);
    }

    /// `subscribe` gives the backlog for a new session, or `None` to leave its `Open` unanswered.
    pub(crate) fn handle_frame(
        &mut self,
        now: Instant,
        frame: Frame,
        subscribe: impl FnOnce(SessionId) -> Option<B>,
    ) {
        let Frame {
            session,
            consumer,
            body,
        } = frame;
        match body {
            Body::Open(open) => self.handle_open(now, session, open, subscribe),
            _ if consumer != self.run => {}
            Body::Heartbeat(beat) => match self
                .position(session)
                .or_else(|| self.accept_offer(session))
            {
                Some(index) => self.receivers[index].handle_heartbeat(now, beat, &mut self.out),
                None => self.refuse(session),
            },
            Body::Close(_) | Body::Closed => {
                self.offers.retain(|offer| offer.session != session);
                if let Some(index) = self.position(session) {
                    self.receivers[index].progress.recall();
                    self.end(index);
                }
                if body != Body::Closed {
                    self.refuse(session);
                }
            }
            Body::Data(_) | Body::Request(_) | Body::Resend(_) => {}
        }
    }

    fn refuse(&mut self, session: SessionId) {
        if !self.refused.contains(&session) {
            self.refused.truncate(MAX_REFUSED - 1);
            self.refused.push_front(session);
        }
        let producer = Destination::Producer(session.producer);
        self.out.reply_closed(producer, session, self.run);
    }

    fn position(&self, session: SessionId) -> Option<usize> {
        self.receivers
            .iter()
            .position(|receiver| receiver.session == session)
    }

    fn is_stale(&self, session: SessionId, lineage: Lineage) -> bool {
        let present = self
            .receivers
            .iter()
            .find(|receiver| receiver.lineage == lineage);
        let remembered = || Some(&self.remembered.get(&lineage)?.progress);
        let progress = present
            .map(|receiver| &receiver.progress)
            .or_else(remembered);
        progress.is_some_and(|progress| progress.has_had(session))
            || self.refused.contains(&session)
    }

    fn handle_open(
        &mut self,
        now: Instant,
        session: SessionId,
        open: Open,
        subscribe: impl FnOnce(SessionId) -> Option<B>,
    ) {
        if self.is_stale(
            session,
            Lineage {
                epoch: open.epoch,
                lane: session.lane,
            },
        ) {
            return;
        }
        // A work-pulling producer never stops calling for workers, and knows those that it still speaks to.
        let is_in_touch = |receiver: &Receiver<B>| {
            receiver.session.producer == session.producer && receiver.lost_since().is_none()
        };
        if !self.settings.ordered && self.receivers.iter().any(is_in_touch) {
            return;
        }
        let expires = now + self.settings.liveness_timeout;
        if let Some(offer) = self
            .offers
            .iter_mut()
            .find(|offer| offer.session == session)
        {
            offer.expires = expires;
        } else if self.make_room()
            && let Some(backlog) = subscribe(session)
        {
            self.offers.push_back(Offer {
                session,
                open,
                backlog,
                expires,
            });
        } else {
            return;
        }
        let answer = self.settings.answer(now - self.started);
        let frame = Frame {
            session,
            consumer: self.run,
            body: Body::Request(answer),
        };
        self.out
            .reply(Destination::Producer(session.producer), &frame);
    }

    /// At the limit, the producer that has been lost the longest gives way.
    fn make_room(&mut self) -> bool {
        if self.offers.len() + self.receivers.len() < self.settings.max_sessions {
            return true;
        }
        let receivers = self.receivers.iter().enumerate();
        let lost = receivers.filter_map(|(index, receiver)| Some((receiver.lost_since()?, index)));
        lost.min().map(|(_, index)| self.end(index)).is_some()
    }

    fn accept_offer(&mut self, session: SessionId) -> Option<usize> {
        let index = self
            .offers
            .iter()
            .position(|offer| offer.session == session)?;
        let Offer { open, backlog, .. } = self.offers.remove(index)?;
        let lineage = Lineage {
            epoch: open.epoch,
            lane: session.lane,
        };
        if self.is_stale(session, lineage) {
            return None;
        }
        if let Some(index) = self
            .receivers
            .iter()
            .position(|receiver| receiver.lineage == lineage)
        {
            self.end(index);
        }
        let mut progress = self.take_memory(lineage);
        progress.start_session(session);
        let receiver = Receiver::new((session, self.run), open, backlog, progress, self.settings);
        self.out.events.push(Event::Connected {
            peer: receiver.peer(),
        });
        // Most consumers have one producer, and a node may have thousands of consumers.
        self.offers.shrink_to_fit();
        self.receivers.reserve_exact(1);
        self.receivers.push(receiver);
        Some(self.receivers.len() - 1)
    }

    /// Drops a session with its backlog. The producer still has all that was in it.
    fn end(&mut self, index: usize) {
        let mut receiver = self.receivers.remove(index);
        self.out.events.push(Event::Disconnected {
            peer: receiver.peer(),
        });
        receiver.progress.end_session();
        self.remember(receiver.lineage, receiver.progress);
    }

    fn end_where(&mut self, ends: impl Fn(&Receiver<B>) -> bool) {
        while let Some(index) = self.receivers.iter().position(&ends) {
            self.end(index);
        }
    }

    fn take_memory(&mut self, lineage: Lineage) -> Progress {
        let memory = self.remembered.remove(&lineage);
        memory.map_or_else(
            || Progress::new(self.settings.ordered),
            |memory| memory.progress,
        )
    }

    fn remember(&mut self, lineage: Lineage, progress: Progress) {
        if self.remembered.len() >= MAX_REMEMBERED {
            let done = self
                .remembered
                .iter()
                .filter(|(_, memory)| memory.progress.held() == 0);
            if let Some((&oldest, _)) = done.min_by_key(|(_, memory)| memory.stamp) {
                self.remembered.remove(&oldest);
            }
        }
        self.stamps += 1;
        self.remembered.insert(
            lineage,
            Memory {
                progress,
                stamp: self.stamps,
            },
        );
    }

    /// Does what is due, and assumes that frames may have arrived. Call it whenever the driver wakes.
    pub(crate) fn handle_time(&mut self, now: Instant, connected: bool) {
        self.offers.retain(|offer| now < offer.expires);
        for receiver in &mut self.receivers {
            receiver.handle_time(now, connected, &mut self.out);
        }
        self.end_where(|receiver| {
            receiver.has_closed_in_vain()
                || receiver.progress.is_overrun()
                || receiver
                    .lost_since()
                    .is_some_and(|since| since + LINGER <= now)
        });
    }

    pub(crate) fn poll_transmit(&mut self, now: Instant, max_frame: usize) -> Option<Transmit> {
        if let Some(reply) = self.out.replies.pop_front() {
            return Some(reply);
        }
        for _ in 0..self.receivers.len() {
            self.speaker %= self.receivers.len();
            if let Some(transmit) = self.receivers[self.speaker].poll_transmit(now, max_frame) {
                return Some(transmit);
            }
            self.speaker += 1;
        }
        None
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let offers = self.offers.iter().map(|offer| Some(offer.expires));
        let lingering = self
            .receivers
            .iter()
            .map(|receiver| Some(receiver.lost_since()? + LINGER));
        earliest(
            self.receivers
                .iter()
                .map(Receiver::next_wake)
                .chain(offers)
                .chain(lingering),
        )
    }

    /// Asks for no more messages. Those that are on their way can still be taken.
    pub(crate) fn stop_asking(&mut self) {
        self.offers.clear();
        for receiver in &mut self.receivers {
            receiver.set_wanted(0, &mut self.out);
        }
    }

    /// Closes the sessions of the chosen lanes: each repeats its last ack until the producer answers or is gone.
    /// Whatever is unsettled by then goes to the producer's next consumer.
    pub(crate) fn close(&mut self, now: Instant, leaving: Leaving, lanes: impl Fn(u32) -> bool) {
        self.offers.retain(|offer| !lanes(offer.session.lane));
        for receiver in self
            .receivers
            .iter_mut()
            .filter(|receiver| lanes(receiver.session.lane))
        {
            receiver.close(now, leaving, &mut self.out);
        }
    }

    /// Whether the chosen lanes have no session.
    pub(crate) fn is_closed(&self, lanes: impl Fn(u32) -> bool) -> bool {
        !self
            .receivers
            .iter()
            .any(|receiver| lanes(receiver.session.lane))
    }

    /// Drops the sessions of a lane without a word. Settle what is held from it as returned.
    pub(crate) fn abort(&mut self, lane: u32) {
        self.offers.retain(|offer| offer.session.lane != lane);
        self.end_where(|receiver| receiver.session.lane == lane);
    }

    /// Tells the producer, for as long as the message is unsettled, that it is not understood here.
    pub(crate) fn note_mismatch(&mut self, ticket: Ticket, mismatch: Mismatch) {
        if let Some(index) = self.index_of(ticket.lineage) {
            self.receivers[index].note_mismatch(ticket.number, mismatch, &mut self.out);
        }
    }

    /// `is_at_rest` says whether a lineage that has so many messages unsettled waits with all of them.
    pub(crate) fn set_at_rest(&mut self, is_at_rest: impl Fn(Lineage, usize) -> bool) {
        for receiver in &mut self.receivers {
            let lineage = receiver.lineage;
            receiver.set_at_rest(|held| is_at_rest(lineage, held), &mut self.out);
        }
    }

    /// Whether the message's producer has taken it back.
    pub(super) fn is_recalled(&self, ticket: Ticket) -> bool {
        let present = self.index_of(ticket.lineage);
        let progress = present
            .map(|index| &self.receivers[index].progress)
            .or_else(|| Some(&self.remembered.get(&ticket.lineage)?.progress));
        self.settings.resend_lost && progress.is_some_and(|it| it.is_recalled(ticket.number))
    }

    pub(crate) fn custody(&self, now: Instant, connected: bool, ticket: Ticket) -> Custody {
        let is_in_doubt = |index: usize| self.receivers[index].is_in_doubt(now, connected);
        if self.is_recalled(ticket) {
            Custody::Moved
        } else if self.settings.resend_lost
            && self.index_of(ticket.lineage).is_some_and(is_in_doubt)
        {
            Custody::InDoubt
        } else {
            Custody::Ours
        }
    }

    #[inline]
    fn index_of(&self, lineage: Lineage) -> Option<usize> {
        let is_it = |receiver: &Receiver<B>| receiver.lineage == lineage;
        if self.receivers.get(self.turn).is_some_and(is_it) {
            return Some(self.turn);
        }
        self.receivers.iter().position(is_it)
    }
}

impl<B: Backlog> Supply for Intake<B> {
    /// Producers take turns, a message each.
    #[inline]
    fn take(&mut self, is_blocked: &dyn Fn(Lineage) -> bool) -> Option<Incoming> {
        for _ in 0..self.receivers.len() {
            self.turn = if self.turn + 1 < self.receivers.len() {
                self.turn + 1
            } else {
                0
            };
            let receiver = &mut self.receivers[self.turn];
            if !receiver.dry
                && !receiver.is_closing()
                && !is_blocked(receiver.lineage)
                && let Some(incoming) = receiver.take(&mut self.out)
            {
                return Some(incoming);
            }
        }
        None
    }

    #[inline]
    fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        self.out.status.confirmed += u64::from(outcome == Outcome::Processed);
        if let Some(index) = self.index_of(ticket.lineage) {
            self.receivers[index].settle(ticket.number, outcome, &mut self.out);
        } else if let Some(memory) = self.remembered.get_mut(&ticket.lineage) {
            memory.progress.settle(ticket.number, outcome);
        }
    }

    fn session(&self, lineage: Lineage) -> Option<SessionId> {
        self.index_of(lineage)
            .map(|index| self.receivers[index].session)
    }

    fn is_retried_here(&self, ticket: Ticket) -> bool {
        self.settings.ordered && self.index_of(ticket.lineage).is_some()
    }
}
