//! Moves a durable producer's messages from its store to its shards, past the keys and lanes that are full.
//!
//! The main cursor skips what has no room, and [`Lags`] notes that. Once there is room, the second cursor *re-reads* the
//! store for it. The main cursor stands still meanwhile, so that it can be reached. These always hold:
//!
//! - Each key's messages are pushed in order, and once unless they are withdrawn.
//! - A message is marked as out of turn if a key of its lane lags. So one without the mark follows all lower numbers of
//!   its lane.
//! - While the bookkeeping is at its limit, messages are pushed only in the order of their numbers, which shrinks it.
//!
//! Call `handle_room` when a key or a lane may have drained, and `handle_withdrawn` when a lane has to keep turns. Then
//! call `feed` in each step, and at `next_wake`.

use std::{cmp::Reverse, time::Instant};

use super::{
    lags::{Lags, Scope},
    patience::Patience,
};
use crate::protocol::{Cursor, Message, Peeked, Stored};

/// Each re-read sorts them.
const MAX_LAGS: usize = 16_384;

/// How much a key or a lane has unconfirmed, against what it may have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Level {
    /// Worth a read of the store.
    Low,
    High,
    Full,
}

/// Where the messages go.
pub(super) trait Shards {
    /// Whether all shards together take another message.
    fn has_room(&self) -> bool;

    /// The message's key.
    fn scope_of(&self, body: &[u8]) -> Scope;

    fn level(&self, scope: Scope) -> Level;

    /// The main cursor moves past this message.
    fn handle_passed(&mut self, body: &[u8]);

    fn push_stored(&mut self, key: Scope, message: Message);
}

#[derive(Debug)]
struct SecondPass {
    /// The lags that the cursor has yet to come to, the lowest last.
    ahead: Vec<(u64, Scope)>,
    /// The active lags have had all their messages below this number.
    next_nr: u64,
    /// Every lag takes part, and the cursor waits for one that is full.
    is_in_order: bool,
}

#[derive(Debug, Default)]
pub(super) struct Feeder {
    lags: Lags,
    reread: Option<SecondPass>,
    /// Whether a lag may be ready for a re-read.
    is_due: bool,
    patience: Patience,
    wake: Option<Instant>,
}

impl Feeder {
    #[inline]
    pub(super) fn has_lags(&self) -> bool {
        !self.lags.is_empty()
    }

    pub(super) fn is_lagging(&self, key: Scope) -> bool {
        self.lags.get(key).is_some()
    }

    pub(super) fn has_lagging_key(&self, lane: usize) -> bool {
        self.lags.has_key_in(lane)
    }

    pub(super) fn handle_room(&mut self, scope: Scope, shards: &impl Shards) {
        self.is_due = self.is_due || self.is_ready(scope, shards);
    }

    /// The lane goes on in order, from the lowest number that was skipped or is withdrawn from its binding.
    pub(super) fn handle_withdrawn(&mut self, lane: usize, lowest: Option<u64>) {
        self.give_up_reread();
        self.lags.merge(lane, lowest);
        self.is_due = true;
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.wake
    }

    /// The cursors take turns, so that neither starves the other.
    pub(super) fn feed(&mut self, now: Instant, stored: &mut dyn Stored, shards: &mut impl Shards) {
        self.wake = None;
        while self.run_second(stored, shards) {
            self.run_main(now, stored, shards);
            if !self.start_reread(stored, shards) {
                break;
            }
        }
    }

    fn is_at_limit(&self, stored: &dyn Stored) -> bool {
        self.lags.len() >= MAX_LAGS || stored.is_fragmented()
    }

    fn run_main(&mut self, now: Instant, stored: &mut dyn Stored, shards: &mut impl Shards) {
        loop {
            self.wake = (self.patience).poll(now, |scope| shards.level(scope) == Level::Low);
            let is_at_limit = self.is_at_limit(stored);
            if self.wake.is_some() || !shards.has_room() || (is_at_limit && self.has_lags()) {
                return;
            }
            let Peeked::Message(nr, body) = stored.peek(Cursor::Main) else {
                return;
            };
            let key = shards.scope_of(body);
            if self.is_lagging(key) || self.is_lagging(Scope::lane(key.lane)) {
                shards.handle_passed(body);
                stored.skip(Cursor::Main);
            } else if let Some(full) = first_full(key, shards) {
                if is_at_limit {
                    return;
                } else if !self.patience.begin(now, full) {
                    self.lags.set(full, nr);
                }
            } else {
                shards.handle_passed(body);
                self.push(key, stored.take(Cursor::Main), shards);
            }
        }
    }

    fn push(&self, key: Scope, message: Option<Message>, shards: &mut impl Shards) {
        if let Some(mut message) = message {
            message.marks = message.marks.out_of_turn(self.lags.has_key_in(key.lane));
            shards.push_stored(key, message);
        }
    }

    fn is_ready(&self, scope: Scope, shards: &impl Shards) -> bool {
        let is_free = |from| scope.key.is_none() || !self.is_behind_lane(scope, from);
        self.lags.get(scope).is_some_and(|lag| is_free(lag.from))
            && shards.level(scope) == Level::Low
    }

    /// A key may not pass the lag of its lane, whose re-read would push the same messages again.
    fn is_behind_lane(&self, key: Scope, nr: u64) -> bool {
        let lane = self.lags.get(Scope::lane(key.lane));
        lane.is_some_and(|lag| !lag.is_active && lag.from <= nr)
    }

    fn start_reread(&mut self, stored: &dyn Stored, shards: &impl Shards) -> bool {
        let is_in_order = self.has_lags() && self.is_at_limit(stored);
        let is_ready = |(_, scope)| self.is_ready(scope, shards);
        let starts = is_in_order || (self.is_due && self.lags.iter().any(is_ready));
        // After a re-read, one that dropped out of it may be ready again.
        self.is_due = starts;
        if starts {
            let mut ahead = Vec::from_iter(self.lags.iter());
            ahead.sort_unstable_by_key(|&lag| Reverse(lag));
            self.reread = Some(SecondPass {
                ahead,
                next_nr: 0,
                is_in_order,
            });
        }
        starts
    }

    fn give_up_reread(&mut self) {
        if let Some(reread) = self.reread.take() {
            self.lags.deactivate(reread.next_nr);
        }
    }

    /// Returns whether no re-read is under way any more.
    fn run_second(&mut self, stored: &mut dyn Stored, shards: &mut impl Shards) -> bool {
        let Some(mut reread) = self.reread.take() else {
            return true;
        };
        while self.lags.any_active() || self.seek_next(&mut reread, stored, shards) {
            if !self.is_at_limit(stored) {
                reread.is_in_order = false;
            } else if !reread.is_in_order {
                self.lags.deactivate(reread.next_nr);
                break;
            }
            let (nr, key) = match stored.peek(Cursor::Second) {
                Peeked::Message(nr, body) => (nr, shards.scope_of(body)),
                Peeked::Pending => {
                    self.reread = Some(reread);
                    return false;
                }
                Peeked::End => {
                    self.lags.remove_active();
                    break;
                }
            };
            while let Some((_, scope)) = reread.ahead.pop_if(|(from, _)| *from <= nr) {
                self.lags.activate(scope);
            }
            if !self.visit(nr, key, reread.is_in_order, stored, shards) {
                self.reread = Some(reread);
                return false;
            }
            reread.next_nr = nr + 1;
        }
        if !self.has_lags() {
            stored.close_second();
        }
        true
    }

    /// Jumps to the next lag that is ready, as nothing before it is wanted. Returns whether there is one.
    fn seek_next(
        &mut self,
        reread: &mut SecondPass,
        stored: &mut dyn Stored,
        shards: &impl Shards,
    ) -> bool {
        while let Some((from, scope)) = reread.ahead.pop() {
            if reread.is_in_order || self.is_ready(scope, shards) {
                self.lags.activate(scope);
                stored.seek(from);
                reread.next_nr = from;
                return true;
            }
        }
        false
    }

    /// Pushes or skips the message at the second cursor. Returns `false` if it has to wait instead.
    fn visit(
        &mut self,
        nr: u64,
        key: Scope,
        is_in_order: bool,
        stored: &mut dyn Stored,
        shards: &mut impl Shards,
    ) -> bool {
        let own = self.lags.get(key);
        let lag = own.or_else(|| self.lags.get(Scope::lane(key.lane)));
        if !lag.is_some_and(|lag| lag.is_active) {
            stored.skip(Cursor::Second);
            return true;
        }
        let full = match own {
            // A lane cannot begin to lag here, as its later messages are pushed already.
            Some(_) => {
                (shards.level(key) == Level::Full || self.is_behind_lane(key, nr)).then_some(key)
            }
            None => first_full(key, shards),
        };
        match full {
            Some(full) if !is_in_order => {
                self.lags.set(full, nr);
                stored.skip(Cursor::Second);
            }
            None if shards.has_room() => self.push(key, stored.take(Cursor::Second), shards),
            _ => return false,
        }
        true
    }
}

/// The key if that is full, or else its lane if that is.
#[inline]
fn first_full(key: Scope, shards: &impl Shards) -> Option<Scope> {
    let scopes = [key, Scope::lane(key.lane)];
    (scopes.into_iter()).find(|&scope| shards.level(scope) == Level::Full)
}
