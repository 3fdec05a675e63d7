//! Values under ascending numbers, which come in order and go in any order.

use std::{collections::VecDeque, ops::Range};

/// A value that is removed leaves a hole, so that the others keep their places and are found without a search. The first
/// entry is never a hole, and holes are closed before they outnumber the values by much more than three to one.
#[derive(Debug)]
pub(super) struct Ring<T> {
    entries: VecDeque<(u64, Option<T>)>,
    len: usize,
}

impl<T> Default for Ring<T> {
    fn default() -> Self {
        Self {
            entries: VecDeque::new(),
            len: 0,
        }
    }
}

impl<T> Ring<T> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// `number` must be above all that came before.
    #[inline]
    pub(super) fn push(&mut self, number: u64, value: T) {
        self.entries.push_back((number, Some(value)));
        self.len += 1;
    }

    /// `number` must be below all that it holds.
    pub(super) fn push_first(&mut self, number: u64, value: T) {
        self.entries.push_front((number, Some(value)));
        self.len += 1;
    }

    /// The index of the first entry that is not below `number`.
    #[inline]
    fn position(&self, number: u64) -> usize {
        let Some(behind) = self
            .entries
            .back()
            .and_then(|last| last.0.checked_sub(number))
        else {
            return self.entries.len();
        };
        if number <= self.entries[0].0 {
            return 0;
        }
        let guess = (self.entries.len() as u64 - 1).saturating_sub(behind) as usize;
        match self.entries[guess].0 == number {
            true => guess,
            false => self.entries.partition_point(|entry| entry.0 < number),
        }
    }

    #[inline]
    pub(super) fn first(&self) -> Option<(u64, &T)> {
        let (number, value) = self.entries.front()?;
        Some((*number, value.as_ref()?))
    }

    #[inline]
    pub(super) fn get_mut(&mut self, number: u64) -> Option<&mut T> {
        let index = self.position(number);
        let entry = self
            .entries
            .get_mut(index)
            .filter(|entry| entry.0 == number)?;
        entry.1.as_mut()
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (u64, &T)> {
        (self.entries.iter()).filter_map(|(number, value)| Some((*number, value.as_ref()?)))
    }

    #[inline]
    pub(super) fn iter_from(&self, first: u64) -> impl Iterator<Item = (u64, &T)> {
        let entries = self.entries.range(self.position(first)..);
        entries.filter_map(|(number, value)| Some((*number, value.as_ref()?)))
    }

    #[inline]
    pub(super) fn iter_mut_from(&mut self, first: u64) -> impl Iterator<Item = (u64, &mut T)> {
        let entries = self.entries.range_mut(self.position(first)..);
        entries.filter_map(|(number, value)| Some((*number, value.as_mut()?)))
    }

    #[inline]
    pub(super) fn pop_first(&mut self) -> Option<T> {
        let (_, value) = self.entries.pop_front()?;
        self.len -= 1;
        self.close_holes();
        value
    }

    #[inline]
    pub(super) fn remove(&mut self, number: u64) -> Option<T> {
        if self.entries.front()?.0 == number {
            return self.pop_first();
        }
        let mut removed = None;
        self.remove_range(number..number + 1, |_, value| removed = Some(value));
        removed
    }

    #[inline]
    pub(super) fn remove_range(&mut self, numbers: Range<u64>, mut removed: impl FnMut(u64, T)) {
        let entries = self.entries.range_mut(self.position(numbers.start)..);
        for (number, value) in entries.take_while(|entry| entry.0 < numbers.end) {
            if let Some(value) = value.take() {
                self.len -= 1;
                removed(*number, value);
            }
        }
        self.close_holes();
    }

    #[inline]
    fn close_holes(&mut self) {
        if self.entries.len() == self.len {
            return;
        }
        while self
            .entries
            .pop_front_if(|entry| entry.1.is_none())
            .is_some()
        {}
        if self.entries.len() > self.len * 4 + 64 {
            self.entries.retain(|entry| entry.1.is_some());
        }
    }

    /// Gives back the memory of a burst.
    pub(super) fn shrink(&mut self) {
        self.entries.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_holds_what_a_map_would_in_bounded_room_behind_a_value_that_stays() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut ring, mut map) = (Ring::default(), BTreeMap::new());
        for number in (1..20_000u64).filter(|number| number % 97 != 0) {
            ring.push(number, number);
            map.insert(number, number);
            let start = number.saturating_sub(rng.u64(..30)).max(2);
            assert_eq!(ring.get_mut(start), map.get_mut(&start));
            assert!(
                ring.iter_from(start)
                    .eq(map.range(start..).map(|(n, v)| (*n, v)))
            );
            let (numbers, mut removed) = (start..start + rng.u64(..12), Vec::new());
            ring.remove_range(numbers.clone(), |number, value| {
                removed.push((number, value))
            });
            assert_eq!(
                removed,
                Vec::from_iter(map.extract_if(numbers, |_, _| true))
            );
            assert!(ring.len() == map.len() && ring.entries.len() <= map.len() * 4 + 64);
        }
        assert_eq!((ring.remove(1), ring.remove(1)), (map.remove(&1), None));
        assert_eq!(
            ring.first().map(|first| first.0),
            map.keys().next().copied()
        );
    }
}
