//! A worker's feed: ordinary sessions, with their demand set by its [`Appetite`].

use std::time::Instant;

use crate::{
    Status,
    consumer::{ConsumerError, Feed, Sessions},
    controller::now,
    protocol::{
        Appetite, Custody, Dispatch, Incoming, Lineage, Mismatch, Outcome, Output, Supply, Ticket,
        earliest,
    },
};

pub(super) struct Jobs {
    sessions: Sessions,
    appetite: Appetite,
}

impl Jobs {
    pub(super) fn new(mut sessions: Sessions) -> Self {
        sessions.serve(0, None);
        Self {
            sessions,
            appetite: Appetite::default(),
        }
    }
}

impl Supply for Jobs {
    fn take(&mut self, is_blocked: &dyn Fn(Lineage) -> bool) -> Option<Incoming> {
        self.appetite
            .take(now(), &mut self.sessions.intake, is_blocked)
    }

    fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        self.appetite.handle_settled(now());
        self.sessions.settle(ticket, outcome);
    }

    fn put_back(&mut self, job: Incoming) -> Option<Incoming> {
        self.appetite.put_back(job);
        None
    }

    fn is_retried_here(&self, _: Ticket) -> bool {
        false
    }
}

impl Feed for Jobs {
    fn receive(&mut self, now: Instant) -> Result<(), ConsumerError> {
        self.sessions.receive(now)
    }

    fn transmit(&mut self, now: Instant, dispatch: &mut Dispatch) -> Option<Instant> {
        dispatch.return_unstarted(self.appetite.is_stopping(), self);
        let steer = self
            .appetite
            .steer(now, &mut self.sessions.intake, dispatch);
        earliest([steer, self.sessions.flush(now)])
    }

    fn custody(&self, ticket: Ticket) -> Custody {
        self.sessions.custody(ticket)
    }

    fn note_mismatch(&mut self, ticket: Ticket, mismatch: Mismatch) {
        self.sessions.note_mismatch(ticket, mismatch);
    }

    fn output(&mut self) -> &mut Output {
        self.sessions.output()
    }

    fn status(&self) -> Status {
        self.sessions.status()
    }

    fn stop_asking(&mut self) -> bool {
        self.sessions.stop_asking();
        self.appetite.stop();
        false
    }

    fn close(&mut self) {
        self.appetite.stop();
        self.sessions.close();
    }

    fn is_closed(&self) -> bool {
        self.sessions.is_closed()
    }
}
