//! Finds a standby for a point-to-point consumer that says that it is unfit.
//!
//! The producer never leaves such a consumer by itself, as only the consumer knows when nothing is in hand. It searches,
//! and its heartbeats say whether a consumer that is not unfit has answered lately. The unfit one then closes the
//! session, so no message runs twice.
//!
//! While `wants_standby`, each answer to the search goes to `note_standby`. Each step calls `tell_of_standby` before the
//! sender transmits. A session with something unconfirmed steps at every heartbeat, so this needs no timer.

use std::time::Instant;

use super::{Binding, Failover, Sender};
use crate::protocol::wire::{Request, RunId};

impl Binding {
    /// Whether the consumer is alive but unfit, and has messages that another could take.
    pub(super) fn wants_standby(&self) -> bool {
        let is_unfit =
            |sender: &Sender| sender.is_unfit() && sender.keeps_messages() && sender.load() > 0;
        self.failover == Failover::Cautious
            && !self.doubtful
            && self.sender.as_ref().is_some_and(is_unfit)
    }

    pub(super) fn note_standby(&mut self, now: Instant, consumer: RunId, answer: &Request) {
        let is_present = self.sender.iter().any(|it| it.consumer() == consumer);
        if answer.is_unfit || is_present {
            self.standby.take_if(|(standby, _)| *standby == consumer);
        } else {
            // It is asked alone from now on, three times in this time, so one lost answer changes nothing.
            self.standby = Some((consumer, now + self.suspicion() * 2));
        }
    }

    /// The standby, if it has answered lately.
    pub(super) fn standby(&self, now: Instant) -> Option<RunId> {
        let (standby, until) = self.standby?;
        (now < until).then_some(standby)
    }

    #[inline]
    pub(super) fn tell_of_standby(&mut self, now: Instant) {
        if self.standby.is_some() && (self.standby(now).is_none() || !self.wants_standby()) {
            self.standby = None;
        }
        if let Some(sender) = &mut self.sender {
            sender.set_has_standby(self.standby.is_some());
        }
    }
}
