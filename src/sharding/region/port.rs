//! Where an entity's deliveries go, and where they report back.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use ractor::{ActorCell, ActorStatus};

use super::{shared::SharedRegion, state::Due};
use crate::{
    Delivery,
    consumer::{Blame, Circumstances, Dropped, Ruling, Settle, Verdict},
    controller::{deadline, now},
    protocol::{Custody, Incoming, LONGEST_DELAY, Ticket},
    sharding::{key::key_of, scheduler::Id},
};

/// A verdict can come before the cast has returned: from `wrap`, or from a quick actor on another thread. It is booked
/// after the cast, so that the key's next message cannot overtake this one.
enum Cast {
    Done,
    UnderWay,
    Answered(Box<(Incoming, Ruling)>),
}

pub(super) struct Port<T> {
    region: Arc<SharedRegion<T>>,
    pub(super) id: Id,
    pub(super) actor: ActorCell,
    cast: Mutex<Cast>,
    has_settled: AtomicBool,
    /// The last delivery that it may have seen came back without a word.
    has_dropped: AtomicBool,
}

impl<T: Send + 'static> Port<T> {
    pub(super) fn new(region: Arc<SharedRegion<T>>, id: Id, actor: ActorCell) -> Self {
        Self {
            region,
            id,
            actor,
            cast: Mutex::new(Cast::Done),
            has_settled: AtomicBool::new(false),
            has_dropped: AtomicBool::new(false),
        }
    }

    pub(super) fn has_dropped(&self) -> bool {
        self.has_dropped.load(Ordering::Relaxed)
    }

    /// Casts the message, and then whatever follows from verdicts that came meanwhile. Hold no lock.
    #[inline]
    pub(super) fn deliver(self: Arc<Self>, incoming: Incoming) {
        let mut due = Some((self, incoming));
        while let Some((port, incoming)) = due.take() {
            let (region, mut incoming) = (&port.region, Some(incoming));
            *port.cast.lock() = Cast::UnderWay;
            region.factory.cast(&port.actor, &mut || {
                let (codec, failures) = (&*region.codec, &region.failures);
                Delivery::open(incoming.take()?, codec, failures, port.clone())
            });
            let cast = mem::replace(&mut *port.cast.lock(), Cast::Done);
            if let Cast::Answered(answer) = cast {
                due = port.book(*answer);
            }
        }
    }

    #[inline]
    fn book(&self, (mut incoming, ruling): (Incoming, Ruling)) -> Option<Due<T>> {
        let (region, id) = (&self.region, self.id);
        let retry_at = match ruling {
            Ruling::Settle(outcome) => {
                return region.change(|state, now| state.handle_settled(now, id, outcome));
            }
            Ruling::RetryAt(due) => Some(due),
            Ruling::Doubt => Some(now()),
            Ruling::PutBack => None,
            Ruling::Mismatch(mismatch, due) => {
                region.state.lock().handle_mismatch(id, mismatch);
                incoming.message.set_waited(Duration::MAX);
                due
            }
            // To stop the region would only pass the message on, to stop the next owner too.
            Ruling::Stop(error) => {
                region.report_failure(key_of(&incoming.message.body), error.to_string());
                Some(deadline(LONGEST_DELAY))
            }
        };
        region.update(|state| state.handle_unsettled(id, incoming, retry_at));
        None
    }
}

impl<T: Send + 'static> Settle for Port<T> {
    fn settle(self: Arc<Self>, incoming: Incoming, verdict: Verdict) {
        let is_dropped = matches!(verdict, Verdict::Dropped(_));
        let is_own_word = !matches!(
            verdict,
            Verdict::Unseen | Verdict::DeadLettered | Verdict::Mismatch(_)
        );
        let answer = self.region.failures.rule(incoming, verdict, &self);
        if is_own_word && !matches!(answer, Some((_, Ruling::PutBack))) {
            self.has_settled.store(true, Ordering::Relaxed);
            self.has_dropped.store(is_dropped, Ordering::Relaxed);
        }
        let Some(answer) = answer else { return };
        let mut cast = self.cast.lock();
        if matches!(*cast, Cast::UnderWay) {
            *cast = Cast::Answered(Box::new(answer));
            return;
        }
        drop(cast);
        if let Some((port, incoming)) = self.book(answer) {
            port.deliver(incoming);
        }
    }

    fn blame(&self, _: &Incoming, dropped: Dropped) -> Blame {
        let (status, is_first) = (
            self.actor.get_status(),
            !self.has_settled.load(Ordering::Relaxed),
        );
        let blame = dropped.blame(Circumstances {
            actor: Some(status),
            is_concurrent: false,
            is_first,
            is_repeat: self.has_dropped(),
            // An entity is started for its first message, so that one has been singled out already.
            doubts: (is_first || self.has_dropped()).into(),
        });
        match blame {
            // The entity has stopped itself, and the next one gets the message first.
            Blame::Unknown if status >= ActorStatus::Draining => Blame::None,
            blame => blame,
        }
    }

    fn custody(&self, _: Ticket) -> Custody {
        match self.region.state.lock().host.holds(now(), self.id) {
            true => Custody::Ours,
            false => Custody::Moved,
        }
    }
}
