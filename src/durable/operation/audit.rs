//! Looks whether the two records that the next start begins with are still this producer's.

use std::time::{Duration, Instant};

use super::Operation;
use crate::durable::{DurableError, Store, StoreError, record::Record};

/// How often a producer that keeps writing looks. One that writes nothing looks with each owner check.
const INTERVAL: Duration = Duration::from_secs(2);

/// Decides which operations begin with an audit.
pub(crate) struct Auditor {
    run: u64,
    due: Instant,
    under_way: bool,
}

pub(in crate::durable) struct Audit {
    /// Where the store should end.
    end: u64,
    /// Is in every record that this producer has written, and in no other.
    run: u64,
}

impl Auditor {
    pub(crate) fn new(run: u64, now: Instant) -> Self {
        Self {
            run,
            due: now + INTERVAL,
            under_way: false,
        }
    }

    pub(in crate::durable) fn before(&mut self, now: Instant, next: &Operation) -> Option<Audit> {
        let end = match *next {
            Operation::Append { end, .. } if now >= self.due => Some(end),
            Operation::CheckOwner { end } => Some(end),
            _ => None,
        };
        self.under_way = end.is_some();
        end.map(|end| Audit { end, run: self.run })
    }

    pub(in crate::durable) fn handle_success(&mut self, now: Instant) {
        if self.under_way {
            self.due = now + INTERVAL;
        }
    }
}

impl Audit {
    pub(in crate::durable) async fn perform(
        self,
        store: &mut impl Store,
    ) -> Result<(), DurableError> {
        let Self { end, run } = self;
        match find_own_records(store, end, run).await {
            // A new owner removes our records. The operation itself reports an end that has moved, and a store
            // that watches itself fails here with the cause.
            Err(_) if store.end().await? != end => Ok(()),
            outcome => outcome,
        }
    }
}

async fn find_own_records(store: &mut impl Store, end: u64, run: u64) -> Result<(), DurableError> {
    let last = read_own(store, end - 1, run, "it is the last, and is gone").await?;
    if last.tip.checkpoint != last.position {
        let flaw = "it is the checkpoint, and is gone";
        read_own(store, last.tip.checkpoint, run, flaw).await?;
    }
    Ok(())
}

async fn read_own(
    store: &mut impl Store,
    position: u64,
    run: u64,
    if_gone: &'static str,
) -> Result<Record, DurableError> {
    let record = match store.read(position).await? {
        Some((at, record)) if at == position => Record::decode(position, &record)?,
        Some(_) => return Err(DurableError::damaged(position, if_gone)),
        // Worth a retry: a replica that has just become the leader may still be catching up.
        None => {
            let flaw = format!("the records from {position} on were stored and are gone");
            return Err(StoreError::unavailable(flaw).into());
        }
    };
    if record.tip.run != run {
        let flaw = "another producer wrote it, so the store was replaced while in use";
        return Err(DurableError::damaged(position, flaw));
    }
    Ok(record)
}
