//! Who may send next: the application's actor, which has one permit at a time, and the tasks that have reserved demand.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Accepted, ProducerPhase, ProducerState};
use crate::{
    controller::now,
    producer::{
        SendErrorKind, Stopped,
        permit::{Permit, PermitHolder, PermitSeeker},
    },
    protocol::{Encoded, wire::envelope::key_of},
};

/// An actor that drops every permit must not spin.
const REOFFER_PAUSE: Duration = Duration::from_millis(10);

/// Casts a permit to the application's actor. Returns whether that actor still lives.
pub(in crate::producer) type Offer<T> = Arc<dyn Fn(Permit<T>) -> bool + Send + Sync>;

/// A permit that is to be offered once the lock is released.
pub(in crate::producer) struct DuePermit<T> {
    pub(in crate::producer) offer: Offer<T>,
    pub(in crate::producer) capacity: usize,
    pub(in crate::producer) holder: PermitHolder,
}

/// The application's actor.
pub(in crate::producer) struct SendingActor<T> {
    offer: Offer<T>,
    limit: usize,
    holder: PermitHolder,
    has_permit: bool,
    paused_until: Option<Instant>,
}

impl<T> ProducerState<T> {
    /// Takes a permit back, with the bodies that it was used for or the reason that there are none.
    #[inline]
    pub(in crate::producer) fn spend(
        &mut self,
        holder: PermitHolder,
        bodies: Result<&mut [Encoded], &SendErrorKind>,
    ) -> Result<Accepted, SendErrorKind> {
        if bodies.as_ref().is_ok_and(|bodies| bodies.is_empty()) {
            self.handle_dropped_permit(holder);
        } else {
            self.handle_spent_permit(holder);
        }
        let bodies = bodies.map_err(Clone::clone)?;
        let accepted = self.accept(bodies);
        if let Err(SendErrorKind::KeyFull) = accepted {
            let mut keys = bodies.iter().map(|encoded| key_of(&encoded.body));
            let full = keys.find(|key| self.route.is_full(key)).unwrap_or_default();
            self.backoff.handle_refusal(now(), holder.caller(), full);
        } else {
            self.backoff.reset(holder.caller());
        }
        accepted
    }

    pub(in crate::producer) fn reserve(
        &mut self,
        limit: usize,
        caller: PermitSeeker,
    ) -> Option<Result<usize, Stopped>> {
        if self.phase != ProducerPhase::Running {
            return Some(Err(self.stopped()));
        }
        if self.backoff.is_paused(caller) {
            return None;
        }
        let reserved = self.demand().min(limit);
        self.reserved += reserved;
        (reserved > 0).then_some(Ok(reserved))
    }

    pub(in crate::producer) fn start(
        &mut self,
        limit: usize,
        offer: Offer<T>,
    ) -> Option<SendingActor<T>> {
        self.starts += 1;
        self.backoff.reset(PermitSeeker::Actor);
        self.actor.replace(SendingActor {
            offer,
            limit,
            holder: PermitHolder::Actor(self.starts),
            has_permit: false,
            paused_until: None,
        })
    }

    /// The actor's next permit, if one is due.
    #[inline(always)]
    pub(in crate::producer) fn due_permit(&mut self) -> Option<DuePermit<T>> {
        let waits = |actor: &SendingActor<T>| !actor.has_permit && actor.paused_until.is_none();
        let capacity = self
            .actor
            .as_ref()
            .filter(|r| waits(r) && !self.backoff.is_paused(PermitSeeker::Actor))?
            .limit
            .min(self.demand());
        let actor = self.actor.as_mut().filter(|_| capacity > 0)?;
        actor.has_permit = true;
        Some(DuePermit {
            offer: actor.offer.clone(),
            capacity,
            holder: actor.holder,
        })
    }

    #[inline]
    fn handle_spent_permit(&mut self, holder: PermitHolder) {
        match (holder, &mut self.actor) {
            (PermitHolder::Task { reserved, .. }, _) => self.reserved -= reserved,
            (_, Some(actor)) if actor.holder == holder => actor.has_permit = false,
            _ => {}
        }
    }

    pub(in crate::producer) fn handle_dropped_permit(&mut self, holder: PermitHolder) {
        self.handle_spent_permit(holder);
        if let Some(actor) = self.actor.as_mut().filter(|actor| actor.holder == holder) {
            actor.paused_until = Some(now() + REOFFER_PAUSE);
        }
    }

    pub(in crate::producer) fn handle_actor_gone(
        &mut self,
        holder: PermitHolder,
    ) -> Option<SendingActor<T>> {
        self.actor.take_if(|actor| actor.holder == holder)
    }

    /// Returns when the actor's pause ends, if it goes on.
    pub(super) fn end_pause(&mut self, now: Instant) -> Option<Instant> {
        self.actor.as_mut().and_then(|actor| {
            actor.paused_until.take_if(|until| *until <= now);
            actor.paused_until
        })
    }
}
