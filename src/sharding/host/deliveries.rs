//! Moves a host's messages from their sessions to their keys, and keeps track of the one that each entity has in hand.

use std::time::Instant;

use bytes::Bytes;

use super::{Host, ShardPhase};
use crate::{
    protocol::{
        Incoming, SequenceId,
        recv::{Backlog, Intake, Supply},
        wire::{Hop, Outcome, SessionId},
    },
    sharding::{
        key::key_of,
        scheduler::{Action, Id},
    },
};

/// A message with this many of its key before it is copied out of its frame. Otherwise each message of a stuck key
/// would keep a whole frame alive.
const LONG_WAIT: usize = 16;
/// So many messages go through each stage of [`Host::take`] together, so that their cache misses overlap.
const TAKEN_TOGETHER: usize = 32;

impl<E: Default> Host<E> {
    pub(in crate::sharding) fn has_in_hand(&self) -> bool {
        self.in_hand > 0
    }

    /// Whether the delivery is in hand still, and was neither cut off nor recalled.
    #[inline]
    pub(crate) fn is_in_hand(&self, incoming: &Incoming) -> bool {
        let key = self.scheduler.data(Id(incoming.mailbox));
        key.is_some_and(|key| key.in_hand.is_some() && key.recalls == incoming.recalls)
    }

    /// Kills the entity that holds this message. From now on `copy` is in hand in place of its delivery.
    pub(in crate::sharding) fn recall(&mut self, copy: &mut Incoming) {
        let id = Id(copy.mailbox);
        if let Some(key) = self.scheduler.data_mut(id) {
            key.recalls = key.recalls.wrapping_add(1);
            copy.recalls = key.recalls;
            self.scheduler.kill(id);
        }
    }

    /// The entity's message is not understood here, and is about to be put back to wait.
    pub(in crate::sharding) fn handle_mismatch(
        &mut self,
        incoming: &Incoming,
        intake: &Intake<impl Backlog>,
    ) {
        let sequence_id = incoming.ticket.sequence_id;
        (self.parked).insert(
            Id(incoming.mailbox),
            (sequence_id, intake.session(sequence_id)),
        );
    }

    /// Frees each key whose message waits for a producer that has gone. If that comes back, so do its messages.
    fn unpark(&mut self, intake: &mut Intake<impl Backlog>) {
        let has_ended =
            |_: &Id, &mut (sequence_id, session): &mut (SequenceId, Option<SessionId>)| {
                session.is_none() || session != intake.session(sequence_id)
            };
        for (id, (sequence_id, _)) in Vec::from_iter(self.parked.extract_if(.., has_ended)) {
            for incoming in self
                .scheduler
                .withdraw(id, |it| it.ticket.sequence_id == sequence_id)
            {
                intake.settle(incoming.ticket, Outcome::Returned { attempts: 0 });
            }
        }
    }

    /// Moves up to `limit` messages to their keys. Returns whether there may be more.
    pub(crate) fn take(
        &mut self,
        now: Instant,
        intake: &mut Intake<impl Backlog>,
        limit: usize,
    ) -> bool {
        self.resume_deferred(now, intake);
        self.unpark(intake);
        let (mut taken, mut has_more) = (std::mem::take(&mut self.taken), true);
        for _ in 0..limit.div_ceil(TAKEN_TOGETHER) {
            let next = || intake.take(&|sequence_id| !self.is_serving(sequence_id.lane));
            taken.extend(std::iter::from_fn(next).take(TAKEN_TOGETHER));
            has_more = taken.len() == TAKEN_TOGETHER;
            let mut hashes = [0; TAKEN_TOGETHER];
            for (hash, incoming) in hashes.iter_mut().zip(&taken) {
                *hash = self.scheduler.hash(key_of(&incoming.message.body));
            }
            for (&hash, incoming) in hashes.iter().zip(&taken) {
                (self.scheduler).prefetch(incoming.ticket.sequence_id.lane, hash);
            }
            for (&hash, incoming) in hashes.iter().zip(&mut taken) {
                let (shard, key) = (
                    incoming.ticket.sequence_id.lane,
                    key_of(&incoming.message.body),
                );
                incoming.mailbox = self.scheduler.id_of(now, shard, key, hash).0;
            }
            for mut incoming in taken.drain(..) {
                self.scheduler.push(Id(incoming.mailbox), |ahead| {
                    if ahead >= LONG_WAIT {
                        incoming.message.body = Bytes::copy_from_slice(&incoming.message.body);
                    }
                    incoming
                });
            }
            if !has_more {
                break;
            }
        }
        self.taken = taken;
        has_more
    }

    /// The lease is checked here, for each delivery, so that it does not matter how late a timer is.
    #[inline]
    pub(crate) fn poll_action(
        &mut self,
        now: Instant,
        any_key: bool,
        intake: &mut Intake<impl Backlog>,
    ) -> Option<Action<Incoming>> {
        if !self.may_serve(now) && self.served > 0 {
            self.handle_time(now, intake);
        }
        let mut action = loop {
            let action = match any_key {
                true => self.scheduler.poll_action(now)?,
                false => self.scheduler.poll_awake(now)?,
            };
            match action {
                Action::Deliver(id, incoming) if self.must_defer(&incoming, intake) => {
                    self.defer(id, incoming)
                }
                action => break action,
            }
            any_key.then_some(())?;
        };
        if let Action::Deliver(id, incoming) = &mut action {
            let key = self.scheduler.data_mut(*id)?;
            (key.in_hand, incoming.recalls) = (Some(incoming.ticket), key.recalls);
            self.in_hand += 1;
            self.parked.remove(id);
        }
        Some(action)
    }

    /// Returns the key of a message that is [in hand](Self::is_in_hand), and now no longer is.
    #[inline]
    fn let_go(&mut self, incoming: &Incoming) -> Id {
        let id = Id(incoming.mailbox);
        let held = self
            .scheduler
            .data_mut(id)
            .and_then(|key| key.in_hand.take());
        self.in_hand -= usize::from(held.is_some());
        id
    }

    /// The caller settles the message with the intake.
    #[inline]
    pub(crate) fn handle_settled(&mut self, now: Instant, incoming: &Incoming) {
        let id = self.let_go(incoming);
        self.scheduler.handle_verdict(now, id);
    }

    /// The message failed and comes again at `retry_at`, or without one, its entity ended before seeing it.
    pub(crate) fn handle_unsettled(
        &mut self,
        now: Instant,
        incoming: Incoming,
        retry_at: Option<Instant>,
    ) {
        let (id, ticket) = (self.let_go(&incoming), incoming.ticket);
        let shard = &mut self.shards[ticket.sequence_id.lane as usize];
        match retry_at {
            _ if shard.phase != ShardPhase::Serving => {
                shard.unhandled.push(ticket);
                self.scheduler.handle_verdict(now, id);
            }
            Some(due) => self.scheduler.handle_retry(now, id, incoming, due),
            None => self.scheduler.handle_unseen(id, incoming),
        }
    }

    /// The hop's key if its request is unanswered, and whether that is queued and not in hand.
    pub(in crate::sharding) fn find(
        &self,
        shard: u32,
        hop: &Hop,
        intake: &Intake<impl Backlog>,
    ) -> Option<(Id, bool)> {
        let id = self
            .is_serving(shard)
            .then(|| self.scheduler.find(shard, &hop.key))??;
        if hop.is_unsent() {
            return Some((id, false));
        }
        let in_hand = self.scheduler.data(id)?.in_hand;
        let in_hand = in_hand.filter(|ticket| ticket.sequence_id.epoch == hop.id.epoch());
        if in_hand.and_then(|ticket| intake.message_nr(ticket)) == Some(hop.id.seq_nr()) {
            return Some((id, false));
        }
        (self.scheduler.messages(id).any(|it| it.id() == hop.id)).then_some((id, true))
    }
}
