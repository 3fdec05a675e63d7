//! Decides when each key's entity starts, gets its next message and stops. It does no I/O.
//!
//! A key has at most one entity and at most one message in hand, and its messages leave in the order of pushing. Each
//! input marks its key as changed. Call `poll_action` after it, or in the next step, until it has nothing: it looks at
//! those keys and at the timers that are due, and at no others.
//!
//! The messages that wait here are bounded by the sessions' windows, and the keys by those and the entity cap.

mod mailbox;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    time::{Duration, Instant},
};

use smallvec::SmallVec;

use super::{
    key::SharedKey,
    maps::{NumberMap, shrink},
};
use mailbox::{Life, Mailbox};

/// How many messages an entity may take before it makes way for a key that waits under the cap.
const TURN: u32 = 64;

/// Stands for a key for as long as it has an entity or a message. Never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Id(pub(super) u64);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) max_entities: usize,
    pub(crate) idle_timeout: Duration,
    pub(crate) stop_timeout: Duration,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Action<M> {
    Start { id: Id, shard: u32, key: SharedKey },
    Deliver(Id, M),
    Stop(Id),
    Kill(Id),
}

#[derive(Debug)]
pub(crate) struct Scheduler<M, D> {
    limits: Limits,
    /// A short key is kept in the map itself, which spares each message a cache miss.
    shards: Vec<HashMap<SmallVec<[u8; 24]>, Id>>,
    mailboxes: NumberMap<Id, Mailbox<M, D>>,
    last_id: u64,
    /// Keys whose state has changed since they were last looked at.
    changed: VecDeque<Id>,
    queued: VecDeque<Id>,
    live: usize,
    /// Entities by when they were last active. An entry is corrected only when it comes first, which keeps this list
    /// off the path of a message.
    idle: BTreeSet<(Instant, Id)>,
    backoffs: BTreeSet<(Instant, Id)>,
    stopping: BTreeSet<(Instant, Id)>,
}

impl<M, D: Default> Scheduler<M, D> {
    pub(super) fn new(shards: u32, limits: Limits) -> Self {
        Self {
            limits,
            shards: vec![HashMap::new(); shards as usize],
            mailboxes: NumberMap::default(),
            last_id: 0,
            changed: VecDeque::new(),
            queued: VecDeque::new(),
            live: 0,
            idle: BTreeSet::new(),
            backoffs: BTreeSet::new(),
            stopping: BTreeSet::new(),
        }
    }

    pub(super) fn entities(&self) -> usize {
        self.live
    }

    /// Whether a key waits after a failure.
    pub(super) fn is_holding_back(&self) -> bool {
        !self.backoffs.is_empty()
    }

    /// Whether [`poll_action`](Self::poll_action) has a key to look at.
    pub(super) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
            || (self.live < self.limits.max_entities && !self.queued.is_empty())
    }

    /// Whether the shard has no entity and no message.
    pub(crate) fn is_vacant(&self, shard: u32) -> bool {
        self.shards[shard as usize].is_empty()
    }

    #[inline]
    pub(crate) fn data(&self, id: Id) -> Option<&D> {
        Some(&self.mailboxes.get(&id)?.data)
    }

    #[inline]
    pub(crate) fn data_mut(&mut self, id: Id) -> Option<&mut D> {
        Some(&mut self.mailboxes.get_mut(&id)?.data)
    }

    pub(super) fn all_data(&self) -> impl Iterator<Item = &D> {
        self.mailboxes.values().map(|mailbox| &mailbox.data)
    }

    /// A key that is new gets a mailbox, which must then be pushed to.
    #[inline]
    pub(super) fn id_of(&mut self, now: Instant, shard: u32, key: &[u8]) -> Id {
        let keys = &mut self.shards[shard as usize];
        keys.get(key).copied().unwrap_or_else(|| {
            self.last_id += 1;
            let id = Id(self.last_id);
            keys.insert(key.into(), id);
            self.mailboxes
                .insert(id, Mailbox::new(now, shard, key.into()));
            id
        })
    }

    /// `message` is told how many wait before it.
    #[inline]
    pub(super) fn push(&mut self, id: Id, message: impl FnOnce(usize) -> M) {
        let mailbox = self.mailboxes.get_mut(&id).expect("every key has one");
        if mailbox.messages.is_empty() && !mailbox.busy {
            self.changed.push_back(id);
        }
        let message = message(mailbox.messages.len());
        mailbox.messages.push_back(message);
    }

    /// `None` after the key was cut off: what its entity still says counts for nothing.
    fn change(&mut self, id: Id) -> Option<&mut Mailbox<M, D>> {
        let mailbox = self.mailboxes.get_mut(&id)?;
        self.changed.push_back(id);
        Some(mailbox)
    }

    /// Like `change`, ahead of other keys. The entity is awake, and so gets its next message without being woken again.
    fn change_first(&mut self, id: Id) -> Option<&mut Mailbox<M, D>> {
        let mailbox = self.mailboxes.get_mut(&id)?;
        self.changed.push_front(id);
        Some(mailbox)
    }

    pub(crate) fn handle_started(&mut self, id: Id) {
        if let Some(mailbox) = self.change_first(id) {
            mailbox.life = Life::Running;
        }
    }

    /// The entity has ended or failed to start. If it got nothing done, `backoff` says how long its key waits after
    /// that many such failures in a row.
    pub(crate) fn handle_exit(
        &mut self,
        now: Instant,
        id: Id,
        backoff: impl FnOnce(u32) -> Duration,
    ) {
        let Some(mailbox) = self.change(id) else {
            return;
        };
        let life = std::mem::replace(&mut mailbox.life, Life::Absent);
        let failed = mailbox.served == 0 && !mailbox.messages.is_empty();
        mailbox.false_starts = if failed {
            mailbox.false_starts.saturating_add(1)
        } else {
            0
        };
        if failed {
            let delay = backoff(mailbox.false_starts);
            self.hold_back(id, now + delay);
        }
        if let Life::Stopping { kill_at } = life {
            self.stopping.remove(&(kill_at, id));
        }
        self.live -= 1;
    }

    /// The message of a [`Action::Deliver`] has been cast. Returns whether its verdict is in already.
    #[inline]
    pub(crate) fn handle_cast(&mut self, id: Id) -> bool {
        let is_answered = self.mailboxes.get_mut(&id).is_some_and(|mailbox| {
            mailbox.is_casting = false;
            !mailbox.busy
        });
        is_answered && self.change_first(id).is_some()
    }

    /// The entity has given a verdict on the message in hand.
    #[inline]
    pub(super) fn handle_verdict(&mut self, now: Instant, id: Id) {
        if let Some(mailbox) = self.change_first(id) {
            (mailbox.busy, mailbox.last_active) = (false, now);
            mailbox.served = mailbox.served.saturating_add(1);
        }
    }

    /// The message in hand failed. It stays first, and is tried again when it is `due`.
    pub(super) fn handle_retry(&mut self, now: Instant, id: Id, message: M, due: Instant) {
        self.handle_verdict(now, id);
        if let Some(mailbox) = self.mailboxes.get_mut(&id) {
            mailbox.messages.push_front(message);
            self.hold_back(id, due);
        }
    }

    /// The message in hand came back unseen, because the entity is stopping of its own accord.
    pub(super) fn handle_unseen(&mut self, id: Id, message: M) {
        if let Some(mailbox) = self.change(id) {
            (mailbox.busy, mailbox.retiring) = (false, true);
            mailbox.messages.push_front(message);
        }
    }

    /// Takes some of a key's waiting messages out, and lets the key go on at once with the others.
    pub(super) fn withdraw(&mut self, id: Id, is_it: impl Fn(&M) -> bool) -> VecDeque<M> {
        let Some(mailbox) = self.change(id) else {
            return VecDeque::new();
        };
        let (taken, kept) = mailbox.messages.drain(..).partition(is_it);
        mailbox.messages = kept;
        if let Some(until) = mailbox.not_before.take() {
            self.backoffs.remove(&(until, id));
        }
        taken
    }

    pub(super) fn passivate(&mut self, id: Id) {
        if let Some(mailbox) = self.change(id) {
            mailbox.retiring = true;
        }
    }

    /// Takes out the shard's waiting messages, and stops each entity once it has none in hand. Until the shard is vacant,
    /// the caller must neither push to it nor give a message back.
    pub(super) fn drain(&mut self, shard: u32) -> Vec<M> {
        let mut waiting = Vec::new();
        for id in self.ids(shard) {
            let mailbox = self.change(id).expect("every key has one");
            waiting.extend(mailbox.messages.drain(..));
            mailbox.retiring = true;
            if mailbox.life == Life::Queued {
                mailbox.life = Life::Absent;
            }
        }
        self.queued.retain(|id| self.mailboxes[id].shard != shard);
        waiting
    }

    /// Vacates the shard at once. The caller kills the entities of the keys whose data this returns.
    pub(super) fn cut_off(&mut self, shard: u32) -> Vec<D> {
        self.drain(shard);
        let ids = self.ids(shard).into_iter();
        ids.map(|id| self.forget(id)).collect()
    }

    fn ids(&self, shard: u32) -> Vec<Id> {
        let mut ids: Vec<_> = self.shards[shard as usize].values().copied().collect();
        ids.sort_unstable();
        ids
    }

    fn hold_back(&mut self, id: Id, until: Instant) {
        let mailbox = self.mailboxes.get_mut(&id).expect("the caller has it");
        if mailbox.not_before < Some(until) {
            if let Some(earlier) = mailbox.not_before.replace(until) {
                self.backoffs.remove(&(earlier, id));
            }
            self.backoffs.insert((until, id));
        }
    }

    fn forget(&mut self, id: Id) -> D {
        let mailbox = self.mailboxes.remove(&id).expect("the caller has it");
        let keys = &mut self.shards[mailbox.shard as usize];
        keys.remove(&*mailbox.key);
        shrink(keys);
        shrink(&mut self.mailboxes);
        self.live -= usize::from(mailbox.has_entity());
        if let Life::Stopping { kill_at } = mailbox.life {
            self.stopping.remove(&(kill_at, id));
        }
        mailbox.listed.map(|time| self.idle.remove(&(time, id)));
        mailbox
            .not_before
            .map(|time| self.backoffs.remove(&(time, id)));
        mailbox.data
    }

    pub(super) fn poll_action(&mut self, now: Instant) -> Option<Action<M>> {
        while let Some(id) = pop_due(&mut self.backoffs, now) {
            self.change(id).expect("forget() removes timers").not_before = None;
        }
        if let Some(id) = pop_due(&mut self.stopping, now) {
            return Some(Action::Kill(id));
        }
        loop {
            if self.live < self.limits.max_entities
                && let Some(id) = self.queued.pop_front()
            {
                return Some(self.start(id));
            }
            if let Some(id) = self.pop_idle(now) {
                return Some(self.stop(now, id));
            }
            let id = self.changed.pop_front()?;
            if let Some(action) = self.advance(now, id) {
                return Some(action);
            }
        }
    }

    /// Like `poll_action`, for only the key whose entity has just started or finished a message.
    #[inline]
    pub(super) fn poll_awake(&mut self, now: Instant) -> Option<Action<M>> {
        let id = self.changed.pop_front()?;
        self.advance(now, id)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let first = |set: &BTreeSet<(Instant, Id)>| set.first().map(|&(time, _)| time);
        let idle = first(&self.idle).and_then(|time| time.checked_add(self.limits.idle_timeout));
        let times = [idle, first(&self.backoffs), first(&self.stopping)];
        times.into_iter().flatten().min()
    }

    /// Whether a key waits for room that no entity is yet making.
    fn is_crowded(&self) -> bool {
        self.queued.len() > self.stopping.len()
    }

    /// The entity that has been idle for longest, if its time is up or its room is needed.
    fn pop_idle(&mut self, now: Instant) -> Option<Id> {
        loop {
            let &(listed, id) = self.idle.first()?;
            if !self.is_crowded() && now.duration_since(listed) < self.limits.idle_timeout {
                return None;
            }
            self.idle.pop_first();
            let mailbox = self.mailboxes.get_mut(&id).expect("forget() unlists");
            mailbox.listed = None;
            if mailbox.is_idle() && mailbox.last_active == listed {
                return Some(id);
            } else if mailbox.is_idle() {
                mailbox.listed = Some(mailbox.last_active);
                self.idle.insert((mailbox.last_active, id));
            }
        }
    }

    fn advance(&mut self, now: Instant, id: Id) -> Option<Action<M>> {
        let crowded = self.is_crowded();
        let mailbox = self
            .mailboxes
            .get_mut(&id)
            .filter(|mailbox| !mailbox.busy && !mailbox.is_casting)?;
        match mailbox.life {
            Life::Absent if mailbox.messages.is_empty() => drop(self.forget(id)),
            Life::Absent if mailbox.has_work() => {
                mailbox.life = Life::Queued;
                self.queued.push_back(id);
            }
            Life::Running if mailbox.retiring || (crowded && mailbox.served >= TURN) => {
                return Some(self.stop(now, id));
            }
            Life::Running if mailbox.has_work() => {
                (mailbox.busy, mailbox.is_casting) = (true, true);
                return Some(Action::Deliver(id, mailbox.messages.pop_front()?));
            }
            Life::Running => {
                mailbox.messages.shrink_to(16);
                if mailbox.listed.is_none() {
                    mailbox.listed = Some(mailbox.last_active);
                    self.idle.insert((mailbox.last_active, id));
                }
            }
            Life::Absent | Life::Queued | Life::Starting | Life::Stopping { .. } => {}
        }
        None
    }

    fn start(&mut self, id: Id) -> Action<M> {
        let mailbox = self.mailboxes.get_mut(&id).expect("drain() unqueues");
        (mailbox.life, mailbox.retiring, mailbox.served) = (Life::Starting, false, 0);
        self.live += 1;
        let (shard, key) = (mailbox.shard, mailbox.key.clone());
        Action::Start { id, shard, key }
    }

    fn stop(&mut self, now: Instant, id: Id) -> Action<M> {
        let kill_at = now + self.limits.stop_timeout;
        let mailbox = self.mailboxes.get_mut(&id).expect("the caller has it");
        mailbox.life = Life::Stopping { kill_at };
        self.stopping.insert((kill_at, id));
        Action::Stop(id)
    }
}

fn pop_due(timers: &mut BTreeSet<(Instant, Id)>, now: Instant) -> Option<Id> {
    timers.first().filter(|(time, _)| *time <= now)?;
    timers.pop_first().map(|(_, id)| id)
}
