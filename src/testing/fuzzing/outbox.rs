//! Any records as a store. It is refused and left as it is, or delivered in order and can then be used further.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;

use super::{Check, Script};
use crate::{
    durable::{
        Claimant, DurableError, Outbox, OutboxLimits, Owner, Store, StoreError,
        record::{MAX_COUNTER, Record},
        recovery::recover,
        store::{FIRST_POSITION, MIN_RECORD_LEN},
    },
    name::Name,
};

/// Where a record's header has its position.
const POSITION: Range<usize> = 14..22;

pub(super) const LOG: Check = Check {
    run: check,
    seeds: || {
        let mut fixture = &include_bytes!("../../../tests/durable/fixtures/v1.records")[..];
        let mut records = Vec::new();
        while let Ok(len) = fixture.try_get_u32_le() {
            let record = fixture.split_off(..len as usize).unwrap();
            records.push([vec![0], Script::chunk_of(record)].concat());
        }
        let ends = 1..=records.len();
        ends.map(|end| records[..end].concat()).collect()
    },
};

fn check(script: Script) {
    let mut log = Log::read(script);
    let found = log.0.clone();
    let Ok(mut outbox) = open(&mut log, 1) else {
        return assert_eq!(log.0, found, "a store that was refused has changed");
    };
    if drain(&mut outbox, &mut log).is_err() {
        return;
    }
    assert_eq!(outbox.unconfirmed(), 0, "a message was passed over");

    let mut last = log.0.last_key_value().into_iter();
    let tip = last.find_map(|(&at, record)| Record::decode(at, record).ok());
    let tip = tip.expect("the last record is our own").tip;
    // No store gets this far, so one that claims to has no room left in its counters.
    if tip.next_nr.max(tip.written_bytes) > MAX_COUNTER / 2 {
        return;
    }
    let body = Bytes::from_static(&[7; MIN_RECORD_LEN]);
    outbox.accept(body.clone().into());
    work(&mut outbox, &mut log, Instant::now()).unwrap();
    let mut outbox = open(&mut log, 2).unwrap();
    assert_eq!(drain(&mut outbox, &mut log).unwrap(), [(tip.next_nr, body)]);
}

fn open(log: &mut Log, run: u64) -> Result<Outbox, DurableError> {
    let name = |name| Name::new(name).unwrap();
    let claimant = Claimant {
        owner: Owner {
            flow: name("orders"),
            pattern: name("point-to-point"),
            producer: name("checkout"),
        },
        adopt_producer: true,
        epoch: 1,
        renew_epoch: false,
        run,
    };
    let recovered = recover(log, &claimant).now_or_never().unwrap()?;
    Ok(Outbox::new(
        recovered,
        OutboxLimits::default(),
        Instant::now(),
    ))
}

/// Takes and confirms every message.
fn drain(outbox: &mut Outbox, log: &mut Log) -> Result<Vec<(u64, Bytes)>, DurableError> {
    let (mut now, mut messages) = (Instant::now(), Vec::new());
    loop {
        work(outbox, log, now)?;
        let before = messages.len();
        while let Some(message) = outbox.poll_message() {
            assert!(
                messages
                    .last()
                    .is_none_or(|(nr, _)| *nr < message.message_nr)
            );
            outbox.confirm(now, message.message_nr..message.message_nr + 1);
            messages.push((message.message_nr, message.body));
        }
        if messages.len() == before {
            return Ok(messages);
        }
        now += Duration::from_secs(60);
    }
}

/// Does all that is due at `now`.
fn work(outbox: &mut Outbox, log: &mut Log, now: Instant) -> Result<(), DurableError> {
    while let Some(operation) = outbox.poll_operation(now)? {
        outbox.handle_completion(now, operation.perform(log).now_or_never().unwrap())?;
    }
    Ok(())
}

struct Log(BTreeMap<u64, Bytes>);

impl Log {
    /// Most records get their position and checksum put right, as damage would never get past those.
    fn read(mut script: Script) -> Self {
        let (mut log, mut position) = (BTreeMap::new(), FIRST_POSITION);
        while script.has_more() {
            let (gap, is_sealed) = match script.byte() {
                gap @ ..0xf0 => (u64::from(gap % 4), true),
                _ => (0, false),
            };
            position += gap;
            let mut record = script.chunk().to_vec();
            if let Some((checked, checksum)) = record.split_last_chunk_mut()
                && is_sealed
                && checked.len() >= POSITION.end
            {
                checked[POSITION].copy_from_slice(&position.to_le_bytes());
                *checksum = crc32fast::hash(checked).to_le_bytes();
            }
            log.insert(position, record.into());
            position += 1;
        }
        Self(log)
    }
}

impl Store for Log {
    async fn end(&mut self) -> Result<u64, StoreError> {
        let last = self.0.last_key_value();
        Ok(last.map_or(FIRST_POSITION, |(last, _)| last + 1))
    }

    async fn append(&mut self, position: u64, records: &[Bytes]) -> Result<(), StoreError> {
        assert_eq!(position, self.end().await?);
        self.0.extend((position..).zip(records.iter().cloned()));
        Ok(())
    }

    async fn read(&mut self, from: u64) -> Result<Option<(u64, Bytes)>, StoreError> {
        let first = self.0.range(from..).next();
        Ok(first.map(|(&position, record)| (position, record.clone())))
    }

    async fn remove(&mut self, ranges: &[Range<u64>]) -> Result<(), StoreError> {
        let end = self.end().await?;
        for range in ranges {
            assert!(range.end < end, "the last record must stay");
            self.0.retain(|position, _| !range.contains(position));
        }
        Ok(())
    }

    fn max_record_len(&self) -> usize {
        MIN_RECORD_LEN
    }
}
