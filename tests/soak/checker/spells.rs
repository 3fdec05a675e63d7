//! Stretches of time in which a process was stalled or cut off.

use super::SLACK;
use crate::journal::{NOTABLE, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spell {
    pub from: Time,
    pub to: Time,
}

impl Spell {
    pub fn len(self) -> Time {
        self.to - self.from
    }

    pub fn meets(self, other: Self) -> bool {
        self.from <= other.to && other.from <= self.to
    }
}

/// In order, and apart.
#[derive(Clone, Debug, Default)]
pub struct Spells(Vec<Spell>);

impl Spells {
    /// A break no longer than this is no time to recover in.
    const BREAK: Time = 200;

    pub fn add(&mut self, mut spell: Spell) {
        let first = self
            .0
            .partition_point(|old| old.to + Self::BREAK < spell.from);
        let end = self
            .0
            .partition_point(|old| old.from <= spell.to + Self::BREAK);
        for old in self.0.drain(first..end) {
            spell = Spell {
                from: spell.from.min(old.from),
                to: spell.to.max(old.to),
            };
        }
        self.0.insert(first, spell);
    }

    pub fn with(&self, other: &Self) -> Self {
        let mut both = self.clone();
        other.iter().for_each(|spell| both.add(spell));
        both
    }

    pub fn meet(&self, spell: Spell) -> bool {
        self.iter().any(|own| own.meets(spell))
    }

    /// Takes `gap` out. What is left beside it goes too, if it is too short to have been noted by itself.
    pub fn remove(&mut self, gap: Spell) {
        for old in std::mem::take(&mut self.0) {
            if !old.meets(gap) {
                self.0.push(old);
                continue;
            }
            let rests =
                [(old.from, gap.from), (gap.to, old.to)].map(|(from, to)| Spell { from, to });
            self.0
                .extend(rests.into_iter().filter(|rest| rest.len() > NOTABLE));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Spell> {
        self.0.iter().copied()
    }

    /// When something that was due at `time` has surely been done: after a whole [`SLACK`] outside the spells.
    pub fn surely_after(&self, time: Time) -> Time {
        let calm_from = self.iter().fold(time, |time, spell| {
            if spell.from < time + SLACK {
                time.max(spell.to)
            } else {
                time
            }
        });
        calm_from + SLACK
    }
}
