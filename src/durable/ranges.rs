//! A set of numbers that costs memory per run, not per number.

use std::{collections::BTreeMap, ops::Range};

/// Maps the start of each run to its end. Runs never touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    pub(super) fn insert(&mut self, Range { start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&last_start, last_end)) = self.0.range_mut(..=end).next_back()
            && *last_end >= start
        {
            end = end.max(*last_end);
            if last_start <= start {
                *last_end = end;
                return;
            }
            self.0.remove(&last_start);
        }
        self.0.insert(start, end);
    }

    /// The runs within `range` that are not in the set, in order.
    pub(super) fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut from = range.start;
        std::iter::from_fn(move || {
            let before = self.0.range(..=from).next_back();
            let start = before.map_or(from, |(_, &end)| end.max(from));
            let after = self.0.range(start..).next();
            from = after.map_or(range.end, |(&next, _)| next.min(range.end));
            (start < from).then_some(start..from)
        })
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = Range<u64>> {
        self.0.iter().map(|(&start, &end)| start..end)
    }

    pub(super) fn contains(&self, number: u64) -> bool {
        let before = self.0.range(..=number).next_back();
        before.is_some_and(|(_, &end)| number < end)
    }

    pub(super) fn pop_first(&mut self) -> Option<Range<u64>> {
        self.0.pop_first().map(|(start, end)| start..end)
    }

    /// How many numbers the set holds.
    pub(super) fn count(&self) -> u64 {
        self.iter().map(|run| run.end - run.start).sum()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Extend<Range<u64>> for Ranges {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_a_plain_set(
            inserts in prop::collection::vec((0..60u64, 0..6u64), 0..30),
            (from, len) in (0..70u64, 0..70u64),
        ) {
            let inserts = inserts.iter().map(|&(start, len)| start..start + len);
            let plain: BTreeSet<u64> = inserts.clone().flatten().collect();
            let mut ranges = Ranges::default();
            ranges.extend(inserts);

            prop_assert!(ranges.iter().flatten().eq(plain.iter().copied()));
            prop_assert!(ranges.iter().all(|run| !plain.contains(&run.end)));
            let absent = (from..from + len).filter(|number| !plain.contains(number));
            prop_assert!(ranges.gaps(from..from + len).flatten().eq(absent));
        }
    }
}
