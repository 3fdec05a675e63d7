//! Which of many sessions need attention, so that a step costs what is ready and not what is connected.
//!
//! Sessions are known here by small numbers, such as their places in a table.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Instant,
};

/// Sessions that take turns. Each is in line at most once.
#[derive(Debug, Default)]
pub(crate) struct ReadyQueue {
    line: VecDeque<usize>,
    is_in_line: Vec<bool>,
}

impl ReadyQueue {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.line.len()
    }

    #[inline]
    pub(crate) fn get(&self, position: usize) -> Option<usize> {
        self.line.get(position).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = usize> {
        self.line.iter().copied()
    }

    /// One that is in line already keeps its place.
    #[inline]
    pub(crate) fn push(&mut self, key: usize) {
        if self.is_in_line.len() <= key {
            self.is_in_line.resize(key + 1, false);
        }
        if !std::mem::replace(&mut self.is_in_line[key], true) {
            self.line.push_back(key);
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<usize> {
        let key = self.line.pop_front()?;
        self.is_in_line[key] = false;
        Some(key)
    }

    /// Sends the first to the back.
    #[inline]
    pub(crate) fn rotate(&mut self) {
        if self.line.len() > 1
            && let Some(key) = self.line.pop_front()
        {
            self.line.push_back(key);
        }
    }

    pub(crate) fn remove(&mut self, key: usize) {
        if self.is_in_line.get_mut(key).is_some_and(std::mem::take) {
            self.line.retain(|&other| other != key);
        }
    }
}

/// The sessions that are awake, and when each of the others must be woken.
///
/// The owner wakes a session whenever it changes it. In each step it calls [`handle_time`](Self::handle_time), serves
/// those that are awake, and puts each to [`sleep`](Self::sleep) once that has nothing more to send.
#[derive(Debug, Default)]
pub(crate) struct Agenda {
    pub(crate) awake: ReadyQueue,
    timers: BTreeSet<(Instant, usize)>,
    timer_of: Vec<Option<Instant>>,
}

impl Agenda {
    /// Wakes the sessions whose time has come.
    pub(crate) fn handle_time(&mut self, now: Instant) {
        while let Some(&(_, key)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.set_timer(key, None);
            self.awake.push(key);
        }
    }

    /// Puts the first session that is awake to sleep.
    pub(crate) fn sleep(&mut self, until: Option<Instant>) {
        if let Some(key) = self.awake.pop() {
            self.set_timer(key, until);
        }
    }

    pub(crate) fn remove(&mut self, key: usize) {
        self.awake.remove(key);
        self.set_timer(key, None);
    }

    /// A step can end with sessions awake, when the client has no room. `wake_of` is asked about those.
    pub(crate) fn next_wake(&self, wake_of: impl Fn(usize) -> Option<Instant>) -> Option<Instant> {
        let sleeper = self.timers.first().map(|&(due, _)| due);
        self.awake.iter().filter_map(wake_of).chain(sleeper).min()
    }

    fn set_timer(&mut self, key: usize, due: Option<Instant>) {
        if self.timer_of.len() <= key {
            self.timer_of.resize(key + 1, None);
        }
        let before = std::mem::replace(&mut self.timer_of[key], due);
        if before != due {
            before.map(|before| self.timers.remove(&(before, key)));
            self.timers.extend(due.map(|due| (due, key)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_session_wakes_once_at_its_latest_time_and_not_after_it_is_removed() {
        let (start, mut agenda) = (Instant::now(), Agenda::default());
        let at = |seconds| start + Duration::from_secs(seconds);
        for (key, seconds) in [(7, 1), (2, 3), (5, 2), (7, 4)] {
            agenda.awake.push(key);
            agenda.awake.push(key);
            agenda.sleep(Some(at(seconds)));
        }
        agenda.remove(5);
        assert_eq!(agenda.next_wake(|_| None), Some(at(3)));
        agenda.handle_time(at(3));
        assert_eq!(Vec::from_iter(agenda.awake.iter()), [2]);
        assert_eq!(agenda.next_wake(|_| Some(start)), Some(start));
        agenda.handle_time(at(9));
        assert_eq!(Vec::from_iter(agenda.awake.iter()), [2, 7]);
    }
}
