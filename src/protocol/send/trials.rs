//! Decides which of a producer's lanes may send a [suspect](super::suspects) next.
//!
//! One consumer may serve many lanes, so a death says something about a message only if no lane had another on trial.
//! Trials that are under way are all of one level, and the highest level that waits goes first. They start one at a time,
//! and grow in number as they pass. So innocent messages get through in a few dozen round trips, and a death leaves only
//! a few at the next level.
//!
//! A lane takes a `Place` with `queue`, calls `start` for each suspect while that succeeds, and gives the place up with
//! `leave`. Each trial ends in one of `handle_passed`, `handle_overdue` and `handle_cancelled`, and an overdue one later
//! in `handle_overdue_gone`. Call `handle_death` before the dead consumer's trials are cancelled, and `wake_next` after
//! any change.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

/// So many trials must pass for one more to run at a time.
const PASSES_PER_TRIAL: usize = 8;

/// A lane's place in the line: the highest level first, and within a level, in the order of coming.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    level: Reverse<u32>,
    serial: u64,
    lane: u32,
}

impl Place {
    pub(super) fn level(self) -> u32 {
        self.level.0
    }
}

/// Who else may have killed the consumer of a message on trial.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Company {
    Alone,
    /// Only messages whose trials were overdue.
    Overdue,
    OnTrial,
}

#[derive(Debug, Default)]
pub(crate) struct Trials {
    /// At most one place for each lane.
    line: BTreeSet<Place>,
    under_way: usize,
    /// Of those under way.
    level: u32,
    /// No longer under way, and not settled either.
    overdue: usize,
    /// Since the last death, for each level that a message had then.
    passed: BTreeMap<u32, usize>,
    /// Numbers places and trials.
    serial: u64,
    /// Trials up to these had that company at a death. The lanes of one consumer learn of its death one by one, and the
    /// last must not take its trial for the only one.
    with_others: u64,
    with_overdue: u64,
}

impl Trials {
    pub(super) fn queue(&mut self, lane: u32, level: u32) -> Place {
        self.serial += 1;
        let place = Place {
            level: Reverse(level),
            serial: self.serial,
            lane,
        };
        self.line.insert(place);
        place
    }

    pub(super) fn leave(&mut self, place: Place) {
        self.line.remove(&place);
    }

    /// The place whose lane may start a trial now.
    fn next(&self) -> Option<Place> {
        let first = *self.line.first()?;
        let passed = self.passed.get(&first.level()).unwrap_or(&0);
        let has_room = self.under_way == 0
            || (self.level == first.level() && self.under_way <= passed / PASSES_PER_TRIAL);
        has_room.then_some(first)
    }

    /// Returns the trial's serial number, if it is this place's turn.
    pub(super) fn start(&mut self, place: Place) -> Option<u64> {
        (self.next() == Some(place)).then(|| {
            (self.under_way, self.level) = (self.under_way + 1, place.level());
            self.serial += 1;
            self.serial
        })
    }

    pub(super) fn handle_passed(&mut self) {
        self.end(1);
    }

    /// It makes room for two, or a stuck key's many suspects would each hold all others up in turn.
    pub(super) fn handle_overdue(&mut self) {
        self.overdue += 1;
        self.end(PASSES_PER_TRIAL);
    }

    fn end(&mut self, passes: usize) {
        self.under_way -= 1;
        *self.passed.entry(self.level).or_default() += passes;
    }

    pub(super) fn handle_cancelled(&mut self, count: usize) {
        self.under_way -= count;
    }

    pub(super) fn handle_overdue_gone(&mut self, count: usize) {
        self.overdue -= count;
    }

    pub(super) fn handle_death(&mut self) {
        self.passed.clear();
        if self.under_way > 1 {
            self.with_others = self.serial;
        }
        if self.overdue > 0 {
            self.with_overdue = self.serial;
        }
    }

    pub(super) fn company(&self, serial: u64) -> Company {
        if serial <= self.with_others {
            Company::OnTrial
        } else if serial <= self.with_overdue {
            Company::Overdue
        } else {
            Company::Alone
        }
    }

    /// Names the lane whose turn has come. The `caller` is awake, so a route of one lane never has any to wake.
    pub(super) fn wake_next(&self, caller: u32, freed_lanes: &mut Vec<u32>) {
        let next = self.next().map(|place| place.lane);
        freed_lanes.extend(next.filter(|lane| *lane != caller && freed_lanes.last() != Some(lane)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_higher_level_goes_first_and_never_beside_a_lower() {
        let (mut trials, mut freed) = (Trials::default(), Vec::new());
        let low = trials.queue(0, 2);
        for _ in 0..PASSES_PER_TRIAL {
            assert!(trials.start(low).is_some() && trials.start(low).is_none());
            trials.handle_passed();
        }
        assert!(trials.start(low).is_some());
        let high = trials.queue(1, 3);
        assert_eq!((trials.start(low), trials.start(high)), (None, None));
        trials.handle_passed();
        (0..3).for_each(|_| trials.wake_next(0, &mut freed));
        assert_eq!(freed, [1]);
        assert!(trials.start(low).is_none() && trials.start(high).is_some());
    }

    #[test]
    fn the_last_lane_to_learn_of_a_death_knows_that_it_had_company() {
        let mut trials = Trials::default();
        let place = trials.queue(0, 2);
        for _ in 0..PASSES_PER_TRIAL {
            trials.start(place).unwrap();
            trials.handle_passed();
        }
        for serial in [trials.start(place), trials.start(place)] {
            trials.handle_death();
            assert_eq!(trials.company(serial.unwrap()), Company::OnTrial);
            trials.handle_cancelled(1);
        }
        let serial = trials.start(place).unwrap();
        assert_eq!(trials.start(place), None);
        trials.handle_death();
        assert_eq!(trials.company(serial), Company::Alone);
    }
}
