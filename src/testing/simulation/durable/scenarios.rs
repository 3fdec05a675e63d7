//! One behaviour at a time.

use std::{
    ops::Range,
    task::Poll,
    time::{Duration, Instant},
};

use bytes::Bytes;
use proptest::prelude::*;

use super::{claimant, flaky::FlakyStore, open, step, step_opening};
use crate::durable::{DurableError, StoreError, driver::StoreDriver, outbox::OutboxLimits};

struct Rig {
    store: FlakyStore,
    driver: StoreDriver,
    now: Instant,
}

fn body(nr: u64) -> Bytes {
    format!("{nr:0100}").into()
}

impl Rig {
    fn new(limits: OutboxLimits) -> Self {
        Self::open(&FlakyStore::new(0), limits).unwrap()
    }

    fn open(store: &FlakyStore, limits: OutboxLimits) -> Result<Self, DurableError> {
        let (now, run) = (Instant::now(), store.medium().steps as u64);
        let mut opening = open(store.clone(), claimant(run), limits, now);
        loop {
            if let Poll::Ready(driver) = step_opening(&mut opening) {
                let (store, driver) = (store.clone(), driver?);
                return Ok(Self { store, driver, now });
            }
        }
    }

    /// A store whose records 2 and up hold nine messages each.
    fn filled(messages: u64) -> FlakyStore {
        let mut rig = Self::new(OutboxLimits::default());
        rig.send(1..messages + 1);
        rig.run().unwrap();
        rig.store
    }

    fn send(&mut self, nrs: Range<u64>) {
        nrs.for_each(|nr| self.driver.outbox.accept(body(nr).into()));
    }

    /// Runs the store until it rests, without letting time pass.
    fn run(&mut self) -> Result<(), DurableError> {
        loop {
            let before = self.store.medium().steps;
            step(&mut self.driver, self.now)?;
            if self.store.medium().steps == before {
                return Ok(());
            }
        }
    }

    fn wake(&mut self) -> Result<Duration, DurableError> {
        let before = self.now;
        self.now = self.driver.outbox.next_wake().unwrap();
        self.run().map(|()| self.now - before)
    }

    /// Confirms each message that is ready unless it is `stuck`, and returns their numbers.
    fn consume(&mut self, stuck: impl Fn(u64) -> bool) -> Vec<u64> {
        let mut seen = Vec::new();
        while let Some(message) = self.driver.outbox.poll_message() {
            let nr = message.message_nr;
            assert_eq!(message.body, body(nr));
            if !stuck(nr) {
                self.driver.outbox.confirm(self.now, nr..nr + 1);
            }
            seen.push(nr);
        }
        seen
    }

    /// Consumes a store until the producer stops or nothing is left.
    fn drain(store: &FlakyStore) -> (Vec<u64>, Result<(), DurableError>) {
        let mut seen = Vec::new();
        let outcome = Self::open(store, OutboxLimits::default()).and_then(|mut rig| {
            while rig.driver.outbox.unconfirmed() > 0 {
                rig.run()?;
                seen.extend(rig.consume(|_| false));
                rig.wake()?;
            }
            Ok(())
        });
        (seen, outcome)
    }
}

#[test]
fn messages_that_arrive_during_a_write_share_the_next() {
    let mut rig = Rig::new(OutboxLimits::default());
    rig.run().unwrap();
    let before = rig.store.medium().appends;
    rig.send(1..2);
    step(&mut rig.driver, rig.now).unwrap();
    rig.send(2..1000);
    assert!(rig.driver.outbox.poll_message().is_none());
    rig.run().unwrap();
    assert_eq!(rig.store.medium().appends - before, 2);
    assert_eq!(rig.consume(|_| false).len(), 999);
}

#[test]
fn ten_thousand_confirmations_in_a_second_take_ten_writes() {
    let mut rig = Rig::open(&Rig::filled(10_000), OutboxLimits::default()).unwrap();
    let before = rig.store.medium().appends;
    for nr in 1..=10_000 {
        rig.run().unwrap();
        assert_eq!(rig.driver.outbox.poll_message().unwrap().message_nr, nr);
        rig.driver.outbox.confirm(rig.now, nr..nr + 1);
        rig.now += Duration::from_micros(100);
    }
    rig.wake().unwrap();
    assert_eq!(rig.store.medium().appends - before, 10);
    assert_eq!(rig.store.medium().records.len(), 1);
}

#[test]
fn a_backlog_costs_no_memory() {
    let mut rig = Rig::new(OutboxLimits {
        buffer_bytes: 16 << 10,
        ..OutboxLimits::default()
    });
    let mut largest = 0;
    for nr in (1..50_000).step_by(10) {
        rig.send(nr..nr + 10);
        rig.run().unwrap();
        largest = largest.max(rig.driver.outbox.footprint());
    }
    while rig.driver.outbox.unconfirmed() > 0 {
        rig.consume(|_| false);
        rig.wake().unwrap();
        largest = largest.max(rig.driver.outbox.footprint());
    }
    assert!(largest < 400, "{largest}");
}

#[test]
fn a_stuck_message_keeps_only_its_own_record_and_alone_comes_back() {
    let mut rig = Rig::new(OutboxLimits::default());
    for nr in (1..20_000).step_by(100) {
        rig.send(nr..nr + 100);
        rig.run().unwrap();
        rig.consume(|nr| nr == 5);
        rig.wake().unwrap();
        assert_eq!(rig.store.medium().records.len(), 2);
        assert!(rig.driver.outbox.footprint() < 5);
    }
    assert_eq!(Rig::drain(&rig.store).0, [5]);
}

#[test]
fn confirmations_that_fill_several_records_survive_a_restart() {
    let mut rig = Rig::new(OutboxLimits::default());
    rig.send(1..1001);
    rig.run().unwrap();
    rig.consume(|nr| nr % 2 == 0);
    rig.wake().unwrap();
    let (seen, outcome) = Rig::drain(&rig.store);
    outcome.unwrap();
    assert!(seen.into_iter().eq((2..=1000).step_by(2)));
}

#[test]
fn a_half_stored_message_is_dropped_and_its_space_freed() {
    let mut rig = Rig::open(&Rig::filled(3), OutboxLimits::default()).unwrap();
    rig.run().unwrap();
    rig.driver
        .outbox
        .accept(Bytes::from(vec![7; 10_000]).into());
    while rig.store.medium().records.len() < 6 {
        step(&mut rig.driver, rig.now).unwrap();
    }
    assert_eq!(rig.driver.outbox.stored_end(), 4);
    let (seen, outcome) = Rig::drain(&rig.store);
    outcome.unwrap();
    assert_eq!(seen, [1, 2, 3]);
    assert_eq!(rig.store.medium().records.len(), 1);
}

#[test]
fn a_failing_write_backs_off_and_is_then_reported() {
    let mut rig = Rig::new(OutboxLimits::default());
    rig.store.medium().failure_rate = 1.0;
    rig.send(1..3);
    rig.run().unwrap();
    let (started, mut pauses) = (rig.now, Vec::new());
    let error = loop {
        match rig.wake() {
            Ok(pause) => pauses.push(pause.as_millis()),
            Err(error) => break error,
        }
    };
    assert_eq!(pauses[..9], [10, 20, 40, 80, 160, 320, 640, 1000, 1000]);
    assert_eq!(rig.now - started, OutboxLimits::default().store_timeout);
    assert!(matches!(
        error.store_error(),
        Some(StoreError::Unavailable { .. })
    ));
    assert!(rig.driver.outbox.unstored().map(|(nr, _)| nr).eq([1, 2]));
}

#[test]
fn a_full_store_is_reported_soon() {
    let mut rig = Rig::new(OutboxLimits::default());
    let started = rig.now;
    rig.store.medium().full = true;
    rig.send(1..2);
    rig.run().unwrap();
    let error = (0..20).find_map(|_| rig.wake().err()).unwrap();
    assert!(matches!(error.store_error(), Some(StoreError::Full { .. })));
    assert!(rig.now - started < Duration::from_secs(2));
}

#[test]
fn an_idle_producer_outlasts_an_outage_and_notices_a_successor() {
    let mut rig = Rig::new(OutboxLimits::default());
    rig.run().unwrap();
    rig.store.medium().failure_rate = 1.0;
    (0..100).try_for_each(|_| rig.wake().map(drop)).unwrap();
    rig.store.medium().failure_rate = 0.0;
    Rig::open(&rig.store, OutboxLimits::default()).unwrap();
    assert!(matches!(rig.wake(), Err(DurableError::Fenced)));
}

#[test]
fn a_hole_is_named_after_what_precedes_it_is_delivered() {
    for (position, first, last) in [(2, 1, 9), (3, 10, 18), (4, 19, 27)] {
        let store = Rig::filled(27);
        Rig::open(&store, OutboxLimits::default()).unwrap();
        store.medium().records.remove(&position);
        for expected in [1..first, 0..0] {
            let (seen, outcome) = Rig::drain(&store);
            assert!(seen.into_iter().eq(expected));
            let text = format!("unconfirmed messages {first} to {last} are missing from the store");
            assert_eq!(outcome.unwrap_err().to_string(), text);
        }
    }
}

#[test]
fn the_rest_of_a_message_that_lost_a_part_is_kept() {
    let mut rig = Rig::new(OutboxLimits::default());
    rig.driver.outbox.accept(Bytes::from(vec![7; 2500]).into());
    rig.run().unwrap();
    rig.store.medium().records.remove(&3);
    let (_, outcome) = Rig::drain(&rig.store);
    assert!(matches!(
        outcome,
        Err(DurableError::Missing { first: 1, last: 1 })
    ));
    assert!([2, 4].map(|at| rig.store.medium().records.contains_key(&at)) == [true; 2]);
}

fn edit(store: &FlakyStore, position: u64, change: impl FnOnce(&mut Vec<u8>)) {
    let mut medium = store.medium();
    let mut record = medium.records[&position].to_vec();
    change(&mut record);
    medium.records.insert(position, record.into());
}

fn reseal(record: &mut [u8]) {
    let (checked, checksum) = record.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(checked).to_le_bytes();
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let store = Rig::filled(1);
    edit(&store, 2, |record| {
        record[4] = 3;
        reseal(record);
    });
    let before = store.medium().records.clone();
    let (_, outcome) = Rig::drain(&store);
    assert!(matches!(
        outcome,
        Err(DurableError::NewerFormat { version: 3 })
    ));
    assert_eq!(store.medium().records, before);
}

proptest! {
    #[test]
    fn a_changed_or_cut_record_is_named(at in 1..5u64, index: usize, flip in 0..=255u8) {
        let store = Rig::filled(27);
        edit(&store, at, |record| match (index % record.len(), flip) {
            (index, 0) => record.truncate(index),
            (index, _) => record[index] ^= flip,
        });
        let (seen, outcome) = Rig::drain(&store);
        prop_assert!(seen.len() as u64 <= at.saturating_sub(2) * 9);
        let named = matches!(outcome, Err(DurableError::Damaged { position, .. }) if position == at);
        prop_assert!(named, "{outcome:?}");
    }

    #[test]
    fn nonsense_with_a_valid_checksum_never_panics(
        at in 1..5u64,
        changes in prop::collection::vec((4..100usize, prop_oneof![0..4u8, any::<u8>()]), 1..4),
    ) {
        let store = Rig::filled(27);
        edit(&store, at, |record| {
            changes.iter().for_each(|&(index, byte)| record[index] = byte);
            reseal(record);
        });
        if let Ok(mut rig) = Rig::open(&store, OutboxLimits::default()) {
            let _ = rig.run();
            while let Some(message) = rig.driver.outbox.poll_message() {
                rig.driver.outbox.confirm(rig.now, message.message_nr..message.message_nr + 1);
            }
            prop_assert!(rig.driver.outbox.unconfirmed() < rig.driver.outbox.next_nr());
            let _ = rig.wake();
        }
    }
}
