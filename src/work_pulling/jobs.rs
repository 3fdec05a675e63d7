//! A worker's feed: ordinary sessions, with their demand set by its [`Prefetch`].

use std::time::Instant;

use super::Prefetch;
use crate::{
    Status,
    consumer::{ConsumerError, Dispatch, Feed, Sessions},
    controller::now,
    protocol::{
        Custody, Incoming, Mismatch, Output, SequenceId, Ticket, earliest,
        recv::Supply,
        wire::{EncodedReply, Outcome},
    },
    transport::Transport,
};

pub(super) struct Jobs {
    sessions: Sessions,
    prefetch: Prefetch,
}

impl Jobs {
    pub(super) fn new(mut sessions: Sessions) -> Self {
        sessions.serve(0, None);
        Self {
            sessions,
            prefetch: Prefetch::default(),
        }
    }
}

impl Supply for Jobs {
    fn take(&mut self, is_blocked: &dyn Fn(SequenceId) -> bool) -> Option<Incoming> {
        self.prefetch
            .take(now(), &mut self.sessions.intake, is_blocked)
    }

    fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        self.prefetch.handle_settled(now());
        self.sessions.settle(ticket, outcome);
    }

    fn reply(&mut self, ticket: Ticket, reply: EncodedReply) {
        self.prefetch.handle_settled(now());
        self.sessions.reply(ticket, reply);
        // The demand that goes with it is known only once the handler has asked for its next job.
        self.output().has_ended_frame = false;
    }

    fn put_back(&mut self, job: Incoming) -> Option<Incoming> {
        self.prefetch.put_back(job);
        None
    }

    fn returns_delays(&self, sequence_id: SequenceId) -> bool {
        self.sessions.intake.returns_delays(sequence_id)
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
        dispatch.return_unstarted(self.prefetch.is_stopping(), self);
        let steer = self
            .prefetch
            .steer(now, &mut self.sessions.intake, dispatch);
        earliest([steer, self.sessions.flush(now)])
    }

    fn keep_alive(&mut self, now: Instant, spare: &Transport, dispatch: &mut Dispatch) {
        self.sessions.receive_on(now, spare);
        self.prefetch.handle_blocked();
        self.transmit(now, dispatch);
    }

    fn set_unfit(&mut self, is_unfit: bool) {
        self.sessions.set_unfit(is_unfit);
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
        self.prefetch.stop();
        false
    }

    fn close(&mut self) {
        self.prefetch.stop();
        self.sessions.close();
    }

    fn is_closed(&self) -> bool {
        self.sessions.is_closed()
    }
}
