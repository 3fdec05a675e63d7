//! The numbers that a consumer has taken out of turn, by which it knows them if they come again.
//!
//! All are above the newest number that came in turn. One that is held is never forgotten. Of those that are settled,
//! the last [`MAX_WINDOW`] are kept, which is as many as a session can leave unacknowledged. Forgetting one can cause a
//! duplicate, but no loss.
//!
//! Call `hold` when such a message is taken, `settle` when any is settled, and `forget_up_to` when one comes in turn.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::protocol::MAX_WINDOW;

#[derive(Debug, Default)]
pub(super) struct OutOfTurn {
    /// Their tickets.
    held: BTreeMap<u64, u64>,
    settled: BTreeSet<u64>,
    /// In the order of settling. Some may be forgotten already.
    by_age: VecDeque<u64>,
}

impl OutOfTurn {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty() && self.settled.is_empty()
    }

    pub(super) fn contains(&self, message_nr: u64) -> bool {
        self.held.contains_key(&message_nr) || self.settled.contains(&message_nr)
    }

    pub(super) fn ticket(&self, message_nr: u64) -> Option<u64> {
        self.held.get(&message_nr).copied()
    }

    pub(super) fn hold(&mut self, message_nr: u64, ticket: u64) {
        self.held.insert(message_nr, ticket);
    }

    /// One that is returned counts as new when it comes again.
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
        while let Some(first) = self.held.first_entry().filter(|it| *it.key() <= newest) {
            first.remove();
        }
        while self.settled.first().is_some_and(|&first| first <= newest) {
            self.settled.pop_first();
        }
        if self.settled.is_empty() {
            self.by_age = VecDeque::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::{super::Progress, *};
    use crate::protocol::{
        Message,
        wire::{Outcome, RunId, SessionId},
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
        let mut message = Message::new(message_nr, Bytes::new());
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
