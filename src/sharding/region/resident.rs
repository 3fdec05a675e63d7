//! The region's hold on one entity's actor.

use futures_util::future::AbortHandle;
use ractor::{ActorCell, ActorStatus};
use tokio::task;

use crate::{
    consumer::{Blame, Circumstances, Dropped},
    protocol::Incoming,
};

/// It stays after the actor's end, to judge a delivery that comes back later, until the key's next entity starts.
#[derive(Default)]
pub(super) struct Resident {
    /// Cuts the factory short.
    start: Option<AbortHandle>,
    /// With a handler timeout: the message that the actor holds, in case it never lets go.
    pub(super) copy: Option<Box<Incoming>>,
    /// Set from the factory's return until the actor's end.
    pub(super) actor: Option<ActorCell>,
    /// Where the application's code runs: first the factory, and then the actor.
    pub(super) task: Option<task::Id>,
    has_settled: bool,
    /// The last delivery that it may have seen came back without a word.
    has_dropped: bool,
}

impl Resident {
    pub(super) fn new(start: AbortHandle, task: task::Id) -> Self {
        Self {
            start: Some(start),
            task: Some(task),
            ..Self::default()
        }
    }

    /// Lets the actor empty its mailbox and run `post_stop`.
    pub(super) fn stop(&self) {
        if let Some(actor) = &self.actor {
            let _ = actor.drain();
        }
    }

    pub(super) fn kill(&self) {
        match &self.actor {
            Some(actor) => actor.kill(),
            None => self.start.iter().for_each(AbortHandle::abort),
        }
    }

    #[inline]
    pub(super) fn handle_verdict(&mut self, was_dropped: bool) {
        (self.has_settled, self.has_dropped, self.copy) = (true, was_dropped, None);
    }

    /// Returns whether the actor took a message with it.
    pub(super) fn handle_exit(&mut self) -> bool {
        (self.start, self.actor, self.task) = (None, None, None);
        self.has_dropped
    }

    pub(super) fn blame(&self, dropped: Dropped) -> Blame {
        let status = (self.actor.as_ref()).map_or(ActorStatus::Stopped, ActorCell::get_status);
        let blame = dropped.blame(Circumstances {
            actor: Some(status),
            is_concurrent: false,
            is_first: !self.has_settled,
            is_repeat: self.has_dropped,
            // An entity is started for its first message, so that one has been singled out already.
            doubts: (!self.has_settled || self.has_dropped).into(),
        });
        match blame {
            // The entity has stopped itself, and the next one gets the message first.
            Blame::Unknown if status >= ActorStatus::Draining => Blame::None,
            blame => blame,
        }
    }
}
