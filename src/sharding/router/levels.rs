//! What a durable producer's router tells its [`Feeder`](super::Feeder): how full each key and shard is, and what has made room.

use super::{
    Load, RoutedShard, Router,
    feeder::{Level, Shards},
    lags::Scope,
};
use crate::{
    protocol::{Message, send::Route, wire::Outcome},
    sharding::key::key_of,
};

impl Router {
    /// Tells the feeder of the room that a step has made.
    pub(super) fn handle_settled(&mut self, lane: usize, settled: &[(Message, Outcome)]) {
        let bodies = settled.iter().map(|(message, _)| &message.body);
        let load = &mut self.shards[lane].load;
        (bodies.clone()).for_each(|body| *load = load.minus(Load::of(body)));
        let Some(mut feeder) = self.feeder.take_if(|feeder| feeder.has_lags()) else {
            return;
        };
        feeder.handle_room(Scope::lane(lane), self);
        if feeder.has_lagging_key(lane) {
            bodies.for_each(|body| feeder.handle_room(self.scope_of(body), self));
        }
        self.feeder = Some(feeder);
    }

    /// If the shard's region reads nothing out of turn, leaves all such messages to the store, to be sent in order.
    pub(super) fn restore_turns(&mut self, lane: usize) {
        let shard = &mut self.shards[lane];
        let Some(feeder) = self.feeder.as_mut().filter(|_| shard.binding.needs_turns()) else {
            return;
        };
        if !(std::mem::take(&mut shard.has_left_turn) || feeder.has_lagging_key(lane)) {
            return;
        }
        let withdrawn = shard.binding.withdraw_out_of_turn();
        for message in &withdrawn {
            let load = Load::of(&message.body);
            self.pushed.remove(key_of(&message.body), load);
            shard.load = shard.load.minus(load);
            if message.marks.is_redelivered() {
                shard.withdrawn_end = shard.withdrawn_end.max(message.message_nr + 1);
            }
        }
        feeder.handle_withdrawn(lane, withdrawn.iter().map(|it| it.message_nr).min());
        self.note_oldest(lane);
    }

    fn key_level(&self, lane: usize, hash: u64) -> Level {
        let load = self.pushed.of_hash(hash);
        // Where messages must keep their turns, no key can be skipped.
        if load.is_within(self.key_limit, 2) || self.shards[lane].binding.needs_turns() {
            Level::Low
        } else if load.reaches(self.key_limit) {
            Level::Full
        } else {
            Level::High
        }
    }

    /// A lane is full only when room is short, and it has no owner or holds much that its owner does not ask for.
    fn lane_level(&self, lane: usize) -> Level {
        let (RoutedShard { binding, load, .. }, limit) = (&self.shards[lane], self.total_limit);
        let is_owned = binding.has_consumer();
        // Stuck keys may keep the load up for good, while the region has room for the others.
        let has_drained = || load.is_within(limit, 8) || binding.demand() > limit.messages / 64;
        let is_blocked = || !is_owned || (!load.is_within(limit, 4) && binding.demand() == 0);
        if load.messages == 0 || (is_owned && has_drained()) {
            Level::Low
        } else if !self.pushed.total().is_within(limit, 2) && is_blocked() {
            Level::Full
        } else {
            Level::High
        }
    }
}

impl Shards for Router {
    fn has_room(&self) -> bool {
        self.demand() > 0
    }

    fn scope_of(&self, body: &[u8]) -> Scope {
        let key = key_of(body);
        Scope::key(self.lane_of(key), self.pushed.hash(key))
    }

    fn level(&self, Scope { lane, key }: Scope) -> Level {
        match key {
            Some(hash) => self.key_level(lane, hash),
            None => self.lane_level(lane),
        }
    }

    fn handle_passed(&mut self, body: &[u8]) {
        if let Some(storing) = &mut self.storing {
            storing.remove(key_of(body), Load::of(body));
        }
    }

    fn push_stored(&mut self, Scope { lane, key }: Scope, message: Message) {
        let (shard, load) = (&mut self.shards[lane], Load::of(&message.body));
        self.pushed.add_to_hash(key.unwrap_or_default(), load);
        shard.load = shard.load.plus(load);
        shard.has_left_turn |= message.marks.is_out_of_turn();
        let was_sent = message.marks.is_redelivered() || message.message_nr < shard.withdrawn_end;
        self.enqueue(lane, message.redelivered(was_sent));
    }
}
