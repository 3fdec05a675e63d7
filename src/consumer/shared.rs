//! What a consumer's actor, handles and deliveries share.
//!
//! A confirmation goes straight into the state under its lock, and the next delivery straight to the handler's
//! mailbox. Only whole frames cost a trip through the controller. The application's code never runs under the lock.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{
    Batch, Blame, Delivery, Dropped, Failures, Ruling, Settle, Verdict,
    state::{ConsumerState, HandOver, Handler},
};
use crate::{
    Status,
    codec::Codec,
    controller::{Abort, Driver, Serial, Step, Wakeup},
    protocol::{Custody, Incoming, Ticket, wire::Outcome},
};

pub(super) struct SharedConsumer<T> {
    pub(super) state: Mutex<ConsumerState<T>>,
    pub(super) failures: Failures,
    codec: Arc<dyn Codec<T>>,
    pub(super) wakeup: Arc<Wakeup>,
    pub(super) node_closed: CancellationToken,
    concurrency: usize,
    handing_over: Serial,
}

impl<T: 'static> SharedConsumer<T> {
    pub(super) fn new(
        state: ConsumerState<T>,
        codec: Arc<dyn Codec<T>>,
        failures: Failures,
        wakeup: Arc<Wakeup>,
        node_closed: CancellationToken,
        concurrency: usize,
    ) -> Self {
        Self {
            state: Mutex::new(state),
            failures,
            codec,
            wakeup,
            node_closed,
            concurrency,
            handing_over: Serial::default(),
        }
    }

    /// Changes the state, and has the controller look at it.
    pub(super) fn update<R>(&self, change: impl FnOnce(&mut ConsumerState<T>) -> R) -> R {
        let result = change(&mut self.state.lock());
        self.wakeup.notify();
        result
    }

    /// Changes the state, and wakes the controller only if that leaves it something to do.
    #[inline]
    fn touch<R>(&self, change: impl FnOnce(&mut ConsumerState<T>) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let wants_step = state.wants_step();
        drop(state);
        if wants_step {
            self.wakeup.notify();
        }
        result
    }

    /// Returns the handler's turn, which it needs to take messages.
    pub(super) fn attach(&self, handler: Handler<T>) -> u64 {
        // Dropped out here, as its closure is the application's.
        let (turn, _replaced) = self.update(|state| state.attach(handler));
        turn
    }

    #[inline]
    pub(super) fn next_delivery(self: &Arc<Self>, turn: u64) -> Option<Delivery<T>> {
        loop {
            let incoming = self.touch(|state| state.take(turn))?;
            if let Some(delivery) =
                Delivery::open(incoming, &*self.codec, &self.failures, self.clone())
            {
                return Some(delivery);
            }
        }
    }

    pub(super) fn next_batch(self: &Arc<Self>, turn: u64, limit: usize) -> Option<Batch<T>> {
        loop {
            let incoming = self.touch(|state| state.take_batch(turn, limit.max(1)))?;
            if let Some(batch) = Batch::open(incoming, &*self.codec, &self.failures, self.clone()) {
                return Some(batch);
            }
        }
    }

    /// Settles messages, and passes the room that this makes on to the handler.
    #[inline]
    fn release(self: &Arc<Self>, is_batch: bool, settle: impl FnOnce(&mut ConsumerState<T>)) {
        let actor = self.touch(|state| {
            settle(state);
            state.wake_stream();
            state.actor()
        });
        match actor {
            // The controller fills all free places in one go.
            Some(_) if self.concurrency > 1 => self.wakeup.notify(),
            Some(_) if is_batch && self.wakeup.is_pending() => self.wakeup.notify(),
            Some(_) => drop(self.hand_over(actor, 1)),
            None => {}
        }
    }

    /// Gives the actor up to `limit` deliveries. Returns whether it got that many.
    #[inline]
    fn hand_over(self: &Arc<Self>, mut actor: Option<(HandOver<T>, u64)>, limit: usize) -> bool {
        let mut is_at_limit = false;
        self.handing_over.run(&self.wakeup, || {
            let Some((hand_over, turn)) = actor.take().or_else(|| self.state.lock().actor()) else {
                return;
            };
            is_at_limit = (0..limit).all(|_| {
                let is_accepted = hand_over(self, turn);
                if is_accepted == Some(false) {
                    let _gone = self.update(|state| state.detach(turn));
                }
                is_accepted == Some(true)
            });
        });
        is_at_limit
    }
}

impl<T: 'static> Settle for SharedConsumer<T> {
    #[inline]
    fn settle(self: Arc<Self>, incoming: Incoming, verdict: Verdict) {
        match self.failures.rule(incoming, verdict, &self) {
            Some((incoming, Ruling::Settle(outcome))) => {
                self.release(false, |state| state.settle(&incoming, outcome))
            }
            Some((incoming, Ruling::RetryAt(due))) => {
                self.update(|state| state.retry_at(due, incoming))
            }
            Some((incoming, Ruling::PutBack)) => self.update(|state| state.put_back(incoming)),
            Some((incoming, Ruling::Doubt)) => self.update(|state| state.doubt(incoming)),
            Some((incoming, Ruling::Mismatch(mismatch, due))) => {
                self.update(|state| state.handle_mismatch(incoming, mismatch, due))
            }
            Some((incoming, Ruling::Stop(error))) => self.update(|state| {
                state.put_back(incoming);
                state.fail(error);
            }),
            None => {}
        }
    }

    fn blame(&self, incoming: &Incoming, dropped: Dropped) -> Blame {
        dropped.blame(self.state.lock().circumstances(incoming))
    }

    fn custody(&self, ticket: Ticket) -> Custody {
        self.state.lock().custody(ticket)
    }

    fn confirm_all(self: Arc<Self>, batch: Vec<Incoming>) {
        self.release(true, |state| {
            batch
                .iter()
                .for_each(|incoming| state.settle(incoming, Outcome::Processed))
        });
    }
}

impl<T: 'static> Driver for SharedConsumer<T> {
    fn drive(self: Arc<Self>, now: Instant) -> Step {
        let actor = self.state.lock().begin_step(now);
        // A handler that keeps up with this loop must not keep the controller from its other work.
        if actor.is_some() && self.hand_over(actor, self.concurrency + 1) {
            self.wakeup.notify();
        }
        let (step, events) = self.state.lock().end_step(now);
        self.failures.reporter().report(events);
        step
    }

    fn abort(&self, why: Abort) {
        let _handler = self.state.lock().abort(why);
        self.failures.stop();
    }

    fn status(&self) -> Status {
        let status = self.state.lock().status(&self.failures);
        self.failures.reporter().label(status)
    }
}
