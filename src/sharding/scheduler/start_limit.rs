//! How many entities may be starting at once.
//!
//! There is no limit but the user's until starts fail. Then it follows what the application can bear, as a congestion
//! window does: it shrinks by a quarter when many starts of a round fail, and grows by an eighth after any other round. A
//! few bad keys among good ones change nothing. Each `begin` is followed by one `end`.

use std::time::{Duration, Instant};

/// Fewer failures than this in a round prove nothing.
const MIN_FAILURES: usize = 4;
/// A round ends after this long, however few starts have. So starts that hang do not keep the others waiting for good.
const LONGEST_ROUND: Duration = Duration::from_secs(1);
/// The limit is lifted when it has not had to shrink for this long.
const RECOVERY: Duration = Duration::from_secs(10);

/// Only the starts that began in a round count for it.
#[derive(Debug, Default)]
struct Round {
    number: u32,
    since: Option<Instant>,
    begun: usize,
    ended: usize,
    failed: usize,
}

#[derive(Debug)]
pub(super) struct StartLimit {
    fixed: usize,
    /// The limit that failures have led to, and when it last shrank.
    learned: Option<(usize, Instant)>,
    starting: usize,
    round: Round,
}

impl StartLimit {
    pub(super) fn new(fixed: usize) -> Self {
        Self {
            fixed,
            learned: None,
            starting: 0,
            round: Round::default(),
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.starting < self.learned.map_or(self.fixed, |(limit, _)| limit)
    }

    /// Returns the round, to be passed to `end`.
    pub(super) fn begin(&mut self, now: Instant) -> u32 {
        self.handle_time(now);
        self.round.since.get_or_insert(now);
        (self.starting, self.round.begun) = (self.starting + 1, self.round.begun + 1);
        self.round.number
    }

    pub(super) fn end(&mut self, now: Instant, round: u32, has_failed: bool) {
        let limit = self.learned.map(|(limit, _)| limit);
        let starting = self.starting;
        self.starting -= 1;
        if round != self.round.number {
            return;
        }
        self.round.ended += 1;
        self.round.failed += usize::from(has_failed);
        if self.round.failed >= MIN_FAILURES && self.round.failed * 4 > self.round.begun {
            self.learned = Some(((limit.unwrap_or(starting) * 3 / 4).max(1), now));
            self.next_round(now);
        } else if self.round.ended >= limit.unwrap_or(starting).max(MIN_FAILURES * 4) {
            self.grow(now);
        }
    }

    pub(super) fn handle_time(&mut self, now: Instant) {
        if self
            .round
            .since
            .is_some_and(|since| since + LONGEST_ROUND <= now)
        {
            self.grow(now);
        }
    }

    /// When there may be room again though no start ends.
    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.learned.and(Some(self.round.since? + LONGEST_ROUND))
    }

    fn grow(&mut self, now: Instant) {
        self.learned
            .take_if(|(_, shrank)| *shrank + RECOVERY <= now);
        if let Some((limit, _)) = &mut self.learned {
            *limit = limit.saturating_add(limit.div_ceil(8)).min(self.fixed);
        }
        self.next_round(now);
    }

    fn next_round(&mut self, now: Instant) {
        self.round = Round {
            number: self.round.number.wrapping_add(1),
            since: Some(now),
            ..Round::default()
        };
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Starts 20,000 entities, of which each takes 20 ms unless `fails` says so at once. That is told the number of the
    /// try and how many are under way. Returns the milliseconds and the tries that it took.
    fn stampede(fails: impl Fn(usize, usize) -> bool) -> (u64, usize) {
        let (start, mut limit) = (Instant::now(), StartLimit::new(usize::MAX));
        let (mut left, mut tries, mut running) = (20_000, 0, VecDeque::new());
        for millis in 0.. {
            let now = start + Duration::from_millis(millis);
            while let Some((_, round)) = running.pop_front_if(|(end, _)| *end <= now) {
                limit.end(now, round, false);
            }
            let mut failed = Vec::new();
            while failed.len() < left.min(1000) && limit.has_room() {
                tries += 1;
                match (limit.begin(now), fails(tries, running.len())) {
                    (round, true) => failed.push(round),
                    (round, false) => {
                        left -= 1;
                        running.push_back((now + Duration::from_millis(20), round));
                    }
                }
            }
            failed
                .into_iter()
                .for_each(|round| limit.end(now, round, true));
            if left + running.len() == 0 {
                return (millis, tries);
            }
        }
        unreachable!()
    }

    #[test]
    fn starts_settle_near_what_a_database_takes() {
        let (millis, tries) = stampede(|_, running| running >= 50);
        assert!(
            millis < 12_000 && tries < 30_000,
            "{millis} ms, {tries} tries"
        );
    }

    #[test]
    fn a_few_bad_keys_slow_nothing_down() {
        assert!(stampede(|number, _| number % 20 == 0).0 < 30);
    }
}
