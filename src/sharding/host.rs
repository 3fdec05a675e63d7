//! Serves the shards that this node owns, and vacates those that it must give up. It does no I/O.
//!
//! A shard is given up in three steps, each after the last has ended: its entities finish and stop (see [`Handoff`]), its producers hear
//! what was confirmed, and only then is it released. So a graceful move repeats nothing.
//!
//! A step is `handle_time`, `take`, and `poll_action` until it has nothing. Act on the `notices` after each of those and
//! after `handle_assignment`. A delivered message comes back in `handle_settled` or `handle_unsettled`, if it is still in hand.

mod handoff;
mod requests;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;

use self::handoff::Handoff;
use super::{
    key::key_of,
    ownership::{Assignment, Claim},
    scheduler::{Action, EntityLimits, Id, Scheduler},
};
use crate::{
    Event,
    consumer::CLOSE_GRACE,
    protocol::{
        Incoming, SequenceId, Ticket, earliest,
        recv::{Backlog, Intake, Leaving, Supply},
        wire::{Outcome, SessionId},
    },
};

/// A message with this many of its key before it is copied out of its frame. Otherwise each message of a stuck key
/// would keep a whole frame alive.
const LONG_WAIT: usize = 16;
/// So many messages go through each stage of [`Host::take`] together, so that their cache misses overlap.
const TAKEN_TOGETHER: usize = 32;

/// What the driver is to do about a shard.
#[derive(Debug)]
pub(crate) enum Notice<E> {
    Serve {
        shard: u32,
        token: u64,
    },
    StopServing(u32),
    /// Kill the entity, whose end is no longer awaited.
    CutOff(E),
    Release {
        shard: u32,
        token: u64,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum ShardPhase {
    #[default]
    Vacant,
    Serving,
    Draining {
        deadline: Instant,
    },
    Closing {
        deadline: Instant,
    },
}

#[derive(Debug, Default)]
struct HostedShard {
    phase: ShardPhase,
    /// The last that it was served or released under.
    token: u64,
    lost: bool,
    /// While it is served, and is to move.
    handoff: Option<Handoff>,
    /// Taken but not handled. They stay unsettled until the sessions have ended, so that producers keep their order.
    unhandled: Vec<Ticket>,
}

/// What is kept for a key beside its messages.
#[derive(Debug, Default)]
pub(crate) struct KeyState<E> {
    /// What the entity holds.
    pub(super) in_hand: Option<Ticket>,
    /// How many deliveries have been taken back from it. Whatever it says of those counts for nothing.
    recalls: u32,
    pub(crate) entity: E,
}

/// `E` is the driver's hold on an entity.
#[derive(Debug)]
pub(crate) struct Host<E> {
    pub(crate) scheduler: Scheduler<Incoming, KeyState<E>>,
    pub(crate) notices: Vec<Notice<E>>,
    /// The deliveries that were cut off since the node began to leave.
    pub(super) unfinished: usize,
    shards: Vec<HostedShard>,
    assignment: Assignment,
    /// How many entities hold a message.
    in_hand: usize,
    /// The keys whose first message is not understood here, with its sequence and the session that brought it.
    parked: BTreeMap<Id, (SequenceId, Option<SessionId>)>,
    /// What waits for its producer to take replies, in each key's order.
    deferred: BTreeMap<SequenceId, Vec<Incoming>>,
    /// The user's limit on a handoff. Without one, no call is cut off but by a shutdown's deadline.
    handoff_timeout: Option<Duration>,
    is_ready: bool,
    /// Empty between calls.
    taken: Vec<Incoming>,
    leave_by: Option<Instant>,
    /// How many shards are draining.
    draining: usize,
    /// How many are being served.
    served: usize,
    /// Those that are in a handoff, draining or closing. The others change only with the assignment, the lease or a leave.
    moving: BTreeSet<u32>,
    /// Whether the node could serve when all shards were last looked at. `None` if there has been news since.
    could_serve: Option<bool>,
}

impl<E: Default> Host<E> {
    pub(crate) fn new(
        shards: u32,
        limits: EntityLimits,
        handoff_timeout: Option<Duration>,
    ) -> Self {
        Self {
            scheduler: Scheduler::new(shards, limits),
            notices: Vec::new(),
            unfinished: 0,
            shards: (0..shards).map(|_| HostedShard::default()).collect(),
            assignment: Assignment::default(),
            in_hand: 0,
            parked: BTreeMap::new(),
            deferred: BTreeMap::new(),
            handoff_timeout,
            is_ready: true,
            taken: Vec::new(),
            leave_by: None,
            draining: 0,
            served: 0,
            moving: BTreeSet::new(),
            could_serve: None,
        }
    }

    pub(crate) fn serving(&self) -> impl Iterator<Item = u32> {
        let shards = (0..).zip(&self.shards);
        shards.filter_map(|(index, shard)| (shard.phase == ShardPhase::Serving).then_some(index))
    }

    pub(super) fn token(&self, shard: u32) -> u64 {
        self.shards[shard as usize].token
    }

    pub(crate) fn is_vacant(&self) -> bool {
        self.served == 0 && self.moving.is_empty()
    }

    pub(super) fn has_in_hand(&self) -> bool {
        self.in_hand > 0
    }

    /// Whether the delivery is in hand still, and was neither cut off nor recalled.
    #[inline]
    pub(crate) fn is_in_hand(&self, incoming: &Incoming) -> bool {
        let key = self.scheduler.data(Id(incoming.mailbox));
        key.is_some_and(|key| key.in_hand.is_some() && key.recalls == incoming.recalls)
    }

    /// Kills the entity that holds this message. From now on `copy` is in hand in place of its delivery.
    pub(super) fn recall(&mut self, copy: &mut Incoming) {
        let id = Id(copy.mailbox);
        if let Some(key) = self.scheduler.data_mut(id) {
            key.recalls = key.recalls.wrapping_add(1);
            copy.recalls = key.recalls;
            self.scheduler.kill(id);
        }
    }

    /// Whether entities may still run, however late a timer is.
    pub(super) fn may_run(&self, now: Instant) -> bool {
        self.assignment.term.is_some_and(|term| now < term.cut_off)
    }

    /// Whether a delivery's end may be what a handoff waits for.
    pub(super) fn is_draining(&self) -> bool {
        self.draining > 0
    }

    pub(crate) fn handle_assignment(
        &mut self,
        now: Instant,
        assignment: Assignment,
        intake: &mut Intake<impl Backlog>,
    ) {
        // A mere renewal concerns no shard by itself.
        if self.assignment.claims != assignment.claims {
            self.could_serve = None;
        }
        self.assignment = assignment;
        self.handle_time(now, intake);
    }

    pub(crate) fn leave(&mut self, deadline: Instant) {
        self.leave_by = earliest([self.leave_by, Some(deadline)]);
        self.could_serve = None;
    }

    /// While it is not ready, it gives its shards up and takes none.
    pub(crate) fn set_ready(&mut self, is_ready: bool) {
        (self.is_ready, self.could_serve) = (is_ready, None);
    }

    /// When the entities of a shard whose handoff began then are cut off.
    fn deadline(&self, began: Instant) -> Option<Instant> {
        earliest([self.handoff_timeout.map(|it| began + it), self.leave_by])
    }

    /// Moves a handoff on, and says when its shard is to be drained, and until when.
    fn hand_off(&mut self, now: Instant, shard: u32, is_lost: bool) -> Option<Instant> {
        let handoff = self.shards[shard as usize].handoff.take();
        let mut handoff =
            handoff.unwrap_or_else(|| Handoff::begin(now, shard, &mut self.scheduler));
        let (deadline, patience) = (
            self.deadline(handoff.began),
            self.scheduler.limits.stop_timeout,
        );
        if is_lost
            || handoff.is_due(
                now,
                (deadline, patience),
                self.is_ready,
                &mut self.scheduler,
            )
        {
            return Some(deadline.map_or(now + patience, |it| it.min(now + patience)));
        }
        self.shards[shard as usize].handoff = Some(handoff);
        self.moving.insert(shard);
        None
    }

    fn may_serve(&self, now: Instant) -> bool {
        self.assignment
            .term
            .is_some_and(|term| now < term.serve_until)
    }

    /// Moves each shard on as far as it can go.
    pub(crate) fn handle_time(&mut self, now: Instant, intake: &mut Intake<impl Backlog>) {
        let may_serve = self.may_serve(now);
        let shards = match self.could_serve.replace(may_serve) == Some(may_serve) {
            true => Vec::from_iter(self.moving.iter().copied()),
            false => Vec::from_iter(0..self.shards.len() as u32),
        };
        for shard in shards {
            while let Some(phase) = self.next_phase(now, shard, intake) {
                self.enter(shard, phase);
            }
        }
    }

    /// A shard goes through the phases in their order.
    fn enter(&mut self, shard: u32, phase: ShardPhase) {
        self.shards[shard as usize].phase = phase;
        match phase {
            ShardPhase::Serving => self.served += 1,
            ShardPhase::Draining { .. } => {
                (self.served, self.draining) = (self.served - 1, self.draining + 1);
                self.moving.insert(shard);
            }
            ShardPhase::Closing { .. } => self.draining -= 1,
            ShardPhase::Vacant => drop(self.moving.remove(&shard)),
        }
    }

    fn next_phase(
        &mut self,
        now: Instant,
        shard: u32,
        intake: &mut Intake<impl Backlog>,
    ) -> Option<ShardPhase> {
        let claim = self
            .assignment
            .claims
            .get(shard as usize)
            .copied()
            .unwrap_or(Claim::None);
        let (may_serve, may_run) = (self.may_serve(now), self.may_run(now));
        let wants_to_serve = may_serve && self.leave_by.is_none() && self.is_ready;
        let state = &mut self.shards[shard as usize];
        let is_ours = [Claim::Owned(state.token), Claim::Wanted(state.token)].contains(&claim);
        match (state.phase, claim) {
            (ShardPhase::Vacant, Claim::Owned(token)) if token > state.token && wants_to_serve => {
                state.token = token;
                self.notices.push(Notice::Serve { shard, token });
                intake.out.events.push(Event::ShardAcquired {
                    shard,
                    fencing_token: token,
                });
                Some(ShardPhase::Serving)
            }
            (ShardPhase::Vacant, Claim::Wanted(token)) if token > state.token => {
                state.token = token;
                self.notices.push(Notice::Release { shard, token });
                None
            }
            (ShardPhase::Serving, _) if claim != Claim::Owned(state.token) || !wants_to_serve => {
                let is_lost = !is_ours || !may_serve;
                let deadline = self.hand_off(now, shard, is_lost)?;
                let state = &mut self.shards[shard as usize];
                state.lost = is_lost;
                let mut waiting = self.scheduler.drain(shard);
                let deferred = self.deferred.extract_if(.., |it, _| it.lane == shard);
                waiting.extend(deferred.flat_map(|(_, messages)| messages));
                state
                    .unhandled
                    .extend(waiting.iter().map(|incoming| incoming.ticket));
                self.notices.push(Notice::StopServing(shard));
                Some(ShardPhase::Draining { deadline })
            }
            (ShardPhase::Serving, _) => {
                state.handoff.take()?.cancel(&mut self.scheduler);
                self.moving.remove(&shard);
                None
            }
            (ShardPhase::Draining { deadline }, _) => {
                let may_run = is_ours && may_run;
                let is_due = now >= deadline || self.leave_by.is_some_and(|by| now >= by);
                state.lost |= !may_run;
                if may_run && !is_due && !self.scheduler.is_vacant(shard) {
                    return None;
                }
                // Waiting for one producer pauses the shard for all, which only a node that leaves may choose.
                let leaving = match self.leave_by {
                    Some(_) if !state.lost => Leaving::Patiently,
                    _ => Leaving::Promptly,
                };
                self.cut_off(now, shard);
                intake.close(now, leaving, shard..=shard);
                let deadline = self.leave_by.map_or(deadline, |by| by.min(deadline));
                Some(ShardPhase::Closing {
                    deadline: deadline.max(now + CLOSE_GRACE),
                })
            }
            (ShardPhase::Closing { deadline }, _)
                if now >= deadline || intake.is_closed(shard..=shard) =>
            {
                intake.abort(shard);
                for ticket in std::mem::take(&mut state.unhandled) {
                    intake.settle(ticket, Outcome::Returned { attempts: 0 });
                }
                self.notices.push(Notice::Release {
                    shard,
                    token: state.token,
                });
                let event = if state.lost {
                    Event::ShardLost { shard }
                } else {
                    Event::ShardReleased { shard }
                };
                intake.out.events.push(event);
                Some(ShardPhase::Vacant)
            }
            _ => None,
        }
    }

    fn cut_off(&mut self, now: Instant, shard: u32) {
        for KeyState {
            in_hand, entity, ..
        } in self.scheduler.cut_off(now, shard)
        {
            if let Some(ticket) = in_hand {
                self.in_hand -= 1;
                self.unfinished += usize::from(self.leave_by.is_some());
                self.shards[shard as usize].unhandled.push(ticket);
            }
            self.notices.push(Notice::CutOff(entity));
        }
    }

    /// The entity's message is not understood here, and is about to be put back to wait.
    pub(super) fn handle_mismatch(&mut self, incoming: &Incoming, intake: &Intake<impl Backlog>) {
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

    fn is_serving(&self, shard: u32) -> bool {
        self.shards
            .get(shard as usize)
            .is_some_and(|shard| shard.phase == ShardPhase::Serving)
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

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let term = self.assignment.term;
        let lease = term
            .filter(|_| self.served > 0)
            .map(|term| term.serve_until);
        let shards = self
            .moving
            .iter()
            .map(|&shard| match self.shards[shard as usize].phase {
                ShardPhase::Vacant => None,
                ShardPhase::Serving => (self.shards[shard as usize].handoff.as_ref())
                    .map(|handoff| handoff.next_wake(self.deadline(handoff.began))),
                ShardPhase::Draining { deadline } => {
                    earliest([Some(deadline), self.leave_by, term.map(|term| term.cut_off)])
                }
                ShardPhase::Closing { deadline } => Some(deadline),
            });
        earliest(shards.chain([lease, self.scheduler.next_wake()]))
    }
}
