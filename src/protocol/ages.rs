//! How long the oldest of some numbered messages has waited, without a clock reading for each.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Marks are at least this far apart, and at least a sixteenth of the oldest one's age. A year makes 400.
const RESOLUTION: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(crate) struct Ages {
    /// The messages from each number on were first seen at its time, or before the next mark's.
    marks: VecDeque<(u64, Instant)>,
    /// The first number that was not there at the last call.
    unseen: u64,
    last_look: Option<Instant>,
}

impl Ages {
    /// Notes that the messages below `next_nr` are here by `now`. `oldest` finds the first that is unsettled, and is
    /// seldom called.
    pub(crate) fn handle_time(
        &mut self,
        now: Instant,
        next_nr: u64,
        oldest: impl FnOnce() -> Option<u64>,
    ) {
        let first_new = std::mem::replace(&mut self.unseen, next_nr);
        let is_due = self.last_look.is_none_or(|last| now >= last + RESOLUTION);
        if first_new == next_nr || !is_due {
            return;
        }
        self.last_look = Some(now);
        let oldest = oldest().unwrap_or(next_nr);
        if oldest >= first_new {
            self.marks.clear();
        }
        self.marks.drain(..self.index_of(oldest));
        let ends = self.marks.front().zip(self.marks.back());
        if ends.is_none_or(|(first, last)| now - last.1 >= (now - first.1) / 16) {
            self.marks.push_back((first_new, now));
        }
    }

    fn index_of(&self, nr: u64) -> usize {
        let later = self.marks.partition_point(|&(first, _)| first <= nr);
        later.saturating_sub(1)
    }

    /// How long the unsettled message `nr` has been here.
    pub(crate) fn of(&self, nr: u64, now: Instant) -> Duration {
        let mark = self.marks.get(self.index_of(nr));
        mark.filter(|_| nr < self.unseen)
            .map_or(Duration::ZERO, |&(_, at)| now - at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_message_after_a_quiet_hour_is_young() {
        let (start, mut ages) = (Instant::now(), Ages::default());
        ages.handle_time(start, 2, || Some(1));
        assert_eq!(ages.of(1, start + 5 * MS), 5 * MS);

        let later = start + 3_600_000 * MS;
        assert_eq!(ages.of(2, later), Duration::ZERO);
        ages.handle_time(later, 3, || Some(2));
        assert_eq!(ages.of(2, later + MS), MS);
    }

    #[test]
    fn a_steady_lag_is_told_within_a_sixteenth_by_few_marks() {
        for lag in [3, 500, 100_000] {
            let (start, mut ages) = (Instant::now(), Ages::default());
            for nr in 0..300_000u32 {
                let (now, oldest) = (start + nr * MS, nr.saturating_sub(lag));
                ages.handle_time(now, u64::from(nr) + 1, || Some(oldest.into()));
                let (told, age) = (ages.of(oldest.into(), now), (nr - oldest) * MS);
                assert!(age <= told && told <= age + age / 14 + 2 * RESOLUTION);
                assert!(ages.marks.len() < 150);
            }
        }
    }
}
