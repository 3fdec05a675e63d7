//! The numbers that a consumer has taken out of turn, by which it knows them if they come again.
//!
//! All are above the newest number that came in turn. One that is held is never forgotten. Of those that are settled,
//! the last [`MAX_WINDOW`] are kept, which is as many as a session can leave unacknowledged. Forgetting one can cause a
//! duplicate, but no loss.
//!
//! The highest number of each recent key is kept too. A producer that has crashed may repeat a lower one that the shard's
//! last owner confirmed, and the key must not go back to that.
//!
//! Call `hold` when such a message is taken, `settle` when any is settled, and `forget_up_to` when one comes in turn.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::protocol::MAX_WINDOW;

/// What one generation of keys may take, and what a key is taken to cost besides its bytes.
const KEYS_BYTES: usize = 1 << 20;
const KEY_COST: usize = 64;

#[derive(Debug, Default)]
pub(super) struct OutOfTurn {
    /// Their tickets.
    held: BTreeMap<u64, u64>,
    settled: BTreeSet<u64>,
    /// In the order of settling. Some may be forgotten already.
    by_age: VecDeque<u64>,
    /// The highest number of each key, in two generations. When the first is full, it replaces the second.
    keys: [BTreeMap<Box<[u8]>, u64>; 2],
    keys_bytes: usize,
    /// Of all numbers. It is 0 once nothing is kept.
    highest: u64,
}

impl OutOfTurn {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.highest == 0
    }

    pub(super) fn contains(&self, message_nr: u64, key: &[u8]) -> bool {
        let of_key = || self.keys.iter().find_map(|keys| keys.get(key));
        self.held.contains_key(&message_nr)
            || self.settled.contains(&message_nr)
            || of_key().is_some_and(|&highest| message_nr <= highest)
    }

    pub(super) fn ticket(&self, message_nr: u64) -> Option<u64> {
        self.held.get(&message_nr).copied()
    }

    pub(super) fn hold(&mut self, message_nr: u64, key: &[u8], ticket: u64) {
        self.held.insert(message_nr, ticket);
        self.highest = self.highest.max(message_nr);
        if let Some(highest) = self.keys[0].get_mut(key) {
            *highest = message_nr.max(*highest);
            return;
        }
        let highest = self.keys[1].remove(key).unwrap_or(0).max(message_nr);
        if self.keys_bytes >= KEYS_BYTES {
            (self.keys[1], self.keys_bytes) = (std::mem::take(&mut self.keys[0]), 0);
        }
        self.keys_bytes += KEY_COST + key.len();
        self.keys[0].insert(key.into(), highest);
    }

    /// One that is returned is due again, and so is not kept.
    pub(super) fn settle(&mut self, message_nr: u64, is_returned: bool) {
        if self.held.remove(&message_nr).is_none() || is_returned {
            return;
        }
        if self.by_age.len() == MAX_WINDOW
            && let Some(oldest) = self.by_age.pop_front()
        {
            self.settled.remove(&oldest);
        }
        self.settled.insert(message_nr);
        self.by_age.push_back(message_nr);
    }

    pub(super) fn forget_up_to(&mut self, newest: u64) {
        if newest >= self.highest {
            *self = Self::default();
        }
        while let Some(first) = self.held.first_entry().filter(|it| *it.key() <= newest) {
            first.remove();
        }
        while self.settled.first().is_some_and(|&first| first <= newest) {
            self.settled.pop_first();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Progress, *};
    use crate::{
        Headers,
        protocol::{
            Message,
            wire::{Outcome, RunId, SessionId, envelope},
        },
    };

    fn restart(progress: &mut Progress, run: u64) {
        progress.end_session();
        progress.start_session(SessionId {
            producer: RunId(run),
            lane: 0,
            number: 1,
        });
    }

    fn take(progress: &mut Progress, message_nr: u64, is_out_of_turn: bool) -> Option<u64> {
        take_keyed(progress, message_nr, message_nr, is_out_of_turn)
    }

    fn take_keyed(
        progress: &mut Progress,
        key: u64,
        message_nr: u64,
        is_out_of_turn: bool,
    ) -> Option<u64> {
        let mut body = Vec::new();
        envelope::write(&mut body, Some(&key.to_be_bytes()), &Headers::new());
        let mut message = Message::new(message_nr, body.into());
        message.marks = message.marks.out_of_turn(is_out_of_turn);
        progress.take_message(&message, message_nr, 0, false)
    }

    #[test]
    fn a_producer_that_starts_again_in_order_loses_and_repeats_nothing() {
        let mut progress = Progress::new(true);
        restart(&mut progress, 1);
        let [_held, processed, returned] = [2, 4, 6].map(|nr| take(&mut progress, nr, true));
        progress.settle(processed.unwrap(), Outcome::Processed);
        progress.settle(returned.unwrap(), Outcome::Returned { attempts: 0 });
        restart(&mut progress, 2);
        assert_eq!(progress.newest().message_nr, 6);
        let new = (1..=7).filter(|&nr| take(&mut progress, nr, false).is_some());
        assert_eq!(Vec::from_iter(new), [1, 3, 5, 6, 7]);
        assert!(progress.out_of_turn.is_empty());
    }

    #[test]
    fn a_key_does_not_go_back_to_what_another_region_has_confirmed() {
        let mut progress = Progress::new(true);
        restart(&mut progress, 1);
        take_keyed(&mut progress, 7, 5, true).unwrap();
        restart(&mut progress, 2);
        let is_new = [(8, 2), (7, 3), (7, 5), (7, 6)]
            .map(|(key, nr)| take_keyed(&mut progress, key, nr, false).is_some());
        assert_eq!(is_new, [true, false, false, true]);
    }

    #[test]
    fn only_the_longest_settled_are_forgotten() {
        let mut progress = Progress::new(true);
        restart(&mut progress, 1);
        let slow = take(&mut progress, 2, true).unwrap();
        take(&mut progress, 3, true).unwrap();
        for nr in 10..20 + MAX_WINDOW as u64 {
            let ticket = take(&mut progress, nr, true).unwrap();
            progress.settle(ticket, Outcome::Processed);
        }
        progress.settle(slow, Outcome::Processed);
        assert_eq!(progress.out_of_turn.settled.len(), MAX_WINDOW);
        restart(&mut progress, 2);
        let is_new = [2, 3, 20, 21].map(|nr| take(&mut progress, nr, true).is_some());
        assert_eq!(is_new, [false, false, true, false]);
    }
}
