//! A store in memory that does the worst that the trait allows. Each call takes several polls.

use std::{collections::BTreeMap, ops::Range, sync::Arc, task::Poll};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use crate::durable::{Store, StoreError, store::MIN_RECORD_LEN};

/// A broken promise, planted to show that the simulator notices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Bug {
    NeverSyncs,
    OverwritesOnConflict,
    RemovesOneTooMany,
}

#[derive(Debug)]
pub(super) struct Medium {
    pub(super) records: BTreeMap<u64, Bytes>,
    /// What a power cut leaves.
    synced: BTreeMap<u64, Bytes>,
    /// Appends that timed out and are still on their way.
    late: Vec<(u64, Bytes)>,
    rng: fastrand::Rng,
    pub(super) failure_rate: f32,
    pub(super) full: bool,
    pub(super) bug: Option<Bug>,
    pub(super) appends: usize,
    /// Counts every step of every call.
    pub(super) steps: usize,
}

#[derive(Clone, Debug)]
pub(super) struct FlakyStore(Arc<Mutex<Medium>>);

impl FlakyStore {
    pub(super) fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Medium {
            records: BTreeMap::new(),
            synced: BTreeMap::new(),
            late: Vec::new(),
            rng: fastrand::Rng::with_seed(seed),
            failure_rate: 0.0,
            full: false,
            bug: None,
            appends: 0,
            steps: 0,
        })))
    }

    pub(super) fn medium(&self) -> MutexGuard<'_, Medium> {
        self.0.lock()
    }

    /// Lets others run, and then perhaps fails.
    async fn step(&self) -> Result<(), StoreError> {
        self.medium().steps += 1;
        let mut waited = false;
        std::future::poll_fn(|_| match std::mem::replace(&mut waited, true) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
        let mut medium = self.medium();
        medium.steps += 1;
        if medium.rng.f32() < medium.failure_rate {
            return Err(StoreError::unavailable("a simulated failure"));
        }
        Ok(())
    }
}

impl Medium {
    pub(super) fn cut_power(&mut self) {
        self.records = self.synced.clone();
        // The rest of a call cannot outlive its beginning.
        let end = self.end();
        self.late.retain(|(position, _)| *position <= end);
    }

    pub(super) fn land_a_late_append(&mut self) {
        if let Some((position, record)) = self.late.pop()
            && self.write(position, &record).is_ok()
        {
            self.sync();
        }
    }

    fn end(&self) -> u64 {
        self.records.keys().next_back().map_or(1, |last| last + 1)
    }

    fn write(&mut self, position: u64, record: &Bytes) -> Result<(), StoreError> {
        if self.full {
            return Err(StoreError::full("no space"));
        }
        if position != self.end() && self.bug != Some(Bug::OverwritesOnConflict) {
            return Err(StoreError::Conflict);
        }
        self.records.insert(position, record.clone());
        Ok(())
    }

    fn sync(&mut self) {
        if self.bug != Some(Bug::NeverSyncs) {
            let from = self.synced.keys().next_back().map_or(1, |last| last + 1);
            let new = self.records.range(from..);
            self.synced.extend(new.map(|(&at, r)| (at, r.clone())));
        }
    }
}

impl Store for FlakyStore {
    async fn end(&mut self) -> Result<u64, StoreError> {
        self.step().await?;
        let mut medium = self.medium();
        medium.sync();
        Ok(medium.end())
    }

    async fn append(&mut self, position: u64, records: &[Bytes]) -> Result<(), StoreError> {
        self.medium().appends += 1;
        for (position, record) in (position..).zip(records) {
            assert!(record.len() <= self.max_record_len());
            if let Err(error) = self.step().await {
                self.medium().late.push((position, record.clone()));
                return Err(error);
            }
            self.medium().write(position, record)?;
        }
        self.step().await?;
        self.medium().sync();
        self.step().await
    }

    async fn read(&mut self, from: u64) -> Result<Option<(u64, Bytes)>, StoreError> {
        self.step().await?;
        let medium = self.medium();
        let first = medium.records.range(from..).next();
        Ok(first.map(|(&position, record)| (position, record.clone())))
    }

    async fn remove(&mut self, ranges: &[Range<u64>]) -> Result<(), StoreError> {
        assert!(ranges.is_sorted_by(|a, b| a.end <= b.start));
        for position in ranges.iter().cloned().flatten() {
            self.step().await?;
            let mut medium = self.medium();
            assert!(position + 1 < medium.end(), "the last record is removed");
            medium.records.remove(&position);
            if medium.rng.bool() {
                medium.synced.remove(&position);
            }
            if medium.bug == Some(Bug::RemovesOneTooMany) && position + 2 < medium.end() {
                medium.records.remove(&(position + 1));
            }
        }
        Ok(())
    }

    fn max_record_len(&self) -> usize {
        MIN_RECORD_LEN
    }
}
