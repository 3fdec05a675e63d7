//! A consumer's life: it hands messages to its handler, drains, says goodbye and stops.

use std::{
    mem,
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};

use ractor::{ActorCell, ActorStatus};

use super::{Circumstances, ConsumerError, Dispatch, Failures, Feed, shared::SharedConsumer};
use crate::{
    Event, Status, Stuck,
    controller::{Abort, Step, now},
    protocol::{Custody, Incoming, Mismatch, Ticket, earliest, wire::Outcome},
};

/// The time that the last ack gets, even after the deadline.
const CLOSE_GRACE: Duration = Duration::from_millis(250);
/// The time that a failing consumer gives its handler and its last ack.
const FAILURE_GRACE: Duration = Duration::from_secs(5);
/// Nothing tells us of an actor's start or end, so a consumer that waits for either looks at least this often.
const ACTOR_CHECK: Duration = Duration::from_millis(20);

/// Casts the next delivery to the application's actor, as [`cast`](super::cast) does.
pub(super) type HandOver<T> =
    Arc<dyn Fn(&Arc<SharedConsumer<T>>, u64) -> Option<bool> + Send + Sync>;

pub(super) enum Handler<T> {
    None,
    Actor(ActorCell, HandOver<T>),
    Stream(Option<Waker>),
}

#[derive(Clone, Copy, PartialEq)]
enum ConsumerPhase {
    Running,
    Draining { deadline: Instant, delivers: bool },
    Closing { deadline: Instant },
    Stopped,
}

pub(super) struct ConsumerState<T> {
    phase: ConsumerPhase,
    error: Option<ConsumerError>,
    /// Released on stopping, though handles and deliveries may live on.
    feed: Option<Box<dyn Feed>>,
    dispatch: Dispatch,
    handler: Handler<T>,
    /// Counts handlers, so that one that was replaced takes nothing.
    turn: u64,
    /// How many deliveries or batches the present handler has been given.
    given: u64,
    attached_at: Instant,
    awaits_start: bool,
    in_step: bool,
    held_at_close: usize,
    last_status: Status,
}

impl<T> ConsumerState<T> {
    pub(super) fn new(feed: Box<dyn Feed>, dispatch: Dispatch) -> Self {
        Self {
            phase: ConsumerPhase::Running,
            error: None,
            feed: Some(feed),
            dispatch,
            handler: Handler::None,
            turn: 0,
            given: 0,
            attached_at: now(),
            awaits_start: false,
            in_step: false,
            held_at_close: 0,
            last_status: Status::default(),
        }
    }

    pub(super) fn attach(&mut self, handler: Handler<T>) -> (u64, Handler<T>) {
        self.wake_stream();
        (self.turn, self.given, self.attached_at) = (self.turn + 1, 0, now());
        (self.turn, mem::replace(&mut self.handler, handler))
    }

    /// Returns the handler, to be dropped outside the lock.
    pub(super) fn detach(&mut self, turn: u64) -> Option<Handler<T>> {
        (turn == self.turn).then(|| mem::replace(&mut self.handler, Handler::None))
    }

    #[inline]
    pub(super) fn actor(&self) -> Option<(HandOver<T>, u64)> {
        match &self.handler {
            Handler::Actor(cell, hand_over) if is_at_work(cell.get_status()) => {
                Some((hand_over.clone(), self.turn))
            }
            _ => None,
        }
    }

    /// When to look again at an actor that was still starting when this step began.
    fn next_start_check(&self, now: Instant) -> Option<Instant> {
        let pause = (now.saturating_duration_since(self.attached_at) / 4)
            .clamp(Duration::from_millis(1), ACTOR_CHECK);
        self.awaits_start.then_some(now + pause)
    }

    #[inline]
    fn has_handler(&self) -> bool {
        match &self.handler {
            Handler::None => false,
            Handler::Actor(cell, _) => cell.get_status() < ActorStatus::Draining,
            Handler::Stream(_) => true,
        }
    }

    #[inline]
    fn delivers_to(&self, turn: u64) -> bool {
        turn == self.turn
            && matches!(
                self.phase,
                ConsumerPhase::Running | ConsumerPhase::Draining { delivers: true, .. }
            )
    }

    /// Returns `false` if the stream has ended.
    pub(super) fn wake_stream_on_change(&mut self, turn: u64, waker: &Waker) -> bool {
        let goes_on = self.delivers_to(turn);
        if goes_on {
            self.handler = Handler::Stream(Some(waker.clone()));
        }
        goes_on
    }

    #[inline]
    pub(super) fn wake_stream(&mut self) {
        if let Handler::Stream(waker) = &mut self.handler {
            waker.take().into_iter().for_each(Waker::wake);
        }
    }

    #[inline]
    pub(super) fn take(&mut self, turn: u64) -> Option<Incoming> {
        let may_take = self.delivers_to(turn) && self.dispatch.has_room(1);
        let feed = self.feed.as_deref_mut().filter(|_| may_take)?;
        let incoming = self.dispatch.take(feed);
        self.given += u64::from(incoming.is_some());
        incoming
    }

    pub(super) fn take_batch(&mut self, turn: u64, limit: usize) -> Option<Vec<Incoming>> {
        let may_take = self.delivers_to(turn) && self.dispatch.has_room(limit);
        let feed = self.feed.as_deref_mut().filter(|_| may_take)?;
        let batch = Some(self.dispatch.take_batch(feed, limit)).filter(|batch| !batch.is_empty());
        batch.inspect(|_| self.given += 1)
    }

    #[inline]
    pub(super) fn settle(&mut self, incoming: &Incoming, outcome: Outcome) {
        if let Some(feed) = self.feed.as_deref_mut() {
            if outcome == Outcome::DeadLettered {
                feed.output().status.dead_letters += 1;
            }
            self.dispatch.settle(feed, incoming, outcome);
            if self.phase != ConsumerPhase::Running {
                feed.output().wants_poll = true;
            }
        }
    }

    pub(super) fn retry_at(&mut self, due: Instant, incoming: Incoming) {
        if let Some(feed) = &mut self.feed {
            feed.output().status.retries += 1;
            self.dispatch.retry_at(due, incoming);
        }
    }

    pub(super) fn put_back(&mut self, incoming: Incoming) {
        if let Some(feed) = self.feed.as_deref_mut() {
            self.dispatch.put_back(feed, incoming);
        }
    }

    /// The message waits here until `due`, or without that, goes back for another worker.
    pub(super) fn handle_mismatch(
        &mut self,
        incoming: Incoming,
        mismatch: Mismatch,
        due: Option<Instant>,
    ) {
        let (Some(feed), kind) = (self.feed.as_deref_mut(), mismatch.kind) else {
            return;
        };
        feed.note_mismatch(incoming.ticket, mismatch);
        match due {
            Some(due) => self.dispatch.park(feed, due, incoming),
            None => self.settle(&incoming, Outcome::NotUnderstood { kind }),
        }
    }

    pub(super) fn doubt(&mut self, incoming: Incoming) {
        self.dispatch.doubt(incoming.id(), self.turn);
        self.put_back(incoming);
    }

    pub(super) fn circumstances(&self, incoming: &Incoming) -> Circumstances {
        let doubts = self.dispatch.doubts(incoming);
        Circumstances {
            actor: match &self.handler {
                Handler::None => Some(ActorStatus::Stopped),
                Handler::Actor(cell, _) => Some(cell.get_status()),
                Handler::Stream(_) => None,
            },
            is_concurrent: self.dispatch.is_concurrent(),
            is_first: self.given == 1,
            is_repeat: doubts.turn == Some(self.turn),
            doubts: doubts.count,
        }
    }

    pub(super) fn custody(&self, ticket: Ticket) -> Custody {
        let custody = self.feed.as_ref().map(|feed| feed.custody(ticket));
        match (self.phase, custody) {
            // There is no time left to wait for the producer's word.
            (ConsumerPhase::Draining { .. }, Some(Custody::InDoubt)) => Custody::Ours,
            (ConsumerPhase::Running | ConsumerPhase::Draining { .. }, Some(custody)) => custody,
            _ => Custody::Moved,
        }
    }

    #[inline]
    pub(super) fn wants_step(&mut self) -> bool {
        let feed = self.feed.as_mut().filter(|_| !self.in_step);
        feed.is_some_and(|feed| mem::take(&mut feed.output().wants_poll))
    }

    pub(super) fn drain(&mut self, deadline: Instant) {
        match (&mut self.phase, &mut self.feed) {
            (ConsumerPhase::Running, Some(feed)) => {
                self.phase = ConsumerPhase::Draining {
                    deadline,
                    delivers: feed.stop_asking(),
                }
            }
            (
                ConsumerPhase::Draining {
                    deadline: earlier, ..
                },
                _,
            ) => *earlier = deadline.min(*earlier),
            _ => {}
        }
    }

    pub(super) fn fail(&mut self, error: ConsumerError) {
        self.drain(now() + FAILURE_GRACE);
        if let ConsumerPhase::Draining { delivers, .. } = &mut self.phase {
            *delivers = false;
            self.error.get_or_insert(error);
        }
    }

    /// Returns the actor that may now have room.
    pub(super) fn begin_step(&mut self, now: Instant) -> Option<(HandOver<T>, u64)> {
        self.in_step = true;
        self.dispatch.handle_time(now);
        let feed = self.feed.as_deref_mut()?;
        let received = feed.receive(now);
        self.dispatch.unpark(now, feed);
        if let Err(error) = received {
            self.fail(error);
        }
        self.awaits_start = matches!(&self.handler, Handler::Actor(cell, _) if cell.get_status() < ActorStatus::Running);
        self.actor()
    }

    pub(super) fn end_step(&mut self, now: Instant) -> (Step, Vec<Event>) {
        self.in_step = false;
        if let ConsumerPhase::Draining { deadline, delivers } = self.phase
            && (deadline <= now || self.is_drained(delivers, deadline))
        {
            self.close(deadline.max(now + CLOSE_GRACE));
        }
        self.wake_stream();
        let Some(feed) = &mut self.feed else {
            return (Step::Wait(None), Vec::new());
        };
        let wake = feed.transmit(now, &mut self.dispatch);
        feed.output().wants_poll = false;
        let events = mem::take(&mut feed.output().events);
        let deadline = match self.phase {
            ConsumerPhase::Closing { deadline } if deadline <= now || feed.is_closed() => {
                self.phase = ConsumerPhase::Stopped;
                return (Step::Stop(self.result().map_err(Into::into)), events);
            }
            ConsumerPhase::Closing { deadline } => Some(deadline),
            ConsumerPhase::Draining { deadline, .. } => Some(deadline.min(now + ACTOR_CHECK)),
            ConsumerPhase::Running | ConsumerPhase::Stopped => None,
        };
        let wakes = [
            wake,
            deadline,
            self.dispatch.next_wake(),
            self.dispatch.time_suspects(now),
            self.next_start_check(now),
        ];
        (Step::Wait(earliest(wakes)), events)
    }

    fn is_drained(&mut self, delivers: bool, deadline: Instant) -> bool {
        if self.dispatch.in_hand() > 0 {
            return false;
        }
        let delivers = delivers && self.has_handler();
        let Some(feed) = self.feed.as_deref_mut().filter(|_| delivers) else {
            return true;
        };
        let next = self
            .dispatch
            .take(feed)
            .map(|incoming| self.dispatch.put_back(feed, incoming));
        next.is_none() && self.dispatch.next_retry().is_none_or(|due| due > deadline)
    }

    fn close(&mut self, deadline: Instant) {
        self.phase = ConsumerPhase::Closing { deadline };
        self.held_at_close = self.dispatch.in_hand();
        if let Some(feed) = self.feed.as_deref_mut() {
            self.dispatch.return_unstarted(true, feed);
            feed.close();
        }
    }

    /// Returns the handler, to be dropped outside the lock.
    pub(super) fn abort(&mut self, why: Abort) -> Handler<T> {
        let now = now();
        if matches!(
            self.phase,
            ConsumerPhase::Running | ConsumerPhase::Draining { .. }
        ) {
            self.error.get_or_insert(ConsumerError::aborted(why));
            self.close(now);
        }
        self.phase = ConsumerPhase::Stopped;
        if let Some(mut feed) = self.feed.take() {
            feed.transmit(now, &mut self.dispatch);
            self.last_status = feed.status().at_rest();
        }
        self.attach(Handler::None).1
    }

    pub(super) fn result(&self) -> Result<(), ConsumerError> {
        self.error.clone().map_or(Ok(()), Err)
    }

    pub(super) fn held_at_close(&self) -> usize {
        self.held_at_close
    }

    pub(super) fn status(&self, failures: &Failures) -> Status {
        let Some(mut status) = self.feed.as_ref().map(|feed| feed.status()) else {
            return self.last_status.clone();
        };
        if self.phase == ConsumerPhase::Running && !self.has_handler() {
            status.stuck.get_or_insert(Stuck::NoHandler);
        }
        failures.diagnose(status, self.dispatch.is_retrying(), false)
    }
}

/// An actor that is still starting gets nothing: if it failed, its mailbox would look like a handler that had failed.
#[inline]
fn is_at_work(actor: ActorStatus) -> bool {
    (ActorStatus::Running..ActorStatus::Draining).contains(&actor)
}
