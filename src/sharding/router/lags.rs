//! Which stored messages the router has skipped.
//!
//! A key or a whole lane *lags* from a number: its unconfirmed messages from there to the main cursor are only in the
//! store, and the earlier ones are in its binding. If a key and its lane both lag, the key's own lag counts for that key.
//!
//! A lag begins with `set`. In a re-read it is `activate`d, and then is `set` to a later number or removed.

use std::{collections::BTreeMap, ops::RangeInclusive};

/// A key of a lane, or the whole lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Scope {
    pub(super) lane: usize,
    /// Its hash. Two keys that collided would lag together, which keeps the order of both.
    pub(super) key: Option<u64>,
}

impl Scope {
    pub(super) fn lane(lane: usize) -> Self {
        Self { lane, key: None }
    }

    pub(super) fn key(lane: usize, hash: u64) -> Self {
        let key = Some(hash);
        Self { lane, key }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Lag {
    pub(super) from: u64,
    /// It takes part in a re-read, and so really lags only from the second cursor on.
    pub(super) is_active: bool,
}

#[derive(Debug, Default)]
pub(super) struct Lags {
    lags: BTreeMap<Scope, Lag>,
    active: usize,
}

impl Lags {
    pub(super) fn len(&self) -> usize {
        self.lags.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.lags.is_empty()
    }

    pub(super) fn any_active(&self) -> bool {
        self.active > 0
    }

    #[inline]
    pub(super) fn get(&self, scope: Scope) -> Option<Lag> {
        self.lags.get(&scope).copied()
    }

    #[inline]
    pub(super) fn has_key_in(&self, lane: usize) -> bool {
        self.lags.range(keys_of(lane)).next().is_some()
    }

    /// Each with its number.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u64, Scope)> {
        self.lags.iter().map(|(&scope, lag)| (lag.from, scope))
    }

    pub(super) fn set(&mut self, scope: Scope, from: u64) {
        let is_active = false;
        let before = self.lags.insert(scope, Lag { from, is_active });
        self.active -= usize::from(before.is_some_and(|lag| lag.is_active));
    }

    pub(super) fn activate(&mut self, scope: Scope) {
        if let Some(lag) = self.lags.get_mut(&scope).filter(|lag| !lag.is_active) {
            lag.is_active = true;
            self.active += 1;
        }
    }

    /// The re-read has reached the main cursor, so those that are still active lag no more.
    pub(super) fn remove_active(&mut self) {
        self.lags.retain(|_, lag| !lag.is_active);
        self.active = 0;
    }

    /// The re-read is given up before this number.
    pub(super) fn deactivate(&mut self, message_nr: u64) {
        for lag in self.lags.values_mut().filter(|lag| lag.is_active) {
            (lag.from, lag.is_active) = (lag.from.max(message_nr), false);
        }
        self.active = 0;
    }

    /// Replaces the lane's lags by one of the whole lane, which covers `withdrawn` too. None may be active.
    pub(super) fn merge(&mut self, lane: usize, withdrawn: Option<u64>) {
        let scopes = Scope::lane(lane)..=*keys_of(lane).end();
        let lags = self.lags.extract_if(scopes, |_, _| true);
        if let Some(from) = lags.map(|(_, lag)| lag.from).chain(withdrawn).min() {
            self.set(Scope::lane(lane), from);
        }
    }
}

fn keys_of(lane: usize) -> RangeInclusive<Scope> {
    Scope::key(lane, 0)..=Scope::key(lane, u64::MAX)
}
