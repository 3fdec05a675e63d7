//! Decides when a consumer on which everything fails should leave its work to others, and when it tries again.
//!
//! One confirmation makes it fit at any time. Otherwise it goes from `Fit` over `Failing` to `Aside`, and from there back
//! and forth to `OnTrial`, ever more slowly. Call `handle_failure` for each failed attempt and `handle_time` in each step.
//! The next step is due at `next_wake`.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::Role;

/// After this long without a failure, the earlier ones count for nothing.
const FORGIVEN_AFTER: Duration = Duration::from_secs(30);

/// A region writes this in the shard table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Fitness {
    /// It keeps its work, as the others may fare no better, but takes no more.
    Failing,
    /// It wants work only if nobody else does.
    Aside,
    /// It wants a little, to see whether it has recovered.
    OnTrial,
    #[default]
    #[serde(other)]
    Fit,
}

impl Fitness {
    pub(crate) fn is_fit(&self) -> bool {
        *self == Self::Fit
    }
}

/// What it takes to step aside. The more a move costs, the more that is.
#[derive(Clone, Copy, Debug)]
struct Threshold {
    /// So many different messages or keys have failed, over so long.
    culprits: usize,
    span: Duration,
    /// And then another consumer has been fit for so long.
    relief: Duration,
    /// The first and the longest time aside.
    pauses: (Duration, Duration),
}

#[derive(Debug)]
struct Streak {
    first: Instant,
    last: Instant,
    /// No more than the threshold asks for.
    culprits: Vec<u64>,
}

#[derive(Debug)]
pub(crate) struct Health {
    threshold: Threshold,
    fitness: Fitness,
    since: Option<Instant>,
    /// The failures since the last confirmation.
    streak: Option<Streak>,
    confirmed: u64,
    /// The last time aside, unless there has been a confirmation since.
    pause: Duration,
}

impl Health {
    pub(crate) fn new(role: Role, limits_attempts: bool) -> Self {
        let secs = Duration::from_secs;
        let (culprits, span, relief, pauses) = match role {
            Role::Worker => (5, 0, 0, (1, 60)),
            Role::Region => (2, 5, 10, (30, 600)),
            // Nothing could take its place.
            Role::Source => (1, u64::MAX, 0, (0, 0)),
            // A message that holds the others up may well do better on a standby, but would start its attempts afresh.
            _ => (1 + usize::from(limits_attempts), 5, 0, (30, 600)),
        };
        Self {
            threshold: Threshold {
                culprits,
                span: secs(span),
                relief: secs(relief),
                pauses: (secs(pauses.0), secs(pauses.1)),
            },
            fitness: Fitness::Fit,
            since: None,
            streak: None,
            confirmed: 0,
            pause: Duration::ZERO,
        }
    }

    pub(crate) fn fitness(&self) -> Fitness {
        self.fitness
    }

    fn enter(&mut self, now: Instant, fitness: Fitness) {
        (self.fitness, self.since) = (fitness, Some(now));
    }

    /// `confirmed` is the consumer's count of confirmations.
    #[inline]
    pub(crate) fn handle_time(&mut self, now: Instant, confirmed: u64) {
        if std::mem::replace(&mut self.confirmed, confirmed) != confirmed {
            (self.fitness, self.streak, self.pause) = (Fitness::Fit, None, Duration::ZERO);
        } else if self.next_wake().is_some_and(|due| due <= now) {
            self.streak = None;
            match self.fitness {
                Fitness::Aside => self.enter(now, Fitness::OnTrial),
                _ => self.enter(now, Fitness::Fit),
            }
        }
    }

    /// `culprit` stands for the message or its key, and `relieved_since` says since when another consumer could take
    /// over. Returns for how long this one steps aside, if it does so now.
    pub(crate) fn handle_failure(
        &mut self,
        now: Instant,
        confirmed: u64,
        culprit: u64,
        relieved_since: Option<Instant>,
    ) -> Option<Duration> {
        self.handle_time(now, confirmed);
        let Threshold {
            culprits,
            span,
            relief,
            pauses,
        } = self.threshold;
        let streak = (self.streak).get_or_insert(Streak {
            first: now,
            last: now,
            culprits: Vec::new(),
        });
        streak.last = now;
        if streak.culprits.len() < culprits && !streak.culprits.contains(&culprit) {
            streak.culprits.push(culprit);
        }
        let has_lasted = now.saturating_duration_since(streak.first) >= span;
        if self.fitness.is_fit() && has_lasted && streak.culprits.len() == culprits {
            self.enter(now, Fitness::Failing);
        }
        let steps_aside = match self.fitness {
            Fitness::Failing => {
                relieved_since.is_some_and(|it| it.max(self.since.unwrap_or(it)) + relief <= now)
            }
            Fitness::OnTrial => has_lasted,
            Fitness::Fit | Fitness::Aside => false,
        };
        steps_aside.then(|| {
            self.enter(now, Fitness::Aside);
            self.pause = (self.pause * 2).clamp(pauses.0, pauses.1);
            self.pause
        })
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let last_failure = self.streak.as_ref().map(|streak| streak.last);
        match self.fitness {
            Fitness::Aside => Some(self.since? + self.pause),
            Fitness::OnTrial => Some(last_failure.or(self.since)? + FORGIVEN_AFTER),
            Fitness::Fit | Fitness::Failing => Some(last_failure? + FORGIVEN_AFTER),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A region that has a failure each second. Gives each change with its second.
    fn changes(keys: u64, has_relief: bool, seconds: u64) -> Vec<(u64, Fitness)> {
        let (start, mut health) = (Instant::now(), Health::new(Role::Region, false));
        let mut changes = vec![(0, Fitness::Fit)];
        for second in 0..seconds {
            let now = start + Duration::from_secs(second);
            health.handle_failure(now, 0, second % keys, has_relief.then_some(start));
            changes.push((second, health.fitness()));
        }
        changes.dedup_by_key(|(_, fitness)| *fitness);
        changes.split_off(1)
    }

    #[test]
    fn a_broken_region_steps_aside_and_tries_again_ever_later() {
        use Fitness::*;
        let expected = [
            (5, Failing),
            (15, Aside),
            (45, OnTrial),
            (50, Aside),
            (110, OnTrial),
        ];
        assert_eq!(changes(2, true, 112), expected);
    }

    #[test]
    fn one_key_changes_nothing_and_a_region_without_relief_keeps_its_work() {
        assert_eq!(changes(1, true, 100), []);
        assert_eq!(changes(9, false, 100), [(5, Fitness::Failing)]);
    }

    #[test]
    fn a_confirmation_ends_the_streak() {
        let (now, mut health) = (Instant::now(), Health::new(Role::Worker, true));
        assert!((0..40).all(|job| {
            health
                .handle_failure(now, job / 4, job, Some(now))
                .is_none()
        }));
        assert!(health.handle_failure(now, 9, 40, Some(now)).is_some());
        health.handle_time(now, 10);
        assert_eq!((health.fitness(), health.next_wake()), (Fitness::Fit, None));
    }
}
