//! What the outbox asks of a store, and how each request maps to the store's calls. No clock is involved.

pub(crate) mod audit;

use std::{cmp::Ordering, ops::Range};

use bytes::Bytes;

use super::{DurableError, Store, StoreError, record::Record};

/// One read ends once it has this many bytes or records, even within an entry, so that a large message does not hold
/// writes up or run into the store timeout.
const READ_BYTES: usize = 2 << 20;
pub(super) const READ_RECORDS: usize = 32;

/// Each can be repeated after a failure. `end` is where the store ends unless another producer has written to it.
#[derive(Clone, Debug)]
pub(crate) enum Operation {
    Append { end: u64, records: Vec<Bytes> },
    Read { end: u64, positions: Range<u64> },
    Remove(Vec<Range<u64>>),
    CheckOwner { end: u64 },
}

#[derive(Debug)]
pub(crate) enum Completion {
    Appended(usize),
    Read(Page),
    Done,
}

/// What one read found.
#[derive(Debug, Default)]
pub(crate) struct Page {
    pub(super) records: Vec<Record>,
    /// Where to go on reading.
    pub(super) next: u64,
    /// What is wrong with the record after `records`.
    pub(super) damage: Option<DurableError>,
}

impl Operation {
    pub(crate) async fn perform(self, store: &mut impl Store) -> Result<Completion, DurableError> {
        match self {
            Self::Append { end, records } => {
                append(store, end, &records).await?;
                Ok(Completion::Appended(records.len()))
            }
            Self::Read { end, positions } => {
                let page = read(store, positions, READ_RECORDS).await?;
                // Otherwise what a new owner has delivered and removed would look like a hole.
                check_owner(store, end).await?;
                Ok(Completion::Read(page))
            }
            Self::Remove(ranges) => match store.remove(&ranges).await {
                Err(StoreError::Conflict) => Err(DurableError::Fenced),
                outcome => Ok(outcome.map(|()| Completion::Done)?),
            },
            Self::CheckOwner { end } => check_owner(store, end).await.map(|()| Completion::Done),
        }
    }
}

/// A conflict means a new owner, or an earlier try of this very write that landed. The last record tells which.
pub(super) async fn append(
    store: &mut impl Store,
    mut position: u64,
    mut records: &[Bytes],
) -> Result<(), DurableError> {
    while !records.is_empty() {
        match store.append(position, records).await {
            Err(StoreError::Conflict) => {}
            outcome => return Ok(outcome?),
        }
        let end = store.end().await?;
        if end <= position {
            return Err(fell_behind(end, position));
        }
        let landed = usize::try_from(end - position).unwrap_or(usize::MAX);
        let ours = records.get(landed - 1).ok_or(DurableError::Fenced)?;
        match store.read(end - 1).await? {
            Some((at, last)) if at == end - 1 && last == ours => {}
            Some(_) => return Err(DurableError::Fenced),
            None => return Err(fell_behind(end - 1, end)),
        }
        (position, records) = (end, &records[landed..]);
    }
    Ok(())
}

pub(super) async fn read(
    store: &mut impl Store,
    positions: Range<u64>,
    max_records: usize,
) -> Result<Page, StoreError> {
    let mut page = Page::default();
    let (mut from, mut bytes) = (positions.start, 0);
    while from < positions.end
        && let Some((position, record)) = store.read(from).await?
        && position < positions.end
    {
        if position < from {
            let flaw = format!("asked for record {from} or later, it gave record {position}");
            return Err(StoreError::unusable(flaw));
        }
        from = position + 1;
        bytes += record.len();
        match Record::decode(position, &record) {
            Ok(record) => page.records.push(record),
            Err(damage) => {
                page.damage = Some(damage);
                break;
            }
        }
        if bytes >= READ_BYTES || page.records.len() == max_records {
            return Ok(Page { next: from, ..page });
        }
    }
    page.next = positions.end;
    Ok(page)
}

async fn check_owner(store: &mut impl Store, expected: u64) -> Result<(), DurableError> {
    let end = store.end().await?;
    match end.cmp(&expected) {
        Ordering::Less => Err(fell_behind(end, expected)),
        Ordering::Equal => Ok(()),
        Ordering::Greater => Err(DurableError::Fenced),
    }
}

/// Worth a retry: a replica that has just become the leader may still be catching up.
fn fell_behind(end: u64, expected: u64) -> DurableError {
    let flaw = if end < expected {
        format!("records {end} to {} were stored and are gone", expected - 1)
    } else {
        format!("it refuses record {end}, though that is the next")
    };
    StoreError::unavailable(flaw).into()
}
